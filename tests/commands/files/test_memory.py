import numpy as np
import pytest

from parsmenkf.analysis import field_statistics
from parsmenkf.commands.files import memory
from parsmenkf.formats import scratch
from parsmenkf.formats.ensemble import boxes
from parsmenkf.observations import interpolation, observing
from parsmenkf.settings.job import Settings
from tests.support.files import (
    Result,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_members,
    write_nc,
    write_obs,
)


@pytest.mark.parametrize("shared_file", [False, True])
@pytest.mark.parametrize(
    "method", [{"filter": "enkf"}, {"filter": "letkf", "radius": 2000}], ids=["global", "local"]
)
@pytest.mark.long
def test_that_members_on_disk_and_in_small_pieces_give_the_same_analysis(
    team, mpi_tmp_path, monkeypatch, method, shared_file
):
    prior = random_members(4, 3, 5)
    prior[2, 0, 1] = np.nan
    axes, chunked = (
        {**lon_lat(), "depth": ("depth", [0, 10, 20])},
        {"compression": "zlib", "chunksizes": (2, 2, 3)},
    )

    def make():
        obs = write_obs(mpi_tmp_path, [(23, 4, 5, 1), (44, 12, 15, -1)], "lon,lat,level")
        if shared_file:
            field = ("ens lat depth lon", prior, {}, {"chunksizes": (3, 2, 2, 3)})
            return {"obs": obs, "ensemble": str(write_nc(mpi_tmp_path / "all.nc", {**axes, "t": field}))}
        return {
            "obs": obs,
            "ensemble": write_members(
                mpi_tmp_path, lambda k: {**axes, "t": ("lat depth lon", prior[k], {}, chunked)}
            ),
        }

    flags = {**on_root(team, make), **method, "seed": 1, "model_noise": 0.1, "bounds": "t=-1:"}
    whole = analyze(mpi_tmp_path / f"alone{team.rank}", **flags)
    monkeypatch.setattr(memory, "_DEFAULT_SHARE", 0)
    monkeypatch.setattr(scratch, "TILE_VALUES", 16)
    monkeypatch.setattr(boxes, "BOX_VALUES", 7)
    monkeypatch.setattr(field_statistics, "SLAB_VALUES", 30)
    monkeypatch.setattr(interpolation, "PIECE_VALUES", 1)
    monkeypatch.setattr(observing, "BLOCK_VALUES", 1)
    pieces = analyze(mpi_tmp_path, team, **flags)

    assert (whole.summary["members_on_disk"], pieces.summary["members_on_disk"]) == (False, True)
    np.testing.assert_allclose(pieces.members(), whole.members(), atol=1e-12)
    for name in ("t_mean", "t_spread", "t_increment", "t_prior_spread"):
        np.testing.assert_allclose(pieces.statistic(name), whole.statistic(name), atol=1e-12)


@pytest.mark.parametrize("measure", [field_statistics.mean_and_spread, field_statistics.compiled_moments])
def test_that_moments_lose_nothing_to_a_large_mean(measure):
    steps = np.random.default_rng(0).integers(-999, 999, (50, 13)) / 1024
    steps[0] = 0.5
    mean, spread = measure(2.0**30 + steps)
    np.testing.assert_allclose(mean, 2.0**30 + steps.mean(axis=1), rtol=3e-16)
    np.testing.assert_allclose(spread, steps.std(axis=1, ddof=1), rtol=1e-14)


def test_that_the_peak_stays_under_a_cap_that_is_smaller_than_the_ensemble(tmp_path, cli):
    field = np.random.default_rng(0).random((1000, 1000), np.float32)
    members = write_members(tmp_path, lambda k: {"t": ("y x", np.roll(field, k))}, count=32)
    obs = write_obs(tmp_path, [(5, 5, 1)], "x,y")
    done = cli("analyze", "--ensemble", members, "--obs", obs, "--memory", "240M", "--out", "out")

    assert done.returncode == 0, done.stderr
    assert max(Result(tmp_path / "out").summary["peak_rss_mb"]) < 240 < 32 * field.size * 8 / 2**20


@pytest.mark.parametrize(
    "method", [{"filter": "letkf", "radius": 500}, {"layout": "rows"}], ids=["local", "rows"]
)
def test_that_the_estimate_fits_a_billion_values_and_ten_million_observations_on_1024_ranks(
    monkeypatch, method
):
    monkeypatch.setattr(
        memory, "_resident", lambda: 400 * 2**20
    )  # the interpreter, a grid and a share of rows
    sizes = memory.Sizes(values=10**9, locations=10**7, observations=10**7, members=100, chunk_bytes=2**22)
    assert memory.estimate_need(Settings(**method), sizes, 1024).least < 2 * 2**30
    assert memory.estimate_need(Settings(**method), sizes, 1).least > 8 * 10**7 * 100


def test_that_a_cap_changes_nothing_in_superobservations(team, mpi_tmp_path):
    prior, rng = random_members(), np.random.default_rng(0)
    prior[:, 2:] = np.nan
    rows = np.column_stack([rng.uniform(5, 50, 60), rng.uniform(-10, 20, 60), rng.normal(size=60)])

    def make():
        members = write_members(mpi_tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", prior[k])})
        return {"ensemble": members, "obs": write_obs(mpi_tmp_path, rows.tolist()), "superob": True}

    flags = on_root(team, make)
    whole = analyze(mpi_tmp_path / f"alone{team.rank}", **flags)
    capped = analyze(mpi_tmp_path, team, memory="8G", **flags)

    assert {"used", "on land", "outside grid"} == set(capped.column("status"))
    assert capped.column("status") == whole.column("status")
    np.testing.assert_allclose(capped.members(), whole.members(), atol=1e-12)
    for name in ("prior_mean", "prior_spread", "posterior_mean"):
        np.testing.assert_allclose(capped.column(name), whole.column(name), atol=1e-12)
