import os

import pytest

from parsmenkf.parallel import machine


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(machine, "cores_on_host", lambda: 16)
    monkeypatch.setattr(machine, "_allowed_cores", lambda _: 16)
    return os.environ


@pytest.mark.parametrize(
    ("launcher", "threads"),
    [
        ({}, "16"),
        ({"MPI_LOCALNRANKS": "3"}, "5"),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "64"}, "1"),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),4", "SLURM_NODEID": "2"}, "4"),
    ],
)
def test_that_ranks_times_threads_fit_the_cores(environment, launcher, threads):
    environment.update(launcher)
    machine.fit_threads()
    assert environment["OPENBLAS_NUM_THREADS"] == environment["MKL_NUM_THREADS"] == threads


def test_that_the_users_choice_of_threads_stands(environment):
    environment["OMP_NUM_THREADS"] = "3"
    machine.fit_threads()
    assert {name: environment[name] for name in environment if "THREADS" in name} == {"OMP_NUM_THREADS": "3"}


def test_that_the_jobs_memory_limit_is_shared_among_the_ranks(environment):
    environment["SLURM_MEM_PER_NODE"] = "100"
    assert machine.usable_memory(4) == 25 * 2**20
