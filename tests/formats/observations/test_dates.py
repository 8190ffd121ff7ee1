import pytest

from parsmenkf.errors import InputError
from tests.support.observations import read, save, seconds

WHEN = seconds(2018, 4, 15, 18, 30)


def times(folder, *cells, header="time", **keys):
    rows = "".join(f"t;{n};1;{cell}\n" for n, cell in enumerate(cells))
    return read(save(folder, f"variable;value;error;{header}\n{rows}"), **keys).time.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2018-04-15T18:30:00Z",
        "2018-04-15 18:30",
        "2018-04-15 18:30:00.000 UTC",
        "2018-04-15T20:30:00+02:00",
        "2018-04-15 13:00:00 -0530",
        "2018-04-16T03:30+09",
        "2018-04-15_18:30:00",
        "2018/4/15 18:30",
        "20180415T183000Z",
        "201804151830",
        "20180415183000",
        "15.04.2018 18:30",
        "15/04/2018 18:30",
        "4/15/2018 6:30:00 PM",
        "15-Apr-2018 18:30:00",
        "15-Apr-18 18:30",
        "15APR2018 18:30",
        "April 15th, 2018 at 6:30 p.m.",
        "Sun, 15 Apr 2018 18:30:00 GMT",
    ],
)
def test_that_the_usual_spellings_give_one_time(tmp_path, text):
    assert times(tmp_path, text) == [WHEN]


@pytest.mark.parametrize(
    ("header", "cell", "keys"),
    [
        ("date;time", "15.04.2018;18:30", {}),
        ("date;time", "2018-04-15;2018-04-15T18:30:00Z", {}),
        ("date;hour;minute", "20180415;18;30", {}),
        ("year;month;day;hour;minute", "2018;4;15;18;30", {}),
        ("year;month;day;time", "2018;4;15;18:30", {}),
        ("a;b", "18:30;2018-04-15", {"columns": {"time": ["b", "a"]}}),
        ("timestamp", f"{WHEN:.0f}", {}),
        ("time (hours since 2018-04-15)", "18,5", {}),
        ("time", "43205.7708333333", {"time_units": "days since 1899-12-30"}),
        ("time", "1110", {"time_units": "minutes since 2018-4-15 0:0:0"}),
        ("time", "18105 1830", {"time_format": "%y%j %H%M"}),
    ],
)
def test_that_a_time_may_be_split_counted_or_spelt_by_the_job_file(tmp_path, header, cell, keys):
    assert times(tmp_path, cell, header=header, **keys) == [WHEN]


def test_that_midnight_and_noon_follow_the_twelve_hour_clock(tmp_path):
    found = times(tmp_path, "2018-04-15 12:00 AM", "2018-04-15 12:00 PM", "2018-04-15T24:00:00")
    assert found == [seconds(2018, 4, 15), seconds(2018, 4, 15, 12), seconds(2018, 4, 16)]


def test_that_one_date_settles_the_order_of_day_and_month_for_the_file(tmp_path):
    assert times(tmp_path, "01/02/2024", "13/02/2024")[0] == seconds(2024, 2, 1)
    assert times(tmp_path, "01/02/2024", "02/13/2024")[0] == seconds(2024, 1, 2)
    assert times(tmp_path, "01/02/2024", time_format="%d/%m/%Y") == [seconds(2024, 2, 1)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-01-01", "01/02/2024"], "line 3.*No date in the file shows the order"),
        (["13/02/2024", "02/13/2024"], "both orders"),
        (["01/02/24"], "four-digit year"),
        (["45000.5"], "time_units"),
        (["1536181200"], "time_units"),
        (["2023-02-29"], "no such date"),
        (["2024-13-01T00:00:00Z"], "no such date"),
        (["2024-01-01T25:00:00Z"], "no such time of day"),
        (["2024-01-01 12:00 EST"], "zone is not understood"),
    ],
)
def test_that_an_ambiguous_or_impossible_time_is_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        times(tmp_path, *cells)


def test_that_dates_are_read_in_the_models_calendar(tmp_path):
    assert times(tmp_path, "1971-02-30T06:00:00Z", calendar="360_day") == [(360 + 59.25) * 86400]
    counted = times(tmp_path, "60", time_units="days since 1972-01-01", calendar="noleap")  # 1 March
    assert counted == [(2 * 365 + 59) * 86400]


def test_that_a_real_date_which_the_calendar_lacks_is_rejected(tmp_path):
    path = save(tmp_path, "variable,value,error,time\nt,1,1,2024-02-29\nt,1,1,2024-03-01\n")
    assert read(path, calendar="noleap").status.tolist() == ["date not in calendar", "used"]


@pytest.mark.parametrize(
    ("clocks", "minutes"),
    [((1200, 15, 130, 0), (720, 15, 90, 0)), ((60000, 1500), (360, 15)), ((6, 15), (360, 900))],
)
def test_that_clocks_that_lost_their_leading_zeros_share_one_spelling(tmp_path, clocks, minutes):
    found = times(tmp_path, *(f"20180415;{clock}" for clock in clocks), header="date;time")
    assert found == [seconds(2018, 4, 15) + 60 * minute for minute in minutes]
