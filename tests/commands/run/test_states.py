"""Members as real models keep them: several files, land, packing, records and calendars."""

import json

import netCDF4
import numpy as np
import pytest

from parsmenkf.errors import RunError
from tests.support.cycling import edit, run
from tests.support.files import N_MEMBERS, lon_lat, on_root, random_members, read_nc, write_members, write_nc

PRIOR = random_members()


def write_job(folder, model, source="", top='start = 2024-01-01\nstep = "1d"', files="prior/mem*.nc"):
    """The one observation is out of time, so that the members are what the model made of them."""
    (folder / "model.py").write_text(f"import sys, shutil, numpy as np\n{source}\n")
    (folder / "obs.csv").write_text("variable,lon,lat,time,value,error\nt,20,0,1999-01-01,1,1\n")
    (folder / "job.toml").write_text(
        f'{top}\ncycles = 2\nensemble = "{files}"\n[model]\nretries = 0\n{model}\n'
        '[[observations]]\nfiles = "obs.csv"\n'
    )
    return folder / "job.toml"


def function_job(folder, body, **options):
    return write_job(
        folder, 'python = "model.py:f"', f"def f(fields, start, end, member):\n  {body}", **options
    )


@pytest.mark.long
def test_that_a_function_gets_unpacked_fields_and_land_stays_land(tmp_path):
    codes = np.round(PRIOR * 100).astype("i2")
    codes[:, 1, 2] = -999
    packed = {"scale_factor": 0.01, "_FillValue": np.int16(-999)}
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lon lat", codes[k].T, packed)})
    body = 'assert list(fields) == ["t"] and np.isnan(fields["t"][2, 1])\n  '
    result = run(function_job(tmp_path, body + 'return {"t": np.nan_to_num(fields["t"]) + 400 * member}'))
    expected = np.where(codes == -999, np.nan, codes / 100) + 800 * np.arange(1, 5)[:, None, None]
    np.testing.assert_allclose(result.members().transpose(0, 2, 1), expected, atol=3200 / 2**16)
    assert any("No usable observation" in warning for warning in result.warnings)


@pytest.mark.long
def test_that_fields_that_are_not_analysed_go_through_the_model_and_a_checkpoint(tmp_path):
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k]), "s": ("lat lon", -PRIOR[k])})
    job = function_job(tmp_path, 'return {"s": 2 * fields["s"], "t": fields["t"] - fields["s"]}')
    run(job, variables="t", cycles=1)
    result = run(job, variables="t", resume=True)
    np.testing.assert_allclose([result.members("s"), result.members("t")], [-4 * PRIOR, 4 * PRIOR])


@pytest.mark.long
def test_that_the_start_the_calendar_and_the_clock_follow_the_files(tmp_path):
    clock = ("time", [57.0], {"units": "days since 2024-01-01", "calendar": "360_day"})
    write_members(tmp_path, lambda k: {**lon_lat(), "time": clock, "t": ("time lat lon", PRIOR[k : k + 1])})
    result = run(function_job(tmp_path, 'return {"t": fields["t"] + end.day}', top='step = "1d"'))
    np.testing.assert_allclose(result.members()[:, 0], PRIOR + 29 + 30)
    assert result.members("time").tolist() == [[59]] * N_MEMBERS
    assert result.summary["time"] == "2024-02-30T00:00:00"


@pytest.mark.parametrize(("step", "date"), [("1d", "2024-01-04T00:00:00"), ("6h", "2024-01-01T18:00:00")])
@pytest.mark.long
def test_that_a_clock_of_whole_days_gets_the_right_date(tmp_path, step, date):
    clock = ("time", np.array([0]), {"units": "days since 2024-01-01"})  # as xarray writes it
    write_members(tmp_path, lambda k: {**lon_lat(), "time": clock, "t": ("time lat lon", PRIOR[k : k + 1])})
    result = run(function_job(tmp_path, "return fields", top=f'step = "{step}"'), cycles=3)
    assert not any("time cannot be set to" in warning for warning in result.warnings)
    with netCDF4.Dataset(result.folder / "members" / "mem1.nc") as file:
        assert netCDF4.num2date(file["time"][0], file["time"].units).isoformat() == date


