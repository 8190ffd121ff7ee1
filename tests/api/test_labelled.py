"""xarray in, xarray out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf import InputError, RunError, analyze
from tests.support import files
from tests.support.files import LAT, LON, kalman_mean
from tests.support.models import expected_rows, perturbed_copies, write_rows

N, DEPTHS = 5, np.array([5.0, 50, 200])
LOCAL = {"filter": "letkf", "radius": 2500}


def sea(seed=3, count=N):
    """It has an island, a fixed field, and its members along a different axis in each variable."""
    rng = np.random.default_rng(seed)
    temp, ssh = rng.normal(10, 1, (count, 3, 4, 5)), rng.normal(0, 1, (4, 5, count)).astype("f4")
    temp[..., 2:, 3:] = ssh[2:, 3:] = np.nan
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "ssh": (("lat", "lon", "member"), ssh, {"units": "m"}),
            "floor": (("lat", "lon"), rng.uniform(300, 900, (4, 5))),
        },
        {"lon": LON, "lat": LAT, "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"})},
        {"title": "a sea"},
    )


def rows():
    return pd.DataFrame(
        [
            ("temp", 15, -10, 5, 10.5, 0.5, "degC"),
            ("temp", 20, 0, 125, 9.8, 0.5, "degree_Celsius"),
            ("ssh", 30, 0, np.nan, 0.4, 0.5, None),
            ("temp", 20, 10, 50, np.nan, np.nan, None),
            ("ssh", 50, 20, np.nan, 0.1, 0.5, None),
            ("ssh", 120, 0, np.nan, 0.1, 0.5, None),
        ],
        list("abcdef"),
        ["variable", "lon", "lat", "depth", "value", "error", "units"],
    )


STATUSES = ["used", "used", "used", "missing value", "on land", "outside grid"]
VALUES = np.array([10.5, 9.8, 0.4])


def predicted(prior):
    temp = prior.temp.values
    return np.column_stack([temp[:, 0, 0, :2].mean(1), temp[:, 1:, 1, 1].mean(1), prior.ssh.values[1, 2]])


def as_files(folder, prior, table, job=None, **flags):
    prior.to_netcdf(folder / "prior.nc")
    table.to_csv(folder / "obs.csv", index=False)
    flags |= {} if job else {"obs": str(folder / "obs.csv")}
    job = job and files.write_job(folder, job)
    done = files.analyze(folder, job=job, ensemble=str(folder / "prior.nc"), **flags)
    return done, xr.load_dataset(done.folder / "members/prior.nc")


def test_that_the_mean_is_the_kalman_mean_and_all_else_is_kept():
    prior, table = sea(), rows()
    prior.temp.encoding["zlib"] = True
    result = analyze(prior, observations=table, filter="etkf")
    for name in ("temp", "ssh"):
        members = prior[name].transpose("member", ...).values.astype(float)
        expected = kalman_mean(members, predicted(prior), VALUES)
        assert_allclose(result.ensemble[name].mean("member"), expected, atol=1e-6 if name == "ssh" else 1e-12)
    xr.testing.assert_identical(prior, sea())
    pd.testing.assert_frame_equal(table, rows())
    xr.testing.assert_identical(result.ensemble.isnull(), prior.isnull())
    assert result.ensemble.attrs == prior.attrs and result.ensemble.dtypes == prior.dtypes
    assert result.ensemble.temp.attrs == prior.temp.attrs and result.ensemble.temp.encoding == {"zlib": True}
    assert result.observations.status.to_dict() == dict(zip("abcdef", STATUSES, strict=True))
    assert_allclose(result.innovations[:3], VALUES - predicted(prior).mean(0), atol=1e-6)
    assert result.used.tolist() == [True] * 3 + [False] * 3 and result.warnings == []


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "enkf", "seed": 4, "inflation": 1.1, "model_noise": 0.1, "bounds": {"ssh": (-0.5, 0.5)}},
        {**LOCAL, "vertical_radius": "150 m", "rtps": 0.5, "variables": ["temp"]},
    ],
)
def test_that_it_equals_the_analysis_of_files(tmp_path, settings):
    done, expected = as_files(tmp_path, sea(), rows(), **settings)
    result = analyze(sea(), observations=rows(), **settings)
    xr.testing.assert_identical(result.ensemble, expected)
    assert list(result.observations.status) == done.column("status")
    assert_array_equal(result.observations.posterior_mean, done.column("posterior_mean"))


def test_that_types_take_their_settings_as_in_a_job_file(tmp_path):
    keys = {"superob": 2, "updates": ["ssh"], "extra_error": 0.2, "radius": 4000}
    held = pd.DataFrame({"variable": "total", "lon": [10], "lat": [0], "value": 1.0, "error": 1.0})
    held.to_csv(tmp_path / "held.csv", index=False)
    job = "\n".join(
        ["[ensemble.derived]\ntotal = 'floor + ssh'\n[[observations]]\nfiles = 'obs.csv'"]
        + [f"{key} = {value}" for key, value in keys.items()]
        + ["[[observations]]\nfiles = 'held.csv'\nassimilate = false"]
    )
    done, expected = as_files(tmp_path, sea(), rows(), job, **LOCAL)
    types = [{"table": rows(), **keys}, {"table": held, "assimilate": False}]
    result = analyze(sea(), observations=types, derived={"total": "floor + ssh"}, **LOCAL)
    xr.testing.assert_identical(result.ensemble, expected)
    assert list(result.observations.status) == [*STATUSES, "withheld"] == done.column("status")
    assert result.prior_mean[-1] == pytest.approx(float((sea().floor + sea().ssh)[1, 0].mean()))


@pytest.mark.parametrize("settings", [{"filter": "enkf", "seed": 1}, {**LOCAL, "inflation": "local"}])
def test_that_each_rank_passes_its_own_members(comm, settings):
    rank, size = (comm.rank, comm.size) if comm else (0, 1)
    own = np.array_split(np.arange(N), max(size - 1, 1))[rank - 1] if rank or size == 1 else []
    prior = sea().isel(member=list(own))
    alone = analyze(sea(), observations=rows(), **settings)
    result = analyze(prior if rank < 6 else None, observations=rows(), comm=comm, **settings)
    if rank < 6:
        xr.testing.assert_allclose(result.ensemble, alone.ensemble.isel(member=list(own)), atol=1e-6)
    pd.testing.assert_frame_equal(result.observations, alone.observations, atol=1e-6)
    for key, vector in alone.inflation_state.items():
        assert_allclose(result.inflation_state[key], vector)
    if size > 1:
        with pytest.raises(InputError, match="observations differs between ranks"):
            analyze(prior, observations=rows().assign(value=rank), comm=comm, **settings)
        with pytest.raises(InputError, match="lon differs"):
            analyze(sea().assign_coords(lon=LON + rank), observations=rows(), comm=comm, **settings)


@pytest.mark.parametrize(
    "settings",
    [pytest.param({"filter": "denkf"}, marks=pytest.mark.long), {"filter": "letkf", "radius": 0.6}],
)
def test_that_roms_files_joined_by_concat_give_the_analysis_of_the_files(tmp_path, shared_data, settings):
    folder, rng = shared_data / "models/roms", np.random.default_rng(0)

    def change(member, name, variable):
        return variable[...] + rng.normal(0, 0.2, variable.shape) if name in ("temp", "u") else None

    perturbed_copies([folder / "norfjords_his.nc"], tmp_path, 3, change)
    table = [
        row for kind in ("profiles", "currents") for row in expected_rows(folder / f"expected-{kind}.csv")
    ]
    obs = write_rows(tmp_path / "obs.csv", table)
    done = files.analyze(tmp_path, ensemble=str(tmp_path / "mem*"), obs=obs, **settings)

    def joined(place):
        members = [xr.load_dataset(path) for path in sorted(place.glob("mem*/*.nc"))]
        return xr.concat(members, "member", data_vars="all", coords="all", compat="equals", join="exact")

    prior, expected = joined(tmp_path), joined(done.folder / "members")
    assert "member" in prior.h.dims and "member" in prior.lon_rho.dims
    result = analyze(prior, observations=pd.read_csv(obs), **settings)
    assert list(result.observations.status) == done.column("status")
    assert_allclose(result.prior_mean, done.column("prior_mean"), atol=1e-5)
    assert abs(result.ensemble.temp - prior.temp).max() > 0.02
    for name, variable in expected.variables.items():
        step = abs(variable.encoding.get("scale_factor", 0))  # only the files are rounded to their packing
        xr.testing.assert_allclose(result.ensemble[name].variable, variable, rtol=1e-6, atol=0.51 * step)
        assert result.ensemble[name].dtype == variable.dtype


def test_that_a_data_array_comes_back_as_one():
    prior = sea().ssh.rename(member="run").rename(None)
    table = rows().iloc[[2]].set_index(["lon", "lat"])[["value"]]
    result = analyze(prior, observations=table, member_dim="run", error=0.5, filter="etkf", bounds=(None, 9))
    members = prior.transpose("run", ...).values.astype(float)
    assert result.ensemble.name is None and result.ensemble.dims == prior.dims
    assert_allclose(result.ensemble.mean("run"), kalman_mean(members, members[:, 1, 2:3], [0.4]), atol=1e-6)


def test_that_an_operator_may_be_complex_only_by_rounding():
    def analysed(number):
        return analyze(sea(), observations={"table": rows().iloc[[2]], "operator": lambda *_: [number]})

    assert analysed(2 + 1e-16j).prior_mean == 2
    with pytest.raises(RunError, match="returned complex numbers"):
        analysed(2 + 1j)


def test_that_a_function_serves_as_operator():
    def squared(member, observations):
        return np.full(len(observations["lon"]), member["ssh"][0, 0] ** 2)

    result = analyze(sea(), observations={"table": rows().iloc[[2]], "operator": squared})
    assert result.prior_mean == pytest.approx(float((sea().ssh[0, 0] ** 2).mean()))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_that_decoded_dates_choose_the_record_and_place_observations(calendar):
    dates = xr.date_range("2020-02-28", periods=2, freq="D", calendar=calendar)
    prior = xr.concat([sea(1).ssh, sea(2).ssh], xr.DataArray(dates, dims="time"))
    table = (
        rows().iloc[[2, 2]].assign(time=pd.to_datetime(["2020-02-28T07:00+01:00", "2021-01-01T00:00+01:00"]))
    )
    before = prior.values[:, 1, 2].mean(axis=1)
    first = analyze(prior, observations=table, time=dates[0], window=pd.Timedelta("1D"))
    assert list(first.observations.status) == ["used", "outside window"]
    assert str(first.observations.time.iloc[0]).replace("T", " ").startswith("2020-02-28 06:00:00")
    assert first.prior_mean[0] == pytest.approx(before[0])
    assert first.ensemble[1].identical(prior[1]) and not first.ensemble[0].equals(prior[0])
    timed = analyze(prior, observations=table, asynchronous=True)
    assert timed.prior_mean[0] == pytest.approx(0.75 * before[0] + 0.25 * before[1])
    assert timed.ensemble[0].identical(prior[0]) and not timed.ensemble[1].equals(prior[1])


def test_that_what_opening_moves_to_the_encoding_still_counts(tmp_path):
    codes = np.random.default_rng(0).integers(-90, 90, (4, 4, 5)).astype("i2")
    codes[:, 0, 0], codes[:, 0, 1] = -999, 500
    packed = {"scale_factor": 0.1, "_FillValue": np.int16(-999), "valid_range": np.int16([-100, 100])}
    lon, lat = np.meshgrid(LON, LAT)
    variables = {
        "t": ("member j i", codes, {**packed, "coordinates": "lon_t lat_t"}),
        "kind": ("member j i", codes, {"_FillValue": np.int16(-999), "coordinates": "lon_u lat_t"}),
        "lon_t": ("j i", lon, files.EAST),
        "lon_u": ("j i", lon + 5, files.EAST),
        "lat_t": ("j i", lat, files.NORTH),
    }
    path = files.write_nc(tmp_path / "prior.nc", variables)
    table = pd.DataFrame({"variable": "t", "lon": [30, 20], "lat": [0, -10], "value": 30.0, "error": 0.01})
    with xr.open_dataset(path) as prior:
        result = analyze(prior, observations=table, filter="etkf")
        assert list(result.observations.status) == ["used", "on land"]
        assert result.prior_mean[0] == pytest.approx(0.1 * codes[:, 1, 2].mean())
        assert result.ensemble.kind.identical(prior.kind) and prior.t.encoding["scale_factor"] == 0.1
        assert_array_equal(result.ensemble.t[:, 0, :2], prior.t[:, 0, :2])
        assert any("new scale_factor" in text for text in result.warnings)
        result.ensemble.to_netcdf(tmp_path / "analysis.nc")
    assert_allclose(files.read_nc(tmp_path / "analysis.nc", "t")[:, 1, 2], 30, atol=1)
    with xr.open_dataset(path, mask_and_scale=False) as prior, pytest.raises(RunError, match="decode_cf"):
        analyze(prior, observations=table, filter="etkf")


def test_that_a_level_left_by_sel_is_the_variables_own(tmp_path):
    sea().to_netcdf(tmp_path / "prior.nc")
    prior = xr.load_dataset(tmp_path / "prior.nc").sel(depth=5)
    assert list(analyze(prior, observations=rows()[:3]).observations.status) == [
        "used",
        "outside grid",
        "used",
    ]


def test_that_a_single_state_takes_a_static_ensemble_and_a_grid():
    static, state = sea().ssh, sea(8).ssh.isel(member=0)
    bare = {"ensemble": state.drop_vars(["lon", "lat"]), "static": static.drop_vars(["lon", "lat"])}
    result = analyze(**bare, observations=rows()[2:3], grid=state.coords.to_dataset(), filter="denkf")
    members = (static - static.mean("member") + state).transpose("member", ...).values.astype(float)
    assert_allclose(result.ensemble, kalman_mean(members, members[:, 1, 2:3], [0.4]), atol=1e-5)


def test_that_members_of_different_dates_are_pointed_out():
    dates = xr.DataArray(pd.date_range("2020-01-01", periods=N), dims="member")
    (warning,) = analyze(sea().assign_coords(time=dates), observations=rows(), filter="etkf").warnings
    assert "dates differ" in warning


def moved(prior):
    lon = xr.DataArray(LON + (np.arange(N) == 3)[:, None], dims=("member", "i"))
    return prior.rename(lon="i").drop_vars("i").assign_coords(lon=lon)


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda ds: ds.rename(member="run"), {}, "member_dim="),
        (lambda ds: ds.isel(member=[0]), {}, "has one member"),
        (lambda ds: ds.ssh.values, {}, "must be an xarray Dataset"),
        (lambda ds: ds.where(ds.member != 2, 1e30), {}, "in member member=2"),
        (moved, {}, "lon differs .* in the member member=3"),
        (None, {"member_dim": "membr"}, "no member dimension 'membr'"),
        (None, {"covariance": 1.0}, "covariance cannot go with observations"),
        (None, {"inplace": True}, "inplace cannot go"),
        (None, {"radius": 100}, "radius does nothing"),
        (None, {"out": "runs"}, "out is a setting of the commands"),
        (None, {"radious": 100}, "Did you mean 'radius'"),
        (None, {"observations": {"value": [1]}}, "must be a pandas DataFrame"),
        (None, {"observations": rows().assign(error=0)}, "observations, row 1: the error is 0"),
        (None, {"observations": None}, "needs values and covariance"),
        (None, {"observations": None, "values": [1], "covariance": 1, "radius": 9}, "give localization="),
    ],
)
def test_that_bad_input_is_refused(change, arguments, words):
    with pytest.raises(InputError, match=words):
        analyze(change(sea()) if change else sea(), **{"observations": rows(), **arguments})


def test_that_no_observations_leave_the_prior():
    assert analyze(sea(), observations=rows()[:0], inflation=2).ensemble.identical(sea())


def test_that_plain_arrays_import_neither_xarray_nor_pandas():
    code = (
        "import sys, parsmenkf; parsmenkf.analyze([[0, 1.]], [1], 1, [0]); "
        "sys.exit(bool({'xarray', 'pandas', 'netCDF4'} & sys.modules.keys()))"
    )
    assert not subprocess.run([sys.executable, "-c", code], timeout=60).returncode
    with pytest.raises(TypeError, match="unexpected keyword"):
        analyze([[0, 1.0]], [1], 1, [0], radious=3)


def test_that_a_message_says_where_a_key_of_the_observations_goes():
    table = rows().assign(error=[0.5, 0, 0.5, 0.5, 0.5, 0.5])
    with pytest.raises(InputError, match=r"drop_bad_errors = true in observations=\{'table': frame, "):
        analyze(sea(), observations=table)
    result = analyze(sea(), observations={"table": table, "drop_bad_errors": True})
    assert result.used.tolist() == [True, False, True, False, False, False]


def test_that_the_surface_temperature_of_roms_follows_the_units_of_temp(shared_data):
    state = xr.load_dataset(shared_data / "models/roms/norfjords_his.nc").isel(ocean_time=[-1])
    top = state.temp[0, -1, 2, 2]
    state["temp"] = (state.temp + xr.DataArray([273.05, 273.25], dims="member")).assign_attrs(units="K")
    row = {"variable": "sea_surface_temperature", "value": 14, "error": 1, "units": "degC"}
    table = pd.DataFrame([row | {"lon": top.lon_rho.item(), "lat": top.lat_rho.item()}])
    assert analyze(state, observations=table).prior_mean == pytest.approx([top.item()], abs=1e-4)
