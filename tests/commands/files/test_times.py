"""Which date a member's file has, in the ways that models and converters write it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