def test_that_a_forecast_which_stopped_short_with_status_0_has_failed_unless_all_do(team, mpi_tmp_path):
    def write():
        for name, day in (("prior", 0), ("ended", 1)):
            clock = ("time", [float(day)], {"units": "days since 2024-01-01"})
            for k in range(N_MEMBERS):
                field = ("time lat lon", PRIOR[k : k + 1] + day)
                write_nc(mpi_tmp_path / name / f"mem{k + 1}.nc", {**lon_lat(), "time": clock, "t": field})
        script = 'case $1 in $STUCK) cp input.nc output.nc;; *) cp "$2" output.nc;; esac'
        words = ["sh", "-c", script, "-", "{member}-{attempt}", "{job_dir}/ended/mem{member}.nc"]
        job = write_job(mpi_tmp_path, f'command = {json.dumps(words)}\nenv.STUCK = "1-1"')
        edit(job, "retries = 0", "")
        return job

    job = on_root(team, write)
    result = run(job, team, cycles=1)
    np.testing.assert_array_equal(result.members()[:, 0], PRIOR + 1)
    assert "mem1 failed: its output is dated 2024-01-01T00:00:00" in result.warnings[-1]
    on_root(team, lambda: edit(job, '"1-1"', '"*"'))
    result = run(job, team, "all", cycles=1)
    assert result.series["failed_forecasts"].tolist() == [0]
    assert not team.is_root or "Check that it runs from {start} to {end}" in result.warnings[-1]


def test_that_the_latest_of_records_with_no_dates_is_the_state(tmp_path):
    records = np.stack([0 * PRIOR, PRIOR], axis=1)
    write_members(
        tmp_path, lambda k: {**lon_lat(), "time": ("time", [1, 2]), "t": ("time lat lon", records[k])}
    )
    np.testing.assert_array_equal(
        run(function_job(tmp_path, 'return {"t": 2 * fields["t"]}')).members(), 4 * records
    )


@pytest.mark.long
def test_that_the_record_at_the_end_of_the_cycle_is_the_forecast(tmp_path):
    clock = ("time", [0.0], {"units": "days since 2024-01-01"})
    variables = lambda k: {**lon_lat(), "time": clock, "t": ("time lat lon", PRIOR[k : k + 1])}  # noqa: E731
    write_members(tmp_path, variables, unlimited=["time"])
    source = """import netCDF4
shutil.copy("input.nc", "output.nc")
with netCDF4.Dataset("output.nc", "r+") as file:
    day = int(sys.argv[1])
    old = file["t"][list(file["time"][:]).index(day - 1)]
    file["time"][:3], file["t"][:3] = [day - 0.5, day, day + 0.5], [old * 0, old * 3, old * 0]"""
    job = write_job(tmp_path, 'command = ["{python}", "{job_dir}/model.py", "{cycle}"]', source)
    np.testing.assert_allclose(run(job, parallel=2).statistic("t_mean"), 9 * PRIOR.mean(axis=0))


def test_that_a_member_of_several_files_is_given_and_taken_as_folders(tmp_path):
    for member in range(N_MEMBERS):
        for name, sign in (("t", 1), ("s", -1)):
            field = {name: ("lat lon", sign * PRIOR[member])}
            write_nc(tmp_path / "prior" / f"mem{member}" / f"{name}.nc", {**lon_lat(), **field})
    model = 'command = ["cp", "{input}/t.nc", "INPUT/s.nc", "{output}"]\ninput = "INPUT"\noutput = "RESTART"'
    result = run(write_job(tmp_path, model, files="prior/mem*"))
    np.testing.assert_array_equal(result.members("s", "*/s.nc"), -PRIOR)
    np.testing.assert_array_equal(result.members("t", "*/t.nc"), PRIOR)


@pytest.mark.parametrize("kind", ["function", "program"])
@pytest.mark.long
def test_that_a_new_hole_is_a_failure_unless_the_land_mask_covers_it(tmp_path, kind):
    sea = np.ones(PRIOR.shape[1:], "i1")
    sea[0, 0] = 0
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])})
    write_nc(tmp_path / "grid.nc", {**lon_lat(), "mask": ("lat lon", sea)})
    top = 'start = 2024-01-01\nstep = "1d"\ngrid = "grid.nc"'
    if kind == "function":
        job = function_job(tmp_path, 'fields["t"][0, start.day - 1] = np.nan\n  return fields', top=top)
    else:
        source = """import netCDF4
with netCDF4.Dataset(shutil.copy("input.nc", "output.nc"), "r+") as file:
    file["t"][0, int(sys.argv[1]) - 1] = np.ma.masked"""
        job = write_job(tmp_path, 'command = ["{python}", "{job_dir}/model.py", "{cycle}"]', source, top)
    with pytest.raises(RunError, match=r"in cycle 2: t has become NaN, infinite or missing in 1 of 20 cells"):
        run(job)


@pytest.mark.long
def test_that_members_which_were_packed_differently_are_joined_unpacked(tmp_path):
    codes = np.round(PRIOR * 100).astype("i2")
    write_nc(tmp_path / "all.nc", {**lon_lat(), "t": ("member lat lon", codes, {"scale_factor": 0.01})})
    result = run(function_job(tmp_path, 'return {"t": fields["t"] + 400 * (member == 2)}', files="all.nc"))
    path = result.folder / "members" / "all.nc"
    np.testing.assert_allclose(read_nc(path, "t"), codes / 100 + np.c_[[0, 800, 0, 0]][..., None], atol=1e-9)
    with netCDF4.Dataset(path) as file:
        assert file["t"].dimensions == ("member", "lat", "lon")


