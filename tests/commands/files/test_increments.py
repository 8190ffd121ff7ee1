"""increments/ holds what a model must add to its prior to get the members that were written."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from tests.support import cycling
from tests.support.files import (
    LAT,
    LON,
    analyze,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    read_nc,
    write_members,
    write_nc,
    write_obs,
)

T, LAND = 280 + random_members(), np.arange(len(LAT) * len(LON)).reshape(len(LAT), -1) % 7 == 6
ROWS = [(LON[1], LAT[0], 283)]


def member(k):
    packed = {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": np.int16(-32000), "units": "K"}
    narrow = {"_FillValue": np.float32(0), "valid_range": np.float32([200, 400])}
    return {
        **lon_lat(),
        "time": ("time", [0.0, 1], {"units": "days since 2020-01-01"}),
        "t": ("time lat lon", np.where(LAND, -32000, np.rint(100 * (T[[0, k]] - 280))).astype("i2"), packed),
        "s": ("lon lat", np.where(LAND, 0, T[k]).T.astype("f4"), narrow),
        "flat": ("lat lon", np.where(LAND, np.nan, 3.0)),
        "other": ("lat lon", T[k]),
    }


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_that_the_prior_plus_its_increment_is_the_written_analysis(team, mpi_tmp_path, format):
    def make():
        pattern = write_members(mpi_tmp_path, member, "mem{}/state.nc", format=format, unlimited=["time"])
        return {"ensemble": pattern, "obs": write_obs(mpi_tmp_path, ROWS)}

    result = analyze(mpi_tmp_path, team, **on_root(team, make), variables="t,s,flat", increments=True)
    for prior in sorted(mpi_tmp_path.glob("prior/*/state.nc")):
        analysis, change = (
            result.folder / kind / prior.parent.name / prior.name for kind in ("members", "increments")
        )
        for name in ("t", "s", "flat"):
            assert_allclose(read_nc(change, name), read_nc(analysis, name) - read_nc(prior, name), atol=1e-12)
        assert np.abs(read_nc(change, "t")[1, 0, 1]) > 0.1
        assert_array_equal(read_nc(change, "t")[0], np.where(LAND, np.nan, 0))
        with netCDF4.Dataset(change) as file:
            assert set(file.variables) == {"lon", "lat", "time", "t", "s", "flat"}
            assert (file["t"].units, file["s"].dtype, list(file["time"][:])) == ("K", "f4", [0, 1])


def test_that_stale_increments_go_and_a_dry_run_has_none(tmp_path):
    given = {"ensemble": plain_members(tmp_path), "obs": write_obs(tmp_path, ROWS)}
    assert (analyze(tmp_path, **given, increments=True).folder / "increments" / "mem1.nc").exists()
    assert not (analyze(tmp_path, **given).folder / "increments").exists()
    with pytest.raises(InputError, match="increments does nothing"):
        analyze(tmp_path, **given, increments=True, dry_run=True)


def test_that_a_variable_in_a_group_keeps_its_place(tmp_path):
    for k, values in enumerate(T):
        with netCDF4.Dataset(write_nc(tmp_path / f"mem{k}.nc", lon_lat()), "r+") as file:
            file.createGroup("sea/top").createVariable("t", "f8", ("lat", "lon"))[:] = values
    folder = analyze(
        tmp_path, ensemble=str(tmp_path / "mem*"), obs=write_obs(tmp_path, ROWS), increments=True
    ).folder
    analysis, change = (read_nc(folder / kind / "mem2.nc", "sea/top/t") for kind in ("members", "increments"))
    assert_array_equal(change, analysis - T[2])


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.long
def test_that_a_run_keeps_the_increments_of_its_forecasts_over_a_resume(tmp_path, stacked):
    job = cycling.write_linear_job(tmp_path, "function", top="increments = true")
    if stacked:
        axis = ("i", np.arange(cycling.SIZE, dtype=float), {"axis": "X"})
        write_nc(tmp_path / "all.nc", {"i": axis, "x": ("member i", cycling.INITIAL.T)})
        cycling.edit(job, "init/mem*/state.nc", "all.nc")

    def stored(kind):
        return np.vstack([read_nc(path, "x") for path in sorted(tmp_path.glob(f"out/{kind}/**/*.nc"))]).T

    cycling.run(job, cycles=1)
    forecast = cycling.MATRIX @ stored("members")
    for _ in range(2):  # the second only restores the checkpoint
        cycling.run(job, cycles=2, resume=True)
        assert_allclose(stored("increments"), stored("members") - forecast, atol=1e-14)
