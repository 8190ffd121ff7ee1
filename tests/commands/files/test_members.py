"""The ways in which members are stored, and what their copies keep."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import RunError
from tests.support.files import (
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    read_nc,
    write_members,
    write_nc,
    write_obs,
)

PRIOR, OTHER = random_members(), random_members(seed=2)
OBS = [(20, 0, 1.0), (40, 10, -1.0)]  # on the cells [1, 1] and [2, 3]


def expected(field=PRIOR, observed=PRIOR, values=(1, -1)):
    return kalman_mean(field, observed[:, [1, 2], [1, 3]], values)


def run(folder, ensemble, obs=OBS, **flags):
    return analyze(folder, ensemble=ensemble, obs=write_obs(folder, obs), **flags)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"])
def test_that_every_format_gives_the_kalman_mean_and_all_outputs(tmp_path, format):
    result = run(tmp_path, plain_members(tmp_path, format=format))

    posterior = result.members()
    assert_allclose(posterior.mean(axis=0), expected())
    assert_allclose(result.statistic("t_mean"), expected())
    assert_allclose(result.statistic("t_increment"), expected() - PRIOR.mean(axis=0))
    assert_allclose(result.statistic("t_spread"), posterior.std(axis=0, ddof=1))
    assert_allclose(result.statistic("t_prior_spread"), PRIOR.std(axis=0, ddof=1))
    for name, members in (("prior", PRIOR), ("posterior", posterior)):
        assert_allclose(result.column(f"{name}_mean"), members[:, [1, 2], [1, 3]].mean(axis=0))
        assert_allclose(result.column(f"{name}_spread"), members[:, [1, 2], [1, 3]].std(axis=0, ddof=1))
    assert sorted(p.name for p in result.folder.iterdir()) == [
        "members",
        "observations.csv",
        "statistics.nc",
        "summary.json",
    ]
    with netCDF4.Dataset(result.folder / "members/mem1.nc") as dataset:
        assert dataset.data_model == format


@pytest.mark.parametrize("pattern", ["mem*", "mem*/*.nc", "**/*.nc"])
@pytest.mark.long
def test_that_a_folder_may_hold_a_members_several_files(tmp_path, pattern):
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])}, "mem{}/ocean.nc")
    write_members(tmp_path, lambda k: {**lon_lat(), "ice": ("lat lon", OTHER[k])}, "mem{}/ice.nc")
    result = run(tmp_path, str(tmp_path / "prior" / pattern))

    assert_allclose(result.members("t", "mem?/ocean.nc").mean(axis=0), expected())
    assert_allclose(result.members("ice", "mem?/ice.nc").mean(axis=0), expected(OTHER))


def test_that_a_members_files_may_share_a_number_instead(tmp_path):
    write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])}, "ocean{}.nc")
    write_members(tmp_path, lambda k: {**lon_lat(), "t_prior": ("lat lon", OTHER[k])}, "ice{}.nc")
    result = run(tmp_path, str(tmp_path / "prior"))
    assert_allclose(result.members("t_prior", "ice*").mean(axis=0), expected(OTHER))


def test_that_a_variable_that_the_first_member_lacks_earns_a_warning(tmp_path):
    def variables(k):
        return {**lon_lat(), "t": ("lat lon", PRIOR[k]), **({"s": ("lat lon", OTHER[k])} if k else {})}

    assert run(tmp_path, write_members(tmp_path, variables)).warned("mem2.nc holds s")


def test_that_one_folder_of_members_may_hold_the_grid_file_too(tmp_path):
    write_members(tmp_path, lambda k: {"t": ("lat lon", PRIOR[k])})
    grid = write_nc(tmp_path / "prior/grid.nc", lon_lat())
    assert_allclose(run(tmp_path, str(tmp_path / "prior"), grid=str(grid)).members().mean(axis=0), expected())


def test_that_a_member_dimension_may_lie_anywhere_and_span_files(team, mpi_tmp_path):
    def make():
        write_nc(mpi_tmp_path / "p/a.nc", {**lon_lat(), "t": ("lat lon ens", PRIOR[:3].transpose(1, 2, 0))})
        write_nc(mpi_tmp_path / "p/b.nc", {**lon_lat(), "t": ("ens lat lon", PRIOR[3:])})
        write_nc(mpi_tmp_path / "p/c.nc", {**lon_lat(), "s": ("lon ens lat", OTHER.transpose(2, 0, 1))})
        return write_obs(mpi_tmp_path, OBS)

    result = analyze(mpi_tmp_path, team, ensemble=str(mpi_tmp_path / "p"), obs=on_root(team, make))
    members = result.folder / "members"
    t = np.vstack([read_nc(members / "a.nc", "t").transpose(2, 0, 1), read_nc(members / "b.nc", "t")])
    assert_allclose(t.mean(axis=0), expected())
    assert_allclose(read_nc(members / "c.nc", "s").mean(axis=1).T, expected(OTHER))
    assert_allclose(result.statistic("s_mean").T, expected(OTHER))


def test_that_dimensions_are_matched_by_name_and_length_one_needs_no_choice(tmp_path):
    forms = [
        ("lat lon", PRIOR[0]),
        ("lon lat", PRIOR[1].T),
        ("one lat lon", PRIOR[2][None]),
        ("lat lon", PRIOR[3]),
    ]
    result = run(tmp_path, write_members(tmp_path, lambda k: {**lon_lat(), "t": forms[k]}))

    found = [read_nc(result.folder / f"members/mem{k}.nc", "t") for k in (1, 2, 3, 4)]
    assert_allclose((found[0] + found[1].T + found[2][0] + found[3]) / 4, expected())


def with_times(folder, times, calendar="360_day", record=lambda k: 1):
    def variables(k):
        values = np.stack([PRIOR[k] if n == record(k) else OTHER[k] for n in range(len(times(k)))])
        clock = ("time", np.array(times(k), float), {"units": "days since 2000-01-01", "calendar": calendar})
        return {**lon_lat(), "time": clock, "t": ("time lat lon", values)}

    return write_members(folder, variables, unlimited=["time"])


@pytest.mark.parametrize(
    ("calendar", "when"),
    [("360_day", "2000-02-30"), ("noleap", "2000-03-01T00:00Z"), ("julian", "2000-02-29T02:00+02:00")],
)
def test_that_a_date_picks_the_record_in_the_files_calendar(tmp_path, calendar, when):
    result = run(tmp_path, with_times(tmp_path, lambda k: [58, 59, 60], calendar), time=when)
    assert_allclose(result.members()[:, 1].mean(axis=0), expected())
    assert_array_equal(result.members()[:, [0, 2]], np.stack([OTHER, OTHER], axis=1))


def test_that_the_default_is_the_latest_date_wherever_a_file_has_it(tmp_path):
    pattern = with_times(tmp_path, lambda k: [9, 3] if k else [3, 9], record=lambda k: 0 if k else 1)
    result = run(tmp_path, pattern)
    assert_allclose(result.statistic("t_mean"), expected())
    assert result.summary["time"] == "2000-01-10T00:00:00"


def test_that_dates_written_as_text_pick_the_record(tmp_path):
    times = np.array([list("2020-05-01_00:00:00"), list("2020-05-01_06:00:00")], "S1")

    def variables(k):
        return {**lon_lat(), "Times": ("Time chars", times), "t": ("Time lat lon", [PRIOR[k], OTHER[k]])}

    assert_allclose(
        run(tmp_path, write_members(tmp_path, variables), time="2020-05-01").statistic("t_mean"), expected()
    )


def test_that_lone_records_of_different_dates_are_taken_with_a_warning(tmp_path):
    result = run(tmp_path, with_times(tmp_path, lambda k: [k], record=lambda k: 0), time="1999-01-01")
    assert_allclose(result.statistic("t_mean"), expected())
    assert result.warned("dates differ")


def test_that_a_window_rejects_by_time_and_its_absence_warns(tmp_path):
    pattern = with_times(tmp_path, lambda k: [0, 10], "standard")
    rows = [(20, 0, "2000-01-11T03:00Z", 1), (40, 10, "2000-01-11", -1), (30, 0, "2000-01-15", 9)]
    obs = write_obs(tmp_path, rows, "lon,lat,time")
    assert analyze(tmp_path, ensemble=pattern, obs=obs).warned("--window")

    result = analyze(tmp_path, ensemble=pattern, obs=obs, window="6h")
    assert result.column("status") == ["used", "used", "outside window"]
    assert_allclose(result.statistic("t_mean"), expected())


@pytest.mark.parametrize("extras", [{}, {"inflation": 1.5, "model_noise": 0.1, "bounds": "t=0.5:"}])
def test_that_a_cell_missing_in_one_member_is_left_alone_in_all(team, mpi_tmp_path, extras):
    stored = PRIOR.copy()
    stored[1, 0, 0], stored[3, 3, 4] = -999, np.nan

    def make():
        marks = [{}, {"_FillValue": -999.0}, {}, {}]
        members = write_members(mpi_tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", stored[k], marks[k])})
        return {"ensemble": members, "obs": write_obs(mpi_tmp_path, [*OBS, (10, -10, 5)])}

    result = analyze(mpi_tmp_path, team, **on_root(team, make), **extras)
    assert_array_equal(result.members(raw=True)[:, [0, 3], [0, 4]], stored[:, [0, 3], [0, 4]])
    assert result.summary["variables"]["t"]["missing"] == 2
    assert result.summary["observations"]["rejected"] == {"on land": 1}
    assert result.warned("only some members")
    mean = expected()
    mean[[0, 3], [0, 4]] = np.nan
    assert extras or np.allclose(result.statistic("t_mean"), mean, equal_nan=True)


def test_that_a_missing_code_that_no_attribute_declares_earns_a_warning(tmp_path):
    stored = PRIOR.astype("f4")
    stored[:, 0, 0] = 1e20
    pattern = write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", stored[k])})
    assert run(tmp_path, pattern).warned("t is 1e+20 in some cells")


def test_that_a_copy_keeps_everything_but_the_values_and_their_checksum(tmp_path):
    options = {
        "compression": "zlib",
        "complevel": 7,
        "chunksizes": (2, 3),
        "fletcher32": True,
        "endian": "big",
    }
    described = {"units": "K", "checksum": "A1", "own": np.int16([1, 2]), "least_significant_digit": 1}

    def variables(k):
        others = {
            "depth": ("lat lon", OTHER[0], {"checksum": "B2"}),
            "count": ("lat lon", np.full((4, 5), k)),
        }
        return {
            **lon_lat(),
            **others,
            "t": ("lat lon", PRIOR[k].astype(">f4"), described, options),
            "tag": ("n", ["a"]),
        }

    pattern = write_members(tmp_path, variables, attributes={"title": "mine"})
    before = (tmp_path / "prior/mem2.nc").read_bytes()
    result = run(tmp_path, pattern)

    assert (tmp_path / "prior/mem2.nc").read_bytes() == before
    assert_allclose(result.members().mean(axis=0), expected(), atol=1e-6)
    with (
        netCDF4.Dataset(tmp_path / "prior/mem2.nc") as old,
        netCDF4.Dataset(result.folder / "members/mem2.nc") as new,
    ):
        assert (new.title, new["depth"].checksum, list(new.variables)) == ("mine", "B2", list(old.variables))
        assert set(old["t"].ncattrs()) ^ set(new["t"].ncattrs()) == {"checksum"}
        for name in old.variables:
            a, b = old[name], new[name]
            assert (a.dtype, a.filters(), a.chunking(), a.endian()) == (
                b.dtype,
                b.filters(),
                b.chunking(),
                b.endian(),
            )
            assert name == "t" or np.array_equal(a[...], b[...])


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("values", [(1, -1), (60, -60)])
def test_that_packed_members_are_decoded_each_by_its_own_scale_and_never_wrap(tmp_path, format, values):
    scales = np.float32([1, 2, 3, 4]) * 1e-4
    codes = np.rint((np.stack([OTHER, PRIOR], 1) - 0.25) / scales[:, None, None, None]).astype("i2")
    codes[:, :, 0, 0] = -32768

    def variables(k):
        packing = {"scale_factor": scales[k], "add_offset": np.float32(0.25), "_FillValue": np.int16(-32768)}
        return {**lon_lat(), "t": ("time lat lon", codes[k], packing)}

    pattern = write_members(tmp_path, variables, format=format)
    prior = np.array([read_nc(pattern.replace("*", str(k)), "t") for k in (1, 2, 3, 4)])
    result = run(tmp_path, pattern, [(20, 0, values[0]), (40, 10, values[1])])

    assert result.members(raw=True).dtype == np.int16
    assert result.warned("new scale_factor") == (values[0] == 60)
    assert_allclose(
        result.members()[:, 1].mean(axis=0), expected(prior[:, 1], prior[:, 1], values), atol=2e-3
    )
    assert_allclose(result.members()[:, 0], prior[:, 0], atol=2e-3)


def test_that_a_value_beyond_float32_is_refused(tmp_path):
    pattern = write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k].astype("f4"))})
    with pytest.raises(RunError, match="cannot hold"):
        run(tmp_path, pattern, [(20, 0, 1e45)])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("described", "flags"), [({}, {"bounds": "t=-3:3"}), ({"valid_range": [-3.0, 3.0]}, {})]
)
def test_that_bounds_and_a_valid_range_clip_and_are_counted(tmp_path, described, flags):
    free = run(tmp_path, plain_members(tmp_path), [(20, 0, 30)]).members()
    pattern = write_members(tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k], described)})
    result = run(tmp_path, pattern, [(20, 0, 30)], **flags)
    assert_array_equal(result.members(), np.clip(free, -3, 3))
    assert result.summary["statistics"]["clipped"] == (np.abs(free) > 3).sum() > 0


def test_that_an_observed_variable_need_not_be_analysed(tmp_path):
    pattern = write_members(
        tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k]), "s": ("lat lon", OTHER[k])}
    )
    result = run(tmp_path, pattern, variables="s")
    assert_array_equal(result.members("t"), PRIOR)
    assert_allclose(result.members("s").mean(axis=0), expected(OTHER))


def test_that_model_noise_spares_a_field_that_all_members_share(tmp_path):
    pattern = write_members(
        tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k]), "h": ("lat lon", OTHER[0])}
    )
    result = run(tmp_path, pattern, model_noise=0.5)
    assert (result.members("h") == OTHER[0]).all()
    assert np.abs(result.statistic("t_mean") - expected()).max() > 0.1


@pytest.mark.parametrize("rows", [[], [(20, 0, "nan"), (200, 0, 1)]])
def test_that_with_no_observation_left_the_prior_is_kept(team, mpi_tmp_path, rows):
    files = on_root(
        team, lambda: {"ensemble": plain_members(mpi_tmp_path), "obs": write_obs(mpi_tmp_path, rows)}
    )
    result = analyze(mpi_tmp_path, team, **files, inflation=2)
    assert_array_equal(result.members(), PRIOR)
    assert not result.statistic("t_increment").any()
    assert result.column("status") == ["missing value", "outside grid"][: len(rows)]
    assert result.warned("No observation could be used")


def test_that_a_dry_run_gives_innovations_and_outliers_only(tmp_path):
    result = run(tmp_path, plain_members(tmp_path), [(20, 0, 1), (40, 10, 99)], dry_run=True, outlier=4)
    assert sorted(path.name for path in result.folder.iterdir()) == ["observations.csv", "summary.json"]
    assert result.column("status") == ["used", "outlier"]
    assert_allclose(result.column("prior_mean"), PRIOR[:, [1, 2], [1, 3]].mean(axis=0))


def test_that_the_seed_is_fresh_and_repeats_the_analysis_when_given(tmp_path):
    pattern = plain_members(tmp_path)
    first = run(tmp_path, pattern, filter="enkf")
    members, seed = first.members(), first.summary["settings"]["seed"]
    assert not np.allclose(run(tmp_path, pattern, filter="enkf").members(), members)
    assert_array_equal(run(tmp_path, pattern, filter="enkf", seed=seed).members(), members)
