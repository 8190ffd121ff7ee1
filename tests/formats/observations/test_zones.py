import pytest

from parsmenkf.errors import InputError
from tests.support.observations import read, save, seconds


def time_of(folder, headings, cells, **keys):
    return read(save(folder, f"variable,x,value,error,{headings}\nq,1,2,3,{cells}\n"), **keys).time[0]


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("datetime,tz_cd", "2024-06-01 06:00,MDT"),
        ("datetime,tz_cd", "2024-06-01 06:00,CST"),
        ("date,time,Time Zone", "2024-06-01,14:00,Europe/Paris"),
        ("time,utc_offset", "2024-06-01 17:30,5.5"),
        ("time,zone", "2024-06-01 08:30,UTC-03:30"),
        ("time,zone", "2024-06-01 12:00,12"),
        ("time,timezone", "2024-06-01T12:00:00Z,MDT"),
        ("time,timezone", "2024-06-01 06:00-06:00,MDT"),
        ("time (UTC),timezone", "2024-06-01 12:00,MDT"),
    ],
)
def test_that_a_zone_in_a_column_moves_only_local_times(tmp_path, headings, cells):
    assert time_of(tmp_path, headings, cells) == seconds(2024, 6, 1, 12)


def test_that_a_zone_with_several_meanings_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 2: the time zone 'IST'"):
        time_of(tmp_path, "time,tz", "2024-06-01,IST")
    assert time_of(tmp_path, "time,tz", "2024-06-01,IST", columns={"zone": False}) == seconds(2024, 6, 1)
