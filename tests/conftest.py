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
    quick, cases = config.getoption("--quick"), {}
    for item in items:
        if "comm" in item.fixturenames:
            item.add_marker(pytest.mark.mpi)
        if not (quick and item.get_closest_marker("long")):
            cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
    most = config.getoption("--cases") or (2 if quick else len(items))
    drawn = {
        item
        for name, own in cases.items()
        for item in (
            own if name.startswith("tests/test_ranks") else Random(name).sample(own, min(most, len(own)))
        )
    }
    config.hook.pytest_deselected(items=[item for item in items if item not in drawn])
    items[:] = [item for item in items if item in drawn]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the long tests, and imply --cases 2.")
    parser.addoption("--cases", type=int, help="Run at most this many cases of each parametrized test.")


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
