"""The elapsed time of the demo on 64 ranks, from the launch to the report. The target is for 2 cores.

python benchmarks/demo.py [RANKS [FLAG...]]
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import parsmenkf
from parsmenkf.parallel.installation import own_mpirun

RANKS, TARGET = 64, 80


def run(ranks, flags):
    """Return the elapsed seconds, the processor seconds of all ranks, and the summary."""
    with tempfile.TemporaryDirectory() as folder:
        words = [own_mpirun(), "-n", str(ranks), sys.executable, "-m", "parsmenkf", "twin", "demo"]
        started, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run([*words, *flags, "--out", folder], stdout=subprocess.DEVNULL, check=True, timeout=900)
        seconds = time.perf_counter() - started, sum(os.times()[2:4]) - before
        return *seconds, json.loads(Path(folder, "summary.json").read_text())


def main():
    ranks, flags = int([*sys.argv, RANKS][1]), sys.argv[2:]
    compileall.compile_dir(Path(parsmenkf.__file__).parent, quiet=1)  # as installing does
    run(1, ["--cycles", "1", "--members", "4"])  # the model is compiled once for each machine
    elapsed, processor, summary = run(ranks, flags)
    seconds, judged = summary["seconds"], ranks == RANKS and not flags
    print(
        f"The demo on {ranks} ranks and {os.cpu_count()} cores: {elapsed:.1f} s"
        + f" (target {TARGET} s {'met' if elapsed < TARGET else 'MISSED'})" * judged
    )
    print(
        f"  {summary['cycles']['done']} forecasts {seconds['forecast']:.1f} s, their analyses "
        f"{seconds['analysis']:.1f} s, the whole twin {seconds['total']:.1f} s; {processor:.0f} s of "
        f"processor time; RMSE {summary['rmse']['analysis']:.4g}"
    )


if __name__ == "__main__":
    main()
