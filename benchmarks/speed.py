"""Every speed and memory figure of docs/performance.md. Run it on a quiet machine with 16 GB free.

    python3.12 benchmarks/speed.py [PART...]

The parts are files, global, small, local, precise, qg, ranks, demo, traffic, memory, cap, dealt and solvers.
By default it runs all.
It installs the peers and this checkout into .venv-peers, so that all use one NumPy and one BLAS.
The peers' current releases need Python 3.12 or later.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from timing import verdict

HERE = Path(__file__).resolve().parent
BIN = HERE.parent / ".venv-peers" / "bin"
PEERS = ["iterative-ensemble-smoother==1.3.0", "NEDAS==1.3.2"]


def install():
    stamp = BIN.parent / "installed"
    if stamp.exists():
        return
    if sys.version_info < (3, 12):
        sys.exit("The peers need Python 3.12 or later. Run this script with one.")
    subprocess.run([sys.executable, "-m", "venv", BIN.parent], check=True)
    subprocess.run([BIN / "pip", "install", "-q", "-e", f"{HERE.parent}[mpich]", *PEERS], check=True)
    older = ["--no-deps", "--target", BIN.parent / "ies-1.2.0", "iterative-ensemble-smoother==1.2.0"]
    subprocess.run([BIN / "pip", "install", "-q", *older], check=True)  # peers.py finds it there
    stamp.touch()


def python(*words, ranks=None, capture=False, threads=1):
    launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks else []
    env = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"}
    env |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    env["OPENBLAS_THREAD_TIMEOUT"] = "16"  # as the program sets it
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    done = subprocess.run(
        [*launcher, BIN / "python", *words], env=env, capture_output=capture, text=True, timeout=3600
    )
    if done.returncode:
        sys.exit(done.stderr or done.returncode)
    return done.stdout


def analysis(name, ranks, repeats, threads=1):
    return json.loads(
        python(HERE / "ranks.py", name, str(repeats), ranks=ranks, capture=True, threads=threads)
    )


def twin_seconds(ranks, threads=1):
    with tempfile.TemporaryDirectory() as folder:
        python("-m", "parsmenkf", "twin", "qg65", "--out", folder, ranks=ranks, capture=True, threads=threads)
        return json.loads(Path(folder, "summary.json").read_text())["seconds"]["total"]


def analysis_seconds(name, repeats, ranks, threads=1):
    return analysis(name, ranks, repeats, threads)["seconds"]


def two_copies(seconds):
    """Time two one-rank jobs that run at once, and share nothing but the machine."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(seconds, [1, 1]))


def from_one_rank_to_two():
    for label, seconds, target in [
        ("G1, columns", partial(analysis_seconds, "columns", 2), 1.5),
        ("G1, rows", partial(analysis_seconds, "rows", 2), 1.6),
        ("G1, rows with ensemble draws", partial(analysis_seconds, "ensemble", 3), 1.6),
        ("L, letkf", partial(analysis_seconds, "letkf", 6), 1.8),
        ("twin qg65", twin_seconds, 1.8),
    ]:
        turns = [(seconds(1), seconds(2), seconds(1, 2), two_copies(seconds)) for _ in range(3)]
        one, two, threaded, copies = map(min, zip(*turns, strict=True))
        print(
            f"{label}: 1 rank {one:.3f} s, 2 ranks {two:.3f} s, {one / two:.2f}x "
            f"({verdict(one / two, target)}); 1 process with 2 threads {one / threaded:.2f}x; "
            f"2 separate jobs {2 * one / copies:.2f}x",
            flush=True,
        )


def memory():
    print("G1 in place: MB on the fullest rank, as its members + the peak that the analysis allocates")
    for name in ("columns", "rows", "ensemble"):
        found = {ranks: analysis(name, ranks, 0) for ranks in (1, 2, 4, 8)}
        shown = (
            f"P = {ranks}: {one['own'] / 1e6:.0f} + {one['extra'] / 1e6:.0f}" for ranks, one in found.items()
        )
        print(f"  {name}:", ", ".join(shown), flush=True)


PARTS = {
    "files": lambda: python(HERE / "files.py"),
    "global": lambda: python(HERE / "peers.py", "G1", "G2", "G3"),
    "small": lambda: python(HERE / "small.py"),
    "local": lambda: python(HERE / "peers.py", "L", "L3"),
    "precise": lambda: python(HERE / "precise.py"),
    "qg": lambda: python(HERE / "qg_step.py"),
    "ranks": from_one_rank_to_two,
    "demo": lambda: python(HERE / "demo.py"),
    "traffic": lambda: python(HERE / "traffic.py", ranks=64),
    "memory": memory,
    "cap": lambda: python(HERE / "memory_cap.py"),
    "dealt": lambda: python(HERE / "memory_ranks.py"),
    "solvers": lambda: python(HERE / "solvers.py"),
}


def main():
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    install()
    for name in sys.argv[1:] or PARTS:
        print(f"\n== {name}", flush=True)
        PARTS[name]()


if __name__ == "__main__":
    main()
