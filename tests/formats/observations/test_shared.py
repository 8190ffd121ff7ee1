"""Ranks that share a file find what one rank finds, wherever their parts begin."""

import gzip
import io

import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import read as reading
from parsmenkf.formats.observations.read import ObservationFeed, read_observations
from parsmenkf.formats.observations.write import write_observations
from tests.support.observations import gathered, obs_seq_text, read, save, seconds, source, write_netcdf

HEADER = "variable,x,value,error\n"
ROWS = [f"t,{n},{n}.5,1\n" for n in range(40)]
TABLE = HEADER + "".join(ROWS)


def saved(team, folder, content, name="obs.csv"):
    return team.broadcast(save(folder, content, name) if team.is_root else None)


def whole(table, name):
    return gathered(table.team, getattr(table, name).tolist())


def test_that_every_kind_of_text_is_dealt_evenly_and_in_order(team, common):
    remark = '"a\n' + "t,0,0,1,\n" * 3 + '"'  # its lines look like rows
    spanning = HEADER[:-1] + ",remark\n" + "".join(f"{row[:-1]},{remark}\n" for row in ROWS)
    kinds = [
        (TABLE, 1),
        (TABLE.replace("\n", "\r\n").rstrip(), 1),
        (TABLE.replace("\n", "\r"), 1),
        (TABLE.replace("t,", "\u0a0a,").encode("utf-16"), 1),  # its bytes look like the ends of lines
        (gzip.compress(TABLE.encode()), 1),
        (spanning, 5),
    ]
    for number, (content, lines) in enumerate(kinds):
        table = read(saved(team, common, content, f"{number}.csv"), team=team)
        assert whole(table, "value") == [n + 0.5 for n in range(40)]
        assert whole(table, "number") == [2 + n * lines for n in range(40)]
        assert abs(len(table) - 40 / team.size) < 1


def test_that_what_one_part_shows_holds_for_all(team, common):
    rows = [f"{'uv'[n % 4 == 3]};1.{n:03};0,5;01/02/2024;15\n" for n in range(31)]
    rows += ["u;1.234,5;0,5;13/02/2024;1200\n", "Total;9;9;;\n"]
    path, warnings = saved(team, common, "variable;value;error;date;time\n" + "".join(rows)), []
    table = read(path, team=team, thin=8, warnings=warnings)
    assert whole(table, "value") == [1000, 1003, 1010, 1021, 1234.5]
    assert whole(table, "time") == [seconds(2024, 2, 1, 0, 15)] * 4 + [seconds(2024, 2, 13, 12)]
    assert warnings == [f"{path}, line 34 is a 'Total' row, and is left out."]


def test_that_a_missing_code_is_judged_against_all_of_its_variable(team, common):
    rows = ["p,0,999,1\n", *ROWS, "t,0,-999,1\n", *ROWS, "t,1,-999,1\n", "p,0,1003,1\n"]
    warnings = []
    table = read(saved(team, common, HEADER + "".join(rows)), team=team, warnings=warnings)
    assert ["line 43: the value -999" in warning for warning in warnings] == [True]
    assert whole(table, "status") == ["used"] * 42 + ["duplicate"] * 40 + ["used"] * 2


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({20: "t,1,2,one\n", 21: "t,two,2,1\n", 22: "t,1\n", 39: "t\n"}, "line 22: error is 'one'"),
        ({2: "t,1,2,0\n", 38: "t,1,2,0\n"}, r"line 4: the error is 0.*\(2 rows"),
        ({2: "t,1,2,0\n", 30: ",1,2,1\n"}, "line 32: the variable is empty"),
        ({15: '"t,1,2,1\n'}, "line 17: a quotation mark is not closed"),
    ],
)
def test_that_all_ranks_name_the_first_fault(team, common, faults, message):
    path = saved(team, common, HEADER + "".join(faults.get(n, row) for n, row in enumerate(ROWS)))
    with pytest.raises(InputError, match=message):
        read(path, team=team)


def test_that_a_sequence_is_shared_by_records(team, common):
    text = obs_seq_text([(n, 0.0, 5e4, 200.0 + n, 1.0) for n in range(20)])
    table = read(saved(team, common, text), team=team)
    assert (whole(table, "value"), whole(table, "number")) == (list(range(200, 220)), list(range(1, 21)))
    with pytest.raises(InputError, match="observation 16 is damaged"):
        read(saved(team, common, text.replace("215.0", "a").replace("219.0", "b"), "bad"), team=team)


def test_that_a_grid_is_shared_by_hyperslabs(team, common):
    values, lon, lat = np.arange(70.0).reshape(2, 5, 7), np.arange(7.0), np.arange(5.0)
    variables = {"value": ("time lat lon", values), "lon": ("lon", lon), "lat": ("lat", lat)}
    variables |= {"time": ("time", [0, 1], {"units": "days since 1970-01-01"})}
    variables |= {"error": ("lon lat", 1 + values[0].T)}
    path = team.broadcast(write_netcdf(common / "grid.nc", variables) if team.is_root else None)
    table, kept = read(path, team=team, thin=2), values[:, ::2, ::2].ravel()
    assert whole(table, "value") == kept.tolist()
    assert whole(table, "number") == (kept + 1).tolist()
    assert whole(table, "error") == (kept % 35 + 1).tolist()
    assert whole(table, "time") == (kept // 35 * 86400).tolist()
    assert gathered(team, table.position["lon"].tolist()) == (kept % 7).tolist()


def test_that_small_files_are_dealt_whole_and_written_as_one(team, common, monkeypatch):
    opened, real = [], reading.read_file
    monkeypatch.setattr(reading, "read_file", lambda request: opened.append(request.path) or real(request))
    for n in range(21):
        saved(team, common, HEADER + f"t,{n % 20:02},1,1\n", f"{n}.csv")
    last = saved(team, common, "variable,y,value,error,altitude,id\nt,1,2,3,4,é\n", "last.txt")
    table = read_observations([source(common / "*.csv"), source(last)], team=team)
    assert abs(len(opened) - 22 / team.size) <= 1
    assert whole(table, "source") == [0] * 21 + [1]
    write_observations(stream := io.StringIO(), table)
    assert team.broadcast(stream.getvalue()).splitlines() == [
        "variable,x,y,level,value,error,id,level_kind,status",
        *(f"t,{n}.0,,,1.0,1.0,,,used" for n in range(20)),
        "t,0.0,,,1.0,1.0,,,duplicate",
        "t,,1.0,4.0,2.0,3.0,é,altitude,used",
    ]


def test_that_a_feed_deals_each_window_evenly(team, common):
    rows = "".join(f"t,{n},1,{n}\n" for n in range(60))
    path = saved(team, common, f"variable,value,error,time (seconds since 1970-01-01)\n{rows}t,0,1,\n")
    warnings = []
    feed = ObservationFeed([source(path)], warn=warnings.append, team=team)
    for start in (0, 14):
        table = feed.between(start, start + 14)
        assert whole(table, "value") == list(range(start + 1, start + 15))
        assert abs(len(table) - 14 / team.size) < 1
    assert ["line 62 has no time" in warning for warning in warnings] == [True]
