"""`analyze` from files to files, on case F of ocean_files.py at full size and at a tenth.

A *floor* is the processor time of a program that only reads, copies and rewrites the members' files. It takes
turns with the jobs, and each figure is the median of the turns. Ranks are compared in elapsed time.
"""

import argparse
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from timing import ceiling, verdict

LOCAL = ["--filter", "ldenkf", "--radius", "1000"]
STRIDED, MERGED, CAP = [*LOCAL, "--superob", "--stride", "3"], [*LOCAL, "--superob"], ["--memory", "300M"]
# Each job's flags, ranks, and target in floors.
JOBS = {
    "stride": (STRIDED, 1, 3),
    "superob": (MERGED, 1, 4),
    "all": (LOCAL, 1, 12),
    "enkf": ([], 1, 5),
    "stride-300M": ([*STRIDED, *CAP], 1, None),
    "superob-300M": ([*MERGED, *CAP], 1, None),
    "all-2-ranks": (LOCAL, 2, None),
}
CASES = {"full": (1.0, False), "tenth": (0.1, False), "compressed": (1.0, True)}  # size, and whether deflated
MOST_MB, MOST_UNDER_CAP, LEAST_SPEEDUP = 450, 1.5, 1.6
PHASES = ("startup", "read_", "analysis_", "write_")


def measure(command, out):
    """Return a command's processor seconds, its elapsed ones, and its summary if it wrote one."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    before, started = os.times(), time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    elapsed, after = time.perf_counter() - started, os.times()
    if done.returncode:
        return {"failure": done.stderr.strip()}
    summary = json.loads(path.read_text()) if (path := out / "summary.json").exists() else {}
    shutil.rmtree(out)
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return {"processor": used, "elapsed": elapsed, **summary}


def analyze(folder, job):
    """Where the job's cap is refused, take the one that the refusal names."""
    flags, ranks, _ = JOBS[job]
    program = [*["mpirun", "-n", ranks] * (ranks > 1), sys.executable, "-m", "parsmenkf", "analyze"]
    command = [*program, "--job", folder / "job.toml", "--out", folder / "out", "--seed", 1, *flags]
    run = measure(command, folder / "out")
    if needed := re.search(r"needs about (\d+M)", run.get("failure", "")):
        return measure([*command, "--memory", needed[1]], folder / "out") | {"raised": needed[1]}
    return run


def floor(folder):
    program = Path(__file__).with_name("ocean_files.py")
    return measure([sys.executable, program, folder, folder / "out"], folder / "out")


def write_case(folder, case):
    import ocean_files

    ocean_files.write_case(folder, *CASES[case])


def make(folder, case):
    """Keep this process small, since its children's peaks begin at its own."""
    maker = multiprocessing.Process(target=write_case, args=(folder, case))
    maker.start()
    maker.join()
    os.sync()
    return folder


def report(case, floors, runs):
    def middle(job, key):
        return median(run[key] for run in runs[job])

    unit = median(run["processor"] for run in floors)
    print(f"\n{case}: the floor is {unit:.2f} s")
    for job in list(runs):
        if failures := [run["failure"] for run in runs[job] if "failure" in run]:
            print(f"  {job:13} FAILED: {failures[0]}")
            del runs[job]
            continue
        seconds, peak = middle(job, "processor"), max(max(run["peak_rss_mb"]) for run in runs[job])
        target, base, notes = JOBS[job][2], job.partition("-")[0], []
        if target and case != "compressed":
            notes.append(ceiling(seconds / unit, target, " floors"))
            notes += [ceiling(peak, MOST_MB, " MB")] * ("--superob" in JOBS[job][0])
        elif job.endswith("300M"):
            if base in runs:
                ratio = seconds / middle(base, "processor")
                notes.append(f"{ratio:.2f}x the time, {ceiling(ratio, MOST_UNDER_CAP)}")
            notes.append(ceiling(peak, 300, " MB"))
            notes += [
                f"MISSED: 300M was refused for {run['raised']}" for run in runs[job] if "raised" in run
            ][:1]
        elif job.endswith("ranks") and base in runs:
            ratio = middle(base, "elapsed") / middle(job, "elapsed")
            notes.append(f"{ratio:.2f}x as fast as one, {verdict(ratio, LEAST_SPEEDUP)}")
        place = "on disk" if runs[job][0]["members_on_disk"] else "in RAM"
        figures = f"{seconds:6.2f} s {seconds / unit:5.1f} floors {peak:5.0f} MB"
        print(f"  {job:13} {figures} {place:8} {'; '.join(notes)}")
    print(f"\n  {'elapsed seconds':20}" + "".join(f"{job:>13}" for job in runs))
    phases = {phase: None for own in runs.values() for phase in own[0]["seconds"] if phase.startswith(PHASES)}
    for phase in (*phases, "total"):
        times = (median(run["seconds"].get(phase, 0) for run in own) for own in runs.values())
        print(f"  {phase:20}" + "".join(f"{seconds:13.2f}" for seconds in times), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--jobs", nargs="+", choices=JOBS, help="by default all, or stride for compressed files"
    )
    parser.add_argument("--turns", type=int, help="by default 2, or 1 for compressed files")
    parser.add_argument("--folder", help="where the temporary files go: 1 GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as temporary:
        small = make(Path(temporary, "tenth"), "tenth")
        analyze(small, "stride")  # so that no job compiles
        for case in options.cases:
            folder = small if case == "tenth" else make(Path(temporary, case), case)
            jobs = options.jobs or (["stride"] if case == "compressed" else list(JOBS))
            floors, runs = [], {job: [] for job in jobs}
            for _ in range(options.turns or (1 if case == "compressed" else 2)):
                for number, job in enumerate(jobs):
                    floors += [floor(folder)] if number % 4 == 0 else []
                    runs[job].append(analyze(folder, job))
            report(case, floors, runs)
            if folder is not small:
                shutil.rmtree(folder)


if __name__ == "__main__":
    main()
