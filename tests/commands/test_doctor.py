from dataclasses import replace

import pytest

from parsmenkf.commands.doctor import Rank, misconfigurations, run_doctor
from parsmenkf.commands.known_answer import largest_errors
from parsmenkf.errors import RunError
from parsmenkf.filters import weights
from parsmenkf.listener import Listener
from parsmenkf.parallel.installation import OPEN_MPI, library
from parsmenkf.parallel.team import Team

SOUND = Rank("node1", 4, frozenset(range(4)), 1, 2**34, 2**30, "one version")
NO_LIBRARY = {"MPI4PY_LIBMPI": "/absent/libmpi.so"}


def test_that_the_known_answer_is_met_on_any_ranks(team):
    errors = largest_errors(team)

    assert set(errors) == {"columns", "rows"}
    assert max(errors.values()) < 1e-12


def test_that_the_doctor_names_the_installation_once(cli, tmp_path):
    done = cli("doctor", ranks=2)

    assert done.returncode == 0, done.stderr
    topics = [line.split()[0] for line in done.stdout.splitlines()]
    assert [topics.count(topic) for topic in ("MPI", "launcher", "BLAS", "threads", "host")] == [1] * 5
    assert "correct on 2 ranks" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("factor", [1 + 1e-7, float("nan")])
def test_that_a_wrong_analysis_fails_the_doctor(monkeypatch, tmp_path, factor):
    monkeypatch.chdir(tmp_path)
    right = weights.transform
    monkeypatch.setattr(weights, "transform", lambda slab, w: right(slab, w) * factor)

    with pytest.raises(RunError):
        run_doctor(Team(), Listener())


@pytest.mark.long
def test_that_without_mpi_one_process_is_tested_and_the_remedy_is_given(cli):
    done = cli("doctor", env=NO_LIBRARY)

    assert done.returncode == 0
    assert "MPI        none" in done.stdout
    assert "correct on 1 rank" in done.stdout
    assert "pip install 'parsmenkf[mpich]'" in done.stderr


def test_that_without_mpi_a_launched_doctor_fails(cli):
    done = cli("doctor", env=NO_LIBRARY, ranks=2)

    assert (done.returncode, done.stderr.count("error: No MPI library could be loaded")) == (2, 1)


def test_that_the_other_familys_launcher_is_named_before_mpi_starts(cli):
    other = "PMI_SIZE" if library().family == OPEN_MPI else "OMPI_COMM_WORLD_SIZE"
    done = cli("doctor", env={other: "2"})

    assert done.returncode != 0
    assert f"mpirun, but the library is {library().name}" in done.stderr
    assert "launcher   " in done.stdout


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [
        ([SOUND] * 4 + [replace(SOUND, host="node2", threads=4)], []),
        ([replace(SOUND, bound_to=frozenset([core])) for core in range(4)], []),
        ([SOUND] * 5, ["5 ranks share 4 cores"]),
        ([replace(SOUND, threads=4)] * 2, ["8 BLAS threads on 4 cores"]),
        ([replace(SOUND, bound_to=frozenset([0]))] * 3, ["3 ranks are bound to 1 of the 4"]),
        ([replace(SOUND, shared_memory=2**20)] * 2, ["/dev/shm has only 1 MB"]),
        ([SOUND, replace(SOUND, host="node2", versions="another")], ["but another on node2"]),
    ],
)
def test_that_each_misconfiguration_earns_its_own_warning(ranks, expected):
    warnings = misconfigurations(ranks)

    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))
