"""A study as separate Slurm jobs. To run this: tests/clusters/with-slurm pytest tests/clusters"""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.cycling import write_linear_job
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


@pytest.mark.long
def test_that_the_scripts_take_a_job(tmp_path):
    """The stand-ins run a script at once, and a step under mpirun."""
    stand_ins = {
        "sbatch": 'echo "$*" >>submitted; [ "$1" != --test-only ] || exit 0\n'
        "while :; do case $1 in --ntasks=*) export SLURM_NTASKS=${1#*=} ;; -*) ;; *) break ;; esac; shift\n"
        'done; sh "$@" >&2; echo 1',
        "srun": 'ranks=${1#*=}; shift 2; exec mpirun -n "$ranks" "$@"',
    }
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    write_linear_job(tmp_path / "my job")
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PATH": path, "RANKS": "1 2"}, "capture_output": True}

    refused = subprocess.run([ROOT / "slurm/submit-scaling", "study", "--job=absent.toml"], **options)
    words = ["study", "--job", "my job/job.toml", "--cycles", "1"]
    done = subprocess.run([ROOT / "slurm/submit-scaling", *words], **options, timeout=400)

    assert (refused.returncode, b"absent.toml does not exist" in refused.stderr) == (2, True)
    assert (tmp_path / "study/report.html").exists(), done.stderr
    with (tmp_path / "study/scaling.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["ranks"], row["members"]) for row in rows] == [("1", "5"), ("2", "5")]
    assert float(rows[1]["difference"]) < 1e-12 < float(rows[1]["seconds_forecast"])
    assert (tmp_path / "submitted").read_text().count("--dependency=singleton") == 2
