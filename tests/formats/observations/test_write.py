import csv
import io

import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.observations.set import Labels
from tests.support.observations import columns, obs_seq_text, read, save

AWKWARD = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=1", "a,b", 'say "hi"', "a;=1", "#5", "% é", "007", "'tis"]


def written(table, **extra):
    stream = io.StringIO()
    write_observations(stream, table, extra)
    return list(csv.DictReader(io.StringIO(stream.getvalue())))


def labelled(folder, texts):
    table = read(
        save(folder, "variable,x,value,error\n" + "".join(f"t,{n},-1,1\n" for n in range(len(texts))))
    )
    table.variable = table.id = Labels.of(texts)
    return table


def test_that_text_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    texts = [*AWKWARD, "\t=1", " =1", "\r=1", "a\n=1"]
    rows = written(labelled(tmp_path, texts))
    assert len(rows) == len(texts)
    assert not [row["id"] for row in rows if row["id"].lstrip()[0] in "=+-@"]
    assert {row["value"] for row in rows} == {"-1.0"}


def test_that_every_number_is_spelt_so_that_it_reads_back_exactly(tmp_path):
    numbers = np.array(
        [0.1, -0.0, 1e-5, 1 / 3, 5e-324, 1.7976931348623157e308, 1e22, np.inf, -np.inf, np.nan]
    )
    rows = written(labelled(tmp_path, ["t"] * len(numbers)), a=numbers, b=numbers[::-1])
    assert [repr(float(row["a"] or "nan")) for row in rows] == list(map(repr, numbers.tolist()))
    assert [row["b"] for row in rows] == [row["a"] for row in rows[::-1]]
    assert rows[-1]["a"] == ""


def test_that_awkward_text_reads_back(tmp_path):
    write_observations(tmp_path / "out.csv", labelled(tmp_path, AWKWARD))
    again = read(tmp_path / "out.csv")
    assert again.variable.tolist() == again.id.tolist() == AWKWARD


@pytest.mark.parametrize(
    "name", ["dart/obs_seq/cam_se.obs_seq.out", "dart/obs_seq/modis.obs_seq.out", "ioda/*v2.nc4", "*/obs.csv"]
)
def test_that_the_output_reads_back_to_the_same_table(shared_data, tmp_path, name):
    table = read(shared_data / name, drop_bad_errors=True)
    write_observations(tmp_path / "out.csv", table, {"prior_mean": table.value + 1})
    assert columns(read(tmp_path / "out.csv")) == columns(table)


@pytest.mark.parametrize(
    ("calendar", "time"),
    [
        ("360_day", "0005-02-30T23:59:59.25Z"),
        ("standard", "1500-02-29T00:00:01Z"),
        ("noleap", "0000-01-01T00:00:00Z"),
    ],
)
def test_that_times_are_written_as_they_were_read(tmp_path, calendar, time):
    table = read(save(tmp_path, f"variable,value,error,time\nt,1,1,{time}\nt,2,1,\n"), calendar=calendar)
    assert [row["time"] for row in written(table)] == [time, ""]


def test_that_extra_columns_come_before_the_status_and_a_jobs_verdicts_are_not_read_back(tmp_path):
    table = labelled(tmp_path, ["a", "b", "c"])
    table.reject([0], "quality")
    table.reject(np.array([True, True, False]), "on land")
    rows = written(table, prior_mean=np.array([np.nan, np.nan, 0.1]))
    assert list(rows[0])[-2:] == ["prior_mean", "status"]
    assert [(row["prior_mean"], row["status"]) for row in rows] == [
        ("", "quality"),
        ("", "on land"),
        ("0.1", "used"),
    ]
    write_observations(tmp_path / "out.csv", table)
    assert read(tmp_path / "out.csv").status.tolist() == ["quality", "used", "used"]


def test_that_a_failed_write_leaves_no_file(tmp_path):
    table = labelled(tmp_path, ["a", "b"])
    with pytest.raises(ValueError, match="shorter"):
        write_observations(tmp_path / "out.csv", table, {"prior_mean": np.zeros(1)})
    assert [path.name for path in tmp_path.iterdir()] == ["obs.csv"]


def test_that_the_type_is_written_but_not_read_and_the_datum_reads_back(tmp_path):
    text = obs_seq_text([(1.0, 2.0, 30.0, 280.0, 1.0), (1.0, 2.0, 5e4, 250.0, 1.0)])
    table = read(save(tmp_path, text.replace("30.0 2", "30.0 3")))
    table.type = Labels.constant("sondes", 2)
    assert list(written(table)[0])[:2] == ["variable", "type"]
    write_observations(tmp_path / "out.csv", table)
    again = read(tmp_path / "out.csv")
    assert (again.datum.tolist(), again.level_kind.tolist()) == (["sea level", ""], ["height", "pressure"])
    assert (again.variable[0], again.type[0]) == ("RADIOSONDE_TEMPERATURE", "")


def test_that_another_kind_of_datum_is_passed_over_unless_the_job_file_names_it(tmp_path):
    path = save(tmp_path, "variable,value,error,height,Datum\nt,1,1,5,31.01.2024\n")
    assert read(path).datum.tolist() == [""]
    with pytest.raises(InputError, match="line 2: the datum is '31"):
        read(path, columns={"datum": "Datum"})
