import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import predictions
from parsmenkf.formats.observations.predictions import read_predictions
from parsmenkf.parallel.blocks import Blocks
from tests.support.observations import gathered, read, save, write_netcdf

LABELS = ["mem1", "mem2", "mem3"]
LISTED = [n for n in reversed(range(40)) if n != 7]
TABLE = "variable,value,error,id\n" + "".join(f"t,{'' if n == 3 else n},1,s{n}\n" for n in range(30))


def predicted(n, member):
    return np.nan if (n, member) == (5, 2) else n + member / 4


def lay_out(folder, kind):
    save(folder, TABLE)
    values = np.array([[predicted(n, member) for member in (1, 2, 3)] for n in LISTED])
    ids = [f"s{n}" for n in LISTED]
    if kind == "wide table":
        rows = (f"{name},{c},{a},{b}\n" for name, (a, b, c) in zip(ids, values.tolist(), strict=True))
        return [save(folder, "id,m3,m1,m2\n" + "".join(rows), "hx.csv")]
    if kind == "wide NetCDF":
        return [write_netcdf(folder / "hx.nc", {"id": ("n", ids), "predicted": ("member n", values.T)})]
    return [
        save(folder, "id,hx\n" + "".join(map("{},{}\n".format, ids, values[:, k])), f"hx{k + 1}.csv")
        for k in (2, 0, 1)
    ]


@pytest.mark.parametrize("kind", ["wide table", "wide NetCDF", "a table each"])
def test_that_each_row_gets_its_own_predictions(team, common, monkeypatch, kind):
    monkeypatch.setattr(predictions, "_ROUND", 10)
    paths = team.broadcast(lay_out(common, kind) if team.is_root else None)
    table, warnings = read(common / "obs.csv", team=team), []
    rows, values = read_predictions(table, paths, LABELS, Blocks.even(3, team.size), warn=warnings.append)
    numbers = [n for n in range(30) if n not in (3, 7)]
    assert gathered(team, table.value[rows].tolist()) == numbers
    expected = [[predicted(n, member) for member in (1, 2, 3)] for n in numbers]
    np.testing.assert_array_equal(gathered(team, values.tolist()), expected)
    assert [warning[:7] for warning in warnings] == ["1 of 29"]


@pytest.mark.parametrize(
    ("more", "texts", "message"),
    [
        ("", ["a,1\n"] * 3, "No id in .* such as that of .*line 2"),
        ("t,50,1,s1\nt,51,1,s0\n", ["s0,1\ns1,1\n"] * 3, "line 32: the id 's1' belongs to an earlier"),
        ("", ["s0,1\n", "s9,1\ns9,2\n", "s1,1\ns1,2\n"], r"hx1\.csv has the id 's9' twice"),
        ("", ["s0,1\n", "s0,1\ns1,a\n", "s0,b\n"], r"hx1\.csv, line 3: 'a' is not"),
    ],
)
def test_that_all_ranks_refuse_with_the_first_fault(team, common, more, texts, message):
    paths = [common / f"hx{k}.csv" for k in range(3)]
    if team.is_root:
        save(common, TABLE + more)
        for path, text in zip(paths, texts, strict=True):
            path.write_text("id,hx\n" + text)
    with pytest.raises(InputError, match=message):
        read_predictions(read(common / "obs.csv", team=team), paths, LABELS, Blocks.even(3, team.size), True)


@pytest.mark.parametrize("wide", [True, False])
def test_that_a_later_row_shows_a_point_to_set_off_thousands(team, common, wide):
    cells = [f"1.{n:03}" for n in range(29)] + ["1.029,5"]
    if team.is_root:
        save(common, TABLE)
        save(common, "id;m1\n" + "".join(f"s{n};{cell}\n" for n, cell in enumerate(cells)), "hx.csv")
    table, owners = read(common / "obs.csv", team=team), Blocks.even(1, team.size)
    values = read_predictions(table, [common / "hx.csv"], ["mem1"], owners, in_order=not wide)[1]
    assert gathered(team, values[:, 0].tolist()) == [1000 + n for n in range(29) if n != 3] + [1029.5]
