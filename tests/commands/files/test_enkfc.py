"""EnKF-C's own analyses of a small ocean, from the job files that come with them."""

import numpy as np
import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.commands.files import memory
from parsmenkf.listener import Listener
from tests.support.files import Result, analyze, on_root, read_nc, write_job


@pytest.mark.parametrize("case", ["denkf", "etkf", "radii", "superob", "hybrid", "enoi", "stride"])
def test_that_the_members_are_those_of_enkf_c(team, shared_data, mpi_tmp_path, case):
    folder = shared_data / "enkfc"
    result = Result(
        run_analyze(team, folder / f"{case}.toml", {"out": str(mpi_tmp_path / "out")}, Listener())
    )
    paths = [folder / "background.nc"] if case == "enoi" else sorted(folder.glob("prior/*.nc"))
    for name in ("eta", "temp"):
        expected = read_nc(folder / "expected" / f"{case}.nc", name)
        largest = np.nanmax(np.abs(expected - [read_nc(path, name) for path in paths]))
        np.testing.assert_allclose(result.members(name), expected, rtol=0, atol=5e-5 * largest)


def test_that_all_settings_together_agree_across_ranks_and_on_disk(
    team, shared_data, mpi_tmp_path, monkeypatch
):
    folder = shared_data / "enkfc"
    text = f"""
        [[observations]]
        files = "{folder}/sst.csv"
        radius = 25
        superob = true
        updates = ["temp"]
        [[observations]]
        files = "{folder}/profiles.csv"
        vertical_radius = "100 m"
    """
    flags = {"ensemble": str(folder / "prior"), "static": str(folder / "static"), "inflation": 1.1}
    flags |= {"filter": "lenkf", "radius": 60, "stride": 5, "seed": 1}
    job = on_root(team, lambda: write_job(mpi_tmp_path, text))
    alone = on_root(team, lambda: analyze(mpi_tmp_path / "alone", job=job, **flags))
    monkeypatch.setattr(memory, "_DEFAULT_SHARE", 0)
    shared = analyze(mpi_tmp_path, team, job, **flags)
    assert shared.summary["members_on_disk"]
    for name in ("eta_increment", "eta_spread", "temp_increment", "temp_spread"):
        np.testing.assert_allclose(shared.statistic(name), alone.statistic(name), rtol=0, atol=1e-5)
