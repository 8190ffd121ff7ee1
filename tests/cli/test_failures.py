"""However a job fails, every rank exits and the user reads one message."""

import pytest

from tests.support.launch import run_python

CRASH = """
import sys
from parsmenkf import InputError
from parsmenkf.cli.main import main
from parsmenkf.commands.twin import command as twin

def job(team, *_):
    if team.rank in {ranks}:
        raise {error}("the fault")
    team.barrier()

twin.run_twin = job
sys.exit(main(["twin", "lorenz96"]))
"""


@pytest.mark.parametrize("ranks", [[2], [1, 2], [0, 1, 2]], ids=str)
@pytest.mark.parametrize(("error", "status"), [("KeyError", 1), ("InputError", 2)])
def test_that_an_exception_on_any_ranks_ends_the_job_with_one_message(tmp_path, ranks, error, status):
    result = run_python("-c", CRASH.format(ranks=ranks, error=error), ranks=3, cwd=tmp_path, timeout=60)
    assert result.returncode == status
    assert result.stderr.count("parsmenkf: error:") == 1
    assert result.stderr.count("Traceback") == (error == "KeyError")
    assert "the fault" in result.stderr


@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_that_one_rank_copies_are_refused(tmp_path, variable):
    # MPI starts first, as one rank, since a real library may itself stumble over the made-up variable.
    code = f"import os, sys, mpi4py.MPI; os.environ['{variable}'] = '4';"
    code += "from parsmenkf.cli.main import main; sys.exit(main([]))"
    result = run_python("-c", code, cwd=tmp_path)
    assert result.returncode == 2
    assert "started 4 processes" in result.stderr
    assert not list(tmp_path.iterdir())


def test_that_one_process_needs_no_mpi_library(cli):
    result = cli("twin", "lorenz96", "--cycles", "3", env={"MPI4PY_LIBMPI": "no-such-library.so"})
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["twn"], "Did you mean 'twin'"),
        (["twin", "qg34"], "Did you mean 'qg33'"),
        (["--member", "4"], "Did you mean '--members'"),
        (["--members", "1"], "at least 2"),
        (["--members"], "expected one argument"),
        (["--radius", "3"], "does nothing for the global filter"),
        (["--solver", "svd", "--pivot"], "pivot does nothing"),
    ],
)
def test_that_a_bad_flag_is_refused_once_with_its_fix(cli, tmp_path, words, message):
    result = cli(*words, ranks=2)
    assert result.returncode == 2
    assert result.stderr.count(message) == 1
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize(("flag", "words"), [("--help", "usage:"), ("--version", "parsmenkf")])
def test_that_help_is_printed_once_under_a_launcher(cli, flag, words):
    result = cli(flag, ranks=2)
    assert (result.returncode, result.stdout.count(words), result.stderr) == (0, 1, "")


def test_that_help_loads_no_numerical_library():
    code = (
        "import atexit, sys; from parsmenkf.cli.main import main;"
        "atexit.register(lambda: print('loaded', *{'numpy', 'mpi4py'} & set(sys.modules)));"
        "main(['analyze', '-h'])"
    )
    output = run_python("-c", code).stdout
    assert "--member-dim" in output
    assert output.endswith("loaded\n")
