import csv
import io

import pytest

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.observations import custom
from tests.support.observations import columns, gathered, read, save, seconds

READERS = """
import json
import numpy as np

def rows(path):
    for line in path.read_text().splitlines():
        yield json.loads(line)

def frame(path):
    import pandas as pd

    table = pd.read_json(path, lines=True)
    return table.assign(time=pd.to_datetime(table["time"]))

def arrays(path):
    yield {"variable": "t", "x": np.arange(2), "value": np.ma.array([1.5, 9], mask=[0, 1]), "error": 2}

def numbers(path):
    return [1, 2]

def ragged(path):
    return {"value": [1, 2], "error": [1]}

def late(path):
    yield {"variable": "t", "value": np.arange(30_000), "error": 1}
    yield {"variable": "t", "value": 1, "error": 1, "depth": 5}

def broken(path):
    yield 1 / 0

class Log:
    read = staticmethod(rows)

    def recognises(self, path):
        return path.suffix == ".log"
"""
LOG = "".join(
    f'{{"id": {n}, "x": {n}, "wtmp": {"null" if n == 1 else n + 0.125}, "qc": {int(n == 2)}, '
    f'"time": "2024-01-{n + 1:02}T06:00:00Z"}}\n'
    for n in range(12)
)
KEYS = {"variable": "sst", "error": 0.5, "columns": {"value": "wtmp"}, "quality": {"column": "qc", "max": 0}}


@pytest.mark.parametrize("name", ["rows", "frame"])
def test_that_a_readers_rows_are_dealt_and_get_the_usual_keys(team, common, monkeypatch, name):
    monkeypatch.setattr(custom, "_BATCH", 5)
    if team.is_root:
        save(common, READERS, "own.py")
        save(common, LOG + LOG.partition("\n")[0], "buoy.log")
    table = read(common / "buoy.log", team=team, reader=f"{common}/own.py:{name}", offset=100, **KEYS)
    found = {key: gathered(team, own) for key, own in columns(table).items()}
    numbers = [*range(12), 0]
    assert found["value"] == [None if n == 1 else n + 100.125 for n in numbers]
    assert found["time"] == [seconds(2024, 1, n + 1, 6) for n in numbers]
    assert found["id"] == list(map(str, numbers))
    assert found["status"] == ["used", "missing value", "quality", *["used"] * 9, "duplicate"]
    assert abs(len(table) - 13 / team.size) < 1


def test_that_a_masked_value_is_missing_and_a_scalar_fills_its_column(tmp_path):
    own = save(tmp_path, READERS, "own.py")
    found = columns(read(own, reader=f"{own}:arrays"))
    assert (found["value"], found["error"], found["variable"]) == ([1.5, None], [2, 2], ["t", "t"])


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("row", InputError, "job.toml: reader cannot be .*Did you mean 'rows'"),
        ("json", InputError, "must be a function"),
        ("numbers", InputError, "Return or yield dicts"),
        ("ragged", InputError, "unlike shapes"),
        ("late", InputError, "row 30001: the first rows had no column 'depth'"),
        ("broken", RunError, r"ZeroDivisionError at .*own\.py, line 29"),
    ],
)
def test_that_a_faulty_reader_stops_every_rank(team, common, monkeypatch, name, kind, message):
    monkeypatch.setattr(custom, "_BATCH", 10_000)
    own = team.broadcast(save(common, READERS, "own.py") if team.is_root else None)
    with pytest.raises(kind, match=message):
        read(own, team=team, reader=f"{own}:{name}")


@pytest.mark.parametrize("line", ['reader = "own.py:rows"', 'reader = "log"', ""])
def test_that_a_reader_is_found_by_path_by_entry_point_or_by_the_file(cli, tmp_path, line):
    job = tmp_path / "job"
    save(job, READERS, "own.py")
    save(job, LOG, "buoy.log")
    keys = 'files = "buoy.log"\nvariable = "sst"\nerror = 1\ncolumns.value = "wtmp"\n'
    save(job, f"[[observations]]\n{keys}{line}\n", "job.toml")
    if "own.py" not in line:  # as if installed: the current folder is on the path
        save(tmp_path, READERS, "logs.py")
        save(tmp_path, "Name: logs\nVersion: 1\n", "logs-1.dist-info/METADATA")
        save(tmp_path, "[parsmenkf.readers]\nlog = logs:Log\n", "logs-1.dist-info/entry_points.txt")
    result = cli("observations", "--job", "job/job.toml")
    values = [row["value"] for row in csv.DictReader(io.StringIO(result.stdout))]
    assert values == ["" if n == 1 else f"{n}.125" for n in range(12)], result.stderr
