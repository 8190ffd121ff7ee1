"""Simulated observations against fields that are linear, and against the known answers of real files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from tests.support.files import LAT, LON, analyze, lon_lat, on_root, write_job, write_nc
from tests.support.models import expected_rows, write_rows
from tests.support.start import TABLES, perturb, simulate

FIELD = 2 * LON + LAT[:, None]


def write_truth(path, hours=(0.0,), name="t"):
    """The field is 2 lon + lat + hour, and is missing at (50, 20)."""
    values = np.where(FIELD == 120, np.nan, FIELD) + np.reshape(hours, (-1, 1, 1))
    clock = ("time", np.array(hours), {"units": "hours since 2020-01-01"})
    return write_nc(path, {**lon_lat(), "time": clock, name: ("time lat lon", values, {"units": "K"})})


def write_table(folder, *lines):
    (folder / "rows.csv").write_text("\n".join(lines) + "\n")
    return folder / "rows.csv"


@pytest.mark.parametrize(("column", "cell"), [("", ""), (",value", ","), (",value", ",5")])
def test_that_rows_need_no_value_and_those_left_out_are_explained(tmp_path, column, cell):
    rows = ["t,15,5,0.5", "t,15,5,0.5", "t,90,5,0.5", "t,50,20,0.5", "t,,5,0.5"]
    obs = write_table(tmp_path, f"variable,lon,lat,error{column}", *(row + cell for row in rows))
    table = simulate(tmp_path / "new/o.csv", write_truth(tmp_path / "truth.nc"), obs)
    assert_allclose(table.numbers(), [35, 35, np.nan, np.nan, np.nan])
    assert table.texts("status") == ["used", "used", "outside grid", "on land", "missing position"]
    assert "Simulated 2 observations" in table.heard.notes[-1]
    assert f"1 on land (where the truth is masked or missing): {obs}, line 5" in table.heard.notes[-1]


@pytest.mark.parametrize("files", ["one", "by time", "by time and variable"])
def test_that_rows_are_observed_at_their_own_times(team, mpi_tmp_path, files):
    def make():
        for name in "tq" if "variable" in files else "t":
            for hours in (
                [(0.0, 2, 6)] if files == "one" else [(0.0, 2), (2.0, 6) if files == "by time" else (6.0,)]
            ):
                write_truth(mpi_tmp_path / f"truth/{name}{hours[0]:.0f}.nc", hours, name)
        times = ["2020-01-01T00:30", "2020-01-01T05:00", "2020-01-01T06:00", "2020-01-01T07:00", ""]
        rows = [f"{'q' if 'variable' in files and k else 't'},15,5,1,{time}" for k, time in enumerate(times)]
        return write_table(mpi_tmp_path, "variable,lon,lat,error,time", *rows)

    obs, truth = on_root(team, make), mpi_tmp_path / "truth"
    table = simulate(mpi_tmp_path / "a.csv", truth, obs, team=team)
    assert_allclose(table.numbers(), [35.5, 40, 41, np.nan, 41])
    assert table.texts("status")[3] == "outside window"
    table = simulate(mpi_tmp_path / "b.csv", truth, obs, "--no-noise --time 2020-01-01T02:00", team)
    assert_allclose(table.numbers(), [35.5, 40, 41, np.nan, 37])


def test_that_the_noise_has_each_rows_error_and_is_keyed_by_row(team, mpi_tmp_path):
    def alone():
        rows = ["t,15,5,0.5", "t,15,5,3"] * 2500
        truth, header = write_truth(mpi_tmp_path / "truth.nc"), "variable,lon,lat,error"
        obs = write_table(mpi_tmp_path, header, *rows)
        expected = simulate(mpi_tmp_path / "a.csv", truth, obs, "--seed 1").numbers()
        other = simulate(mpi_tmp_path / "b.csv", truth, obs, "--seed 2").numbers()
        return truth, write_table(mpi_tmp_path, header, "t,90,5,0.5", *rows[1:]), expected, other

    truth, obs, expected, other = on_root(team, alone)
    scaled = (np.array([expected, other]).reshape(2, -1, 2) - 35) / [0.5, 3]
    assert_allclose(np.cov(scaled.transpose(0, 2, 1).reshape(4, -1)), np.eye(4), atol=0.08)
    assert abs(scaled.mean()) < 0.04
    found = simulate(mpi_tmp_path / "c.csv", truth, obs, "--seed 1", team).numbers()
    assert_array_equal(found, [np.nan, *expected[1:]])


def test_that_rows_keep_their_names_and_units_and_analyze_reads_them_alike(tmp_path):
    fields = {
        "ps": ("lat lon", 900 + FIELD, {"standard_name": "surface_air_pressure", "units": "hPa"}),
        "tas": ("lat lon", 250 + FIELD, {"standard_name": "air_temperature", "units": "K"}),
    }
    truth = write_nc(tmp_path / "truth.nc", lon_lat() | fields)
    rows = ["surface_air_pressure,100,", "surface_air_pressure,2,kPa", "air_temperature,9,degF", "ps,1,"]
    obs = write_table(tmp_path, "variable,error,units,lon,lat", *(f"{row},15,5" for row in rows))
    table = simulate(tmp_path / "o.csv", truth, obs)
    assert table.texts("variable") == [row.split(",")[0] for row in rows]
    assert_allclose(table.numbers(), [93500, 93.5, 285 * 1.8 - 459.67, 935])
    assert_allclose(table.numbers("error"), [100, 2, 9, 1])
    perturb(tmp_path / "prior", truth, "--members 3 --std ps=1 tas=1 --length 900")
    result = analyze(tmp_path, ensemble=str(tmp_path / "prior/members/mem*"), obs=str(table.path))
    assert_allclose([result.column("value"), result.column("prior_mean")], [[935, 935, 285, 935]] * 2)
    assert_allclose(result.column("error"), [1, 20, 5, 1])


def test_that_a_job_gives_types_formulas_operators_and_a_products_gaps(tmp_path):
    seen = np.where(FIELD < 25, 1.0, np.nan)
    write_nc(tmp_path / "swath.nc", lon_lat() | {"sst": ("lat lon", seen)})
    write_table(tmp_path, "kind,lon,lat", "PROBE,15,5")
    (tmp_path / "own.py").write_text("def top(member, rows):\n    return member['t'][0, 0] + rows['lon']\n")
    tables = [
        'files = "rows.csv"\ntypes = { PROBE = "twice" }\nerror_factor = 3',
        'files = "rows.csv"\noperator = "own.py:top"',
        'files = "swath.nc"\ncolumns.value = "sst"\nvariable = "t"',
    ]
    text = "".join(f"[[observations]]\nerror = 0.5\n{own}\n" for own in tables)
    job = write_job(tmp_path, f'filter = "letkf"\nradius = 9\n[ensemble.derived]\ntwice = "2 * t"\n{text}')
    table = simulate(tmp_path / "o.csv", write_truth(tmp_path / "truth.nc"), None, f"--no-noise --job {job}")
    used = np.array(table.texts("status")) == "used"
    assert_allclose(table.numbers()[used], [70, 25, 10, 20])
    assert table.texts("variable")[:2] == ["twice", "PROBE"]
    assert (table.numbers("error") == 0.5).all()


def test_that_darts_definitions_without_values_serve_as_rows(tmp_path):
    header = "obs_sequence\nobs_type_definitions\n1\n5 t\nnum_copies: 0 num_qc: 0\nnum_obs: 1 max_num_obs: 1"
    record = f"OBS 1\n-1 -1 -1\nobdef\nloc3d\n{np.radians(15)} {np.radians(5)} 0 -2\nkind\n5\n0 153036\n4.0"
    (tmp_path / "obs_seq.in").write_text(f"{header}\nfirst: 1 last: 1\n{record}\n")
    table = simulate(tmp_path / "o.csv", write_truth(tmp_path / "truth.nc"), tmp_path / "obs_seq.in")
    assert_allclose([table.numbers(), table.numbers("error")], [[35], [2]])


@pytest.mark.parametrize(
    ("row", "out", "words", "message"),
    [
        ("t,15,5,1", "rows.csv", "--overwrite", "inputs are never modified"),
        ("t,15,5,1", "old.csv", "", "exists already"),
        ("t,15,5,1", "o.nc", "", "writes one table as CSV"),
        ("t,15,5,1", "o.csv", "--time 2021-01-01", "no record at 2021-01-01"),
        ("t,15,5,", "o.csv", "", "line 2: the error is absent"),
        ("salt,15,5,1", "o.csv", "", "no variable 'salt'"),
        ("t,95,5,1", "o.csv", "", "No row can be simulated.\n  1 outside grid"),
        ("t,20,0,1", "o.csv", "--no-noise --seed 1", "--seed does nothing"),
    ],
)
def test_that_bad_input_is_refused_and_nothing_is_written(tmp_path, row, out, words, message):
    obs, truth = (
        write_table(tmp_path, "variable,lon,lat,error", row),
        write_truth(tmp_path / "s.nc", (0.0, 1)),
    )
    (tmp_path / "old.csv").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / out, truth, obs, words)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (k > 1)) for k, name in enumerate(TABLES)]
)
def test_that_the_known_answers_of_real_files_are_reproduced(tmp_path, shared_data, name):
    source, (files, grid) = shared_data / "models" / name, TABLES[name]
    rows = expected_rows(source)
    obs = write_rows(tmp_path / "rows.csv", rows, ("value", "tolerance", "status"))
    words = "--no-noise" + f" --grid {source.parent / str(grid)}" * bool(grid)
    table = simulate(tmp_path / "o.csv", source.parent / files, obs, words)
    assert table.heard.warnings == []
    assert table.texts("variable") == [row["variable"] for row in rows]
    assert_allclose(table.numbers("error"), [float(row["error"]) for row in rows])
    for row, value in zip(rows, table.numbers(), strict=True):
        used = row["status"] == "used"
        assert abs(value - float(row["value"])) <= float(row["tolerance"]) if used else np.isnan(value)


@pytest.mark.parametrize(
    ("columns", "role"),
    [("dept,x", "level"), ("x,Times", "time"), ("dept,depth", ""), ("water_depth,tide", "")],
)
def test_that_a_misspelt_depth_or_time_is_not_ignored_in_silence(tmp_path, columns, role):
    obs = write_table(tmp_path, f"variable,lon,lat,error,{columns}", "t,15,5,1,0,0")
    warnings = simulate(tmp_path / "o.csv", write_truth(tmp_path / "truth.nc"), obs).heard.warnings
    assert [f"is not read, so the rows have no {role}" in text for text in warnings] == [True] * bool(role)