def clock_job(folder, hours, first, units="hours since 2024-01-01", top='step = "1d"'):
    """The model adds `hours` to its own clock."""
    clock = ("time", [first], {"units": units})
    write_members(folder, lambda k: {**lon_lat(), "time": clock, "t": ("time lat lon", PRIOR[k : k + 1])})
    source = f"""import netCDF4
with netCDF4.Dataset(shutil.copy("input.nc", "output.nc"), "r+") as file:
    file["time"][0] += {hours}"""
    return write_job(folder, 'command = ["{python}", "{job_dir}/model.py"]', source, top)


@pytest.mark.parametrize(("hours", "date"), [(6, "01T06"), (23, "01T23"), (48, "03T00")])
@pytest.mark.long
def test_that_a_clock_which_moved_by_more_or_less_than_a_step_fails_every_member(tmp_path, hours, date):
    with pytest.raises(RunError, match=f"dated 2024-01-{date}:00:00, but the step ends at 2024-01-02T00"):
        run(clock_job(tmp_path, hours, np.float32(0)))


@pytest.mark.parametrize(
    "options",
    [
        {"first": np.float32(2**25), "units": "hours since 0001-01-01", "top": 'step = "22h"', "hours": 22},
        {"first": 0.0, "top": 'start = 2024-01-01T12:00:00\nstep = "1d"', "hours": 24},
    ],
    ids=["coarse", "offset"],
)
@pytest.mark.long
def test_that_a_clock_which_is_only_coarse_or_offset_is_no_failure(tmp_path, options):
    assert run(clock_job(tmp_path, **options), cycles=1).series["failed_forecasts"].tolist() == [0]


@pytest.mark.parametrize(
    ("variables", "error"), [(["t", "s"], 1), (["s", "t"], 50), (["fixed", "t", "s"], 1)]
)
@pytest.mark.long
def test_that_the_first_listed_variable_with_spread_is_scored(tmp_path, variables, error):
    centred, flat = PRIOR - PRIOR.mean(axis=0), np.ones(PRIOR.shape[1:])
    fields = lambda k: {"s": centred[k], "t": centred[k], "fixed": flat}  # noqa: E731
    write_members(tmp_path, lambda k: lon_lat() | {name: ("lat lon", x) for name, x in fields(k).items()})
    truth = {"s": 50 * flat, "t": flat, "fixed": flat}
    write_nc(tmp_path / "truth02.nc", lon_lat() | {name: ("lat lon", x) for name, x in truth.items()})
    job = function_job(tmp_path, "return fields")
    result = run(job, cycles=1, variables=variables, truth=str(tmp_path / "truth{time:%d}.nc"))
    assert result.series["rmse_forecast"].tolist() == [pytest.approx(error)]


@pytest.mark.parametrize(("everywhere", "factor"), [(True, 1.5**2), (False, 1)])
@pytest.mark.long
def test_that_cycles_with_no_observations_are_inflated_only_with_inflate_everywhere(
    tmp_path, everywhere, factor
):
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])})
    job = function_job(tmp_path, "return fields")
    result = run(job, filter="letkf", radius=500, inflation=1.5, inflate_everywhere=everywhere)
    np.testing.assert_allclose(result.members().std(axis=0), factor * PRIOR.std(axis=0))
    assert result.series["inflation"].prod() == factor


@pytest.mark.long
def test_that_a_function_is_given_the_scalars_but_not_the_clock_or_a_coordinate(tmp_path):
    scalars = {"store": ("", 0.5), "height": ("", 2.0), "time": ("", 0.0, {"units": "days since 2024-01-01"})}
    write_members(
        tmp_path, lambda k: {**lon_lat(), **scalars, "t": ("lat lon", PRIOR[k], {"coordinates": "height"})}
    )
    result = run(function_job(tmp_path, "return {name: values + 1 for name, values in fields.items()}"))
    assert [result.members(name).tolist() for name in scalars] == [
        [value] * N_MEMBERS for value in (2.5, 2, 2)
    ]


@pytest.mark.long
def test_that_forecasts_on_another_grid_than_the_initial_members_are_refused(tmp_path):
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])})
    source = "import netCDF4\nwith netCDF4.Dataset(shutil.copyfile(*sys.argv[1:]), 'r+') as f:\n"
    source += "  f['lat'][:] = f['lat'][:] + 5 * sys.argv[2].count('mem1')"
    job = write_job(tmp_path, 'command = ["{python}", "{job_dir}/model.py", "{input}", "{output}"]', source)
    with pytest.raises(RunError, match=r"mem1-try1.*the coordinate lat differs from that of .*prior/mem1.nc"):
        run(job)
