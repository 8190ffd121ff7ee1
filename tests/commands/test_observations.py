import csv
import io

from tests.support.observations import obs_seq_text, save


def rows_of(result):
    assert result.returncode == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_that_files_and_a_job_are_printed_in_the_canonical_columns(cli, tmp_path):
    save(tmp_path, "Var;Longitude;Latitude;Obs;Variance\nt;1,5;2;280;4\nt;1;2;;4\n")
    save(tmp_path, "WTMP\n13.5\n", "job/buoy.txt")
    job = '[[observations]]\nfiles = "buoy.txt"\ncolumns.value = "WTMP"\nvariable = "sst"\nerror = 0.2\n'
    save(tmp_path, job + "lon = 3\nlat = 4\n", "job/job.toml")
    result = cli("observations", "*.csv", "--job", "job/job.toml")
    assert result.stdout.splitlines() == [
        "variable,lon,lat,value,error,status",
        "t,1.5,2.0,280.0,2.0,used",
        "t,1.0,2.0,,2.0,missing value",
        "sst,3.0,4.0,13.5,0.2,used",
    ]
    assert "missing value 1" in result.stderr


def test_that_a_bad_error_in_a_sequence_is_shown_and_in_a_table_is_refused(cli, tmp_path):
    save(tmp_path, obs_seq_text([(1.0, 2.0, 5e4, 280.0, 0.0)]), "obs_seq.out")
    shown = cli("observations", "obs_seq.out")
    assert [row["status"] for row in rows_of(shown)] == ["bad error"]
    assert "an analysis refuses the file" in shown.stderr
    save(tmp_path, "variable,x,value,error\nt,1,280,0\n")
    refused = cli("observations", "obs.csv")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "obs.csv, line 2: the error is 0" in refused.stderr


def test_that_text_is_printed_as_utf8_in_any_locale(cli, tmp_path):
    save(tmp_path, "variable,x,value,error,id\nt,1,2,3,Málaga\n")
    assert rows_of(cli("observations", "obs.csv", env={"PYTHONIOENCODING": "ascii"}))[0]["id"] == "Málaga"
