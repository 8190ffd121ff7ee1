import numpy as np
import pytest
from netCDF4 import Dataset
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import boxes
from tests.support.files import analyze, kalman_mean, lon_lat, random_members, write_members, write_obs

FILL, DEFLATED = np.float32(-1e20), {"compression": "zlib"}


def ocean(folder, prior, more=lambda k: {}, **options):
    def variables(k):
        return {**lon_lat(), "t": ("lat lon", prior[k], {"_FillValue": FILL}, options), **more(k)}

    return {"ensemble": write_members(folder, variables), "obs": write_obs(folder, [(20, 0, 1)])}


def with_land(land=FILL):
    prior = random_members().astype("f4")
    prior[:, 2:, 3:] = land
    return prior


@pytest.mark.parametrize("box", [2**19, 7], ids=["whole", "in pieces"])
def test_that_a_compressed_variable_is_read_once_and_its_chunk_written_once(tmp_path, monkeypatch, box):
    prior, cells, writes = with_land(), [], []
    flags, read, write = ocean(tmp_path, prior, **DEFLATED), netcdf.read_raw, netcdf.write_raw

    def reading(variable, index=...):
        found = read(variable, index)
        cells.append(found.size * (variable.name == "t" and "mem3" in variable.group().filepath()))
        return found

    def writing(variable, index, raw):
        writes.append(variable.name)
        write(variable, index, raw)

    monkeypatch.setattr(boxes, "BOX_VALUES", box)
    monkeypatch.setattr(netcdf, "read_raw", reading)
    monkeypatch.setattr(netcdf, "write_raw", writing)
    result = analyze(tmp_path, **flags)

    assert (sum(cells), writes.count("t")) == (prior[0].size, len(prior))
    sea = np.where(prior == FILL, np.nan, prior).astype(float)
    assert_allclose(result.members().mean(axis=0), kalman_mean(sea, sea[:, 1, 1:2], [1]), atol=1e-6)


@pytest.mark.parametrize(
    "land", [FILL, np.nan, [[FILL, np.nan], [np.nan, FILL]]], ids=["fill", "nan", "both"]
)
def test_that_missing_cells_keep_their_stored_numbers(tmp_path, land):
    prior = with_land(land)
    members = analyze(tmp_path, **ocean(tmp_path, prior)).members(raw=True)
    assert_array_equal(members[:, 2:, 3:], prior[:, 2:, 3:])
    assert (members[:, :2] != prior[:, :2]).all()


def test_that_a_cell_which_one_member_lacks_keeps_the_others_values(tmp_path):
    prior = with_land()
    prior[2, 0, 0] = FILL
    assert_array_equal(analyze(tmp_path, **ocean(tmp_path, prior)).members(raw=True)[:, 0, 0], prior[:, 0, 0])


def test_that_one_member_in_float64_keeps_its_digits(tmp_path):
    fixed = np.full((4, 5), 0.1)
    flags = ocean(tmp_path, with_land(), lambda k: {"s": ("lat lon", fixed.astype("f8" if k == 2 else "f4"))})
    prior = [fixed.astype("f4").astype(float)] * 4
    prior[2] = fixed
    spread = analyze(tmp_path, **flags).statistic("s_prior_spread")
    assert_allclose(spread, np.std(prior, axis=0, ddof=1), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, DEFLATED], ids=["plain", "compressed"])
def test_that_the_statistics_are_compressed_when_the_members_are(tmp_path, options):
    prior = with_land()
    result = analyze(tmp_path, **ocean(tmp_path, prior, **options))
    with Dataset(result.folder / "statistics.nc") as statistics:
        assert statistics["t_spread"].filters()["zlib"] == bool(options)
    sea = np.where(prior == FILL, np.nan, prior).astype(float)
    assert_allclose(result.statistic("t_prior_spread"), sea.std(axis=0, ddof=1))


def test_that_the_phases_account_for_all_of_the_time(tmp_path):
    seconds = analyze(tmp_path, **ocean(tmp_path, with_land())).summary["seconds"]
    assert {"read_observations", "write_observations", "startup"} < seconds.keys()
    assert min(seconds.values()) >= 0
    for whole in ("read", "analysis", "write"):
        assert_allclose(
            sum(own for name, own in seconds.items() if name.startswith(f"{whole}_")), seconds[whole]
        )
    assert_allclose(sum(own for name, own in seconds.items() if "_" not in name), 2 * seconds["total"])
