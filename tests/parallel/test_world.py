import os

import pytest

from parsmenkf.parallel.launcher import launched
from tests.support.launch import run_python

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"SLURM_TASK_PID": "1"}, (1, 0)),
        ({"SLURM_TASK_PID": "own"}, (4, 0)),
        ({"SLURM_PROCID": "2"}, (4, 2)),
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, (2, 1)),
    ],
    ids=["typed-there", "first-task-of-an-srun-there", "another-task", "mpirun-there"],
)
def test_that_a_command_in_the_shell_of_srun_is_alone_but_its_tasks_are_not(monkeypatch, more, expected):
    variables = {name: value.replace("own", str(os.getpid())) for name, value in (STEP | more).items()}
    monkeypatch.setattr(os, "environ", variables)
    assert launched() == expected


def test_that_a_child_inherits_the_users_mpi_settings_and_none_of_ours(tmp_path):
    code = "import subprocess; from parsmenkf.parallel.world import World; World(); subprocess.run('env')"
    env = {"MPIR_CVAR_IBCAST_TREE_KVAL": "4"}
    lines = run_python("-c", code, cwd=tmp_path, env=env).stdout.splitlines()
    assert [line for line in lines if line.startswith("MPIR_CVAR")] == ["MPIR_CVAR_IBCAST_TREE_KVAL=4"]
