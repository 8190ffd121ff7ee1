import re

import pytest

from tests.support.launch import ROOT, run_python

CORE = ("parallel", "solvers", "filters")


def distributed_files(folders):
    """Every rank would take seconds to collect the others."""
    files = [path for folder in folders for path in sorted((ROOT / "tests" / folder).rglob("test_*.py"))]
    return [path for path in files if re.search(r"\b(team|comm|mpi)\b", path.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_that_the_distributed_tests_pass_under_mpirun(ranks, request):
    words = ["-m", "pytest", "-m", "mpi", "-q", "-x", "-p", "no:cacheprovider"]
    if request.config.getoption("--quick"):
        words += ["--quick", "--distributed", "2", *distributed_files([""] if ranks == 3 else CORE)]
    else:  # On two cores, all cases would take 7 ranks 7 minutes.
        words += [*["--cases", "2"] * (ranks > 3), *distributed_files([""])]
    result = run_python(*words, ranks=ranks, cwd=ROOT, timeout=900)
    assert result.returncode == 0, result.stderr + result.stdout[-3000:]
    assert result.stdout.count(" passed") == ranks
