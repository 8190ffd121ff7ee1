"""The scripts in slurm/ under a real sbatch. To run these: tests/clusters/with-slurm pytest tests/clusters"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.cycling import Run, assert_kalman, write_linear_job
from tests.support.launch import ENVIRONMENT, ROOT

pytestmark = pytest.mark.skipif(
    not os.environ.get("PARSMENKF_TEST_SLURM"), reason="runs only under tests/clusters/with-slurm"
)


def slurm(*words, cwd=None):
    env = {**ENVIRONMENT, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run(words, cwd=cwd, env=env, text=True, capture_output=True, check=True).stdout


def submit(folder, name, options=(), arguments=()):
    """Change what a user must, wait for the end, and return the job's number, Slurm's facts and the log."""
    text = (ROOT / "slurm" / name).read_text()
    (folder / name).write_text(text.replace("YOUR_ACCOUNT", "test").replace("YOUR_PARTITION", "main"))
    number = slurm("sbatch", "--parsable", "--ntasks=2", *options, name, *arguments, cwd=folder).strip()
    deadline = time.monotonic() + 600
    while slurm("squeue", "--noheader", "--jobs", number).strip():
        assert time.monotonic() < deadline
        time.sleep(1)
    facts = dict(word.partition("=")[::2] for word in slurm("scontrol", "show", "job", number).split())
    return number, facts, next(folder.glob(f"*-{number}.log")).read_text()


@pytest.mark.parametrize(("kind", "arguments"), [("twin", ["--cycles", "4"]), ("analyze", []), ("cycle", [])])
def test_that_a_script_runs_on_the_ranks_that_slurm_gives(tmp_path, kind, arguments):
    number, facts, log = submit(tmp_path, f"{kind}.sbatch", arguments=arguments)
    assert (facts["JobState"], facts["Restarts"]) == ("COMPLETED", "0"), log
    summary = json.loads((tmp_path / "runs" / f"{kind}-{number}" / "summary.json").read_text())
    assert summary["ranks"] == 2
    assert summary["observations"]["used"] > 0


def test_that_the_cycling_job_requeues_itself_at_the_time_limit_and_finishes(tmp_path):
    slow = 'time.sleep(600 * (cycle == 3 and "SLURM_RESTART_COUNT" not in os.environ))'
    write_linear_job(tmp_path, cycles=5, fault=slow)
    arguments = ["job.toml", "--filter", "etkf", "--out", "out"]
    _, facts, log = submit(tmp_path, "cycle.sbatch", ["--time=3", "--signal=USR1@110"], arguments)
    assert (facts["JobState"], facts["Restarts"]) == ("COMPLETED", "1"), log
    assert "Got SIGUSR1, and 2 of 5 cycles are done" in log
    assert_kalman(Run(tmp_path / "out").ensemble, 5)


def test_that_a_job_whose_cycle_never_fits_is_not_requeued(tmp_path):
    write_linear_job(tmp_path, fault="time.sleep(600)")
    _, facts, log = submit(tmp_path, "cycle.sbatch", ["--time=3", "--signal=USR1@110"], ["job.toml"])
    assert (facts["JobState"], facts["Restarts"]) == ("FAILED", "0"), log
    assert "No cycle was finished" in log
