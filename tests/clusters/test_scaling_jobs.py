"""A study as separate Slurm jobs. To run this: tests/clusters/with-slurm pytest tests/clusters"""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.launch import ENVIRONMENT, ROOT


@pytest.mark.skipif(not os.environ.get("PARSMENKF_TEST_SLURM"), reason="runs only under with-slurm")
def test_that_submitted_jobs_are_merged_and_one_too_large_is_left_out(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    sizes = ["--state", "2000", "--observations", "500", "--members", "8", "--repeats", "1"]
    done = subprocess.run(
        [ROOT / "slurm/submit-scaling", "my study", *sizes],
        cwd=tmp_path,
        env={**ENVIRONMENT, "PATH": path, "RANKS": "1 2 1024"},
        text=True,
        capture_output=True,
        check=True,
    )
    deadline = time.monotonic() + 150
    while not (tmp_path / "my study/report.html").exists():
        assert time.monotonic() < deadline, (done, [log.read_text() for log in tmp_path.rglob("*.log")])
        time.sleep(1)

    with (tmp_path / "my study/scaling.csv").open() as file:
        runs = [(row["layout"], row["ranks"]) for row in csv.DictReader(file)]
    assert runs == [("columns", "1"), ("columns", "2"), ("rows", "1"), ("rows", "2")]
    assert "on 1024 ranks" in done.stderr
