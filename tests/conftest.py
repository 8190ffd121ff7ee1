import os
import sys
import time
from functools import partial
from random import Random

import pytest

from parsmenkf.parallel.launcher import launched
from parsmenkf.parallel.machine import fit_threads
from tests.support.launch import ROOT, run_python

if launched()[0] > 1:
    fit_threads()


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        if os.environ.get("PARSMENKF_REQUIRE_DATA"):
            pytest.fail(f"The reference data must be in {folder}.")
        pytest.skip("needs the reference data in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def unflushed(monkeypatch):
    """Flushing guards against a power cut, which no test can see, and a cycle waits for it many times."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def cli(tmp_path):
    return partial(run_python, "-m", "parsmenkf", cwd=tmp_path)


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def team(comm):
    from parsmenkf.parallel.team import Team

    return Team(comm)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "comm" in item.fixturenames:
            item.add_marker(pytest.mark.mpi)
    quick, kept = config.getoption("--quick"), list(items)
    if quick:
        kept = [item for item in kept if not item.get_closest_marker("long")]
    if most := config.getoption("--cases") or quick:
        kept = drawn(
            kept, most, lambda item: item.nodeid if item.path.name == "test_ranks.py" else function_of(item)
        )
    if most := config.getoption("--distributed"):
        kept = drawn(
            [item for item in kept if item.get_closest_marker("mpi")], most, lambda item: item.location[0]
        )
    config.hook.pytest_deselected(items=[*set(items) - set(kept)])
    items[:] = kept


def function_of(item):
    return item.nodeid.partition("[")[0]


def drawn(items, most, group_of):
    """Return at most so many of each group, the same in every process and run."""
    groups = {}
    for item in items:
        groups.setdefault(group_of(item), []).append(item)
    chosen = {item for name, own in groups.items() for item in Random(name).sample(own, min(most, len(own)))}
    return [item for item in items if item in chosen]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the long tests, and imply --cases 1.")
    parser.addoption("--cases", type=int, help="Run at most this many cases of each parametrized test.")
    parser.addoption("--distributed", type=int, help="Run only this many distributed tests of each file.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """End all ranks at the first failure, since the others would wait for this one for ever."""
    report = yield
    size, rank = launched()
    if report.failed and size > 1:
        from mpi4py import MPI

        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture()
        print(f"rank {rank} failed {item.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        time.sleep(0.2)
        MPI.COMM_WORLD.Abort(1)
    return report
