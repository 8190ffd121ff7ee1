import pytest

from tests.support.launch import ROOT, run_python


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_that_the_distributed_tests_pass_under_mpirun(ranks):
    words = ["-m", "pytest", "-m", "mpi", "-q", "-x", "-p", "no:cacheprovider"]
    words += ["--cases", "4"] if ranks > 3 else []  # on two cores, all cases take 7 minutes
    result = run_python(*words, ranks=ranks, cwd=ROOT, timeout=600)
    assert result.returncode == 0, result.stderr + result.stdout[-3000:]
    assert result.stdout.count(" passed") == ranks
