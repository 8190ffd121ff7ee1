"""Which date a member's file has, in the ways that models and converters write it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import find_members
from parsmenkf.formats.ensemble.single import set_clock
from tests.support.files import analyze, lon_lat, random_members, read_nc, write_members, write_obs

PRIOR = random_members(3, 4, 5)
HOURS = {"units": "hours since 2020-01-01"}
START, VALID = HOURS | {"standard_name": "forecast_reference_time"}, HOURS | {"standard_name": "time"}
TIMES = [(20, 0, f"2020-01-0{day}", 1) for day in (1, 2, 3)]


def members(folder, clocks, dims="", records=0):
    return write_members(
        folder, lambda k: {**clocks, **lon_lat(), "t": (f"{dims} lat lon", PRIOR[k][records])}
    )


FORECASTS = {
    "cfgrib": ({"time": ("", 0, START), "valid_time": ("", 24, VALID)}, "", 1),
    "iris": ({"forecast_reference_time": ("", 0, START), "time": ("", 24, VALID)}, "", 1),
    "by name": ({"init_time": ("", 0, HOURS), "valid_time": ("", 24, HOURS)}, "", 1),
    "one start": ({"time": ("time", [0], START), "valid_time": ("time", [24], VALID)}, "time", [1]),
    "starts": (
        {"time": ("time", [-24, 0, 24], START), "valid_time": ("time", [0, 24, 48], VALID)},
        "time",
        [0, 1, 2],
    ),
    "steps": ({"time": ("", 0, START), "valid_time": ("step", [0, 24, 48], VALID)}, "step", [0, 1, 2]),
    "start and steps": (
        {"time": ("time", [0], START), "valid_time": ("time step", [[0, 24, 48]], VALID)},
        "time step",
        np.array([[0, 1, 2]]),
    ),
    "only a start": ({"time": ("", 24, START)}, "", 1),
}


@pytest.mark.parametrize("name", FORECASTS)
def test_that_a_forecast_is_analysed_at_its_valid_time_and_not_at_its_start(tmp_path, name):
    chosen = {"time": "2020-01-02"} if np.size(FORECASTS[name][2]) > 1 else {}
    ensemble, obs = members(tmp_path, *FORECASTS[name]), write_obs(tmp_path, TIMES, "lon,lat,time")
    result = analyze(tmp_path, ensemble=ensemble, obs=obs, window="6h", **chosen)
    assert result.column("status") == ["outside window", "used", "outside window"]
    assert_allclose(result.column("prior_mean")[1], PRIOR[:, 1, 1, 1].mean())


def test_that_setting_the_clock_keeps_the_start_of_the_forecast(tmp_path):
    members(tmp_path, *FORECASTS["cfgrib"])
    file = find_members(sorted(tmp_path.glob("prior/*")), None, None, pytest.fail).files[0]
    set_clock(file, file.record.seconds + 7200)
    assert (read_nc(file.path, "time"), read_nc(file.path, "valid_time")) == (0, 26)


@pytest.mark.parametrize(
    ("units", "calendar", "count", "date"),
    [
        ("days since 2000-02-28", "gregorian_proleptic", 1, "2000-02-29"),
        ("days since 2000-02-28", "THIRTY_DAY_MONTHS", 2, "2000-02-30"),
        ("days since 2000-02-28", "360.0 days in every year", 2, "2000-02-30"),
        ("days since 0000-02-28 00:00:00", "NOLEAP", 366, "0001-03-01"),
        ("months since 2000-01-01", "360_day", 13, "2001-02-01"),
        ("nanoseconds since 2000-01-01", "proleptic_gregorian", 86400 * 10**9, "2000-01-02"),
        ("hours since 1-1-1 00:00:0.0", "standard", 17067072, "1948-01-01"),
    ],
)
def test_that_the_models_spellings_of_calendars_and_units_give_dates(tmp_path, units, calendar, count, date):
    ensemble = members(
        tmp_path, {"time": ("time", [count], {"units": units, "calendar": calendar})}, "time", [0]
    )
    result = analyze(tmp_path, ensemble=ensemble, obs=write_obs(tmp_path, [(20, 0, 1)]))
    assert result.summary["time"] == f"{date}T00:00:00"


COARSE = ("time", np.array([60462 + 1 / 24], "f4"), {"units": "days since 1858-11-17"})  # 01:01:52 for 01:00
EXACT = {
    "text": {"time": COARSE, "Times": ("time n", np.frombuffer(b"2024-06-01T01:00:00.000000", "S1")[None])},
    "float64": {"time": COARSE, "valid_time": ("time", [1.0], {"units": "hours since 2024-06-01"})},
    "ICON": {"time": ("time", [20240601 + 1 / 24], {"units": "day as %Y%m%d.%f"})},
}
MINUTES = [(20, 0, f"2024-06-01T{minute}", 1) for minute in ("00:58", "01:00", "01:04")]


@pytest.mark.parametrize("name", EXACT)
def test_that_the_exact_one_of_two_clocks_counts(tmp_path, name):
    ensemble, obs = members(tmp_path, EXACT[name], "time", [0]), write_obs(tmp_path, MINUTES, "lon,lat,time")
    result = analyze(tmp_path, ensemble=ensemble, obs=obs, window="6m")
    assert result.column("status") == ["used", "used", "outside window"]


def test_that_a_coarse_clock_is_refused_only_where_it_matters(tmp_path):
    flags = {"ensemble": members(tmp_path, {"time": COARSE}, "time", [0])}
    flags["obs"] = write_obs(tmp_path, MINUTES, "lon,lat,time")
    with pytest.raises(InputError, match=r"float32, which may be off by 169 s.*--time"):
        analyze(tmp_path, window="6m", **flags)
    assert analyze(tmp_path, window="6m", time="2024-06-01T01:00", **flags).column("status")[0] == "used"
    assert analyze(tmp_path, window="6h", **flags).column("status") == ["used"] * 3
    members(tmp_path, {"time": ("time", np.repeat(COARSE[1], 2), COARSE[2])}, "time", [0, 1])
    with pytest.raises(InputError, match="too coarse to tell its records"):
        analyze(tmp_path, time="2024-06-01T01:00", **flags)


@pytest.mark.parametrize(
    "clock", [("time", [0.0], {"units": "hours since 2024-06-01 01"}), COARSE, EXACT["ICON"]["time"]]
)
def test_that_any_clock_that_can_be_read_can_be_set(tmp_path, clock):
    members(tmp_path, {"time": clock}, "time", [0])
    paths = sorted(tmp_path.glob("prior/*"))[:1]
    set_clock(find_members(paths, None, None, pytest.fail, lone=True).files[0], 1717311600.0)
    assert find_members(paths, None, None, pytest.fail, lone=True).record.date == "2024-06-02T07:00:00"
