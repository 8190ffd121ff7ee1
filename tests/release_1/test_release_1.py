"""What release 1 wrote still opens, and its seeds still give its numbers. See stored/README.md."""

import csv
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from parsmenkf.formats.history import read_history
from parsmenkf.formats.summary import read_summary
from tests.support.cycling import run
from tests.support.files import Result, analyze, on_root, read_nc
from tests.support.twins import twin

STORED = Path(__file__).with_name("stored")
STATISTICS = ("temp_mean", "temp_spread", "temp_increment")


def copied(folder):
    return Path(shutil.copytree(STORED, folder / "copy"))


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_close(found, wanted, tolerance, name=""):
    """Later releases may add entries to a dict, but not drop or change one."""
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert_close(found[key], value, tolerance, f"{name}/{key}")
    elif isinstance(wanted, float | np.ndarray):
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance, err_msg=name)
    else:
        assert found == wanted, name


def summary_numbers(folder):
    varying = ("format", "version", "ranks", "settings", "seconds", "peak_rss_mb")
    return {name: value for name, value in read_summary(folder).items() if name not in varying}


def history_numbers(folder):
    history = read_history(folder)
    series = {name: values for name, values in history.series.items() if not name.startswith("seconds")}
    fields = history.snapshots.fields if history.snapshots else {}
    return series | {f"snapshots of {name}": np.array(values) for name, values in fields.items()}


def file_numbers(folder):
    members = {path.name: read_nc(path, "temp") for path in (folder / "members").glob("*.nc")}
    assert len(members) == 6
    return members | {name: Result(folder).statistic(name) for name in STATISTICS}


def test_that_every_seeded_call_gives_its_stored_ensemble(comm):
    stored = dict(np.load(STORED / "analyses.npz"))

    results = runpy.run_path(str(STORED / "analyses.py"))["analyses"](stored, comm)

    assert results.keys() == stored.keys() - {"prior", "values", "variances", "observed"}
    for name, ensemble in results.items():
        own = np.array_split(stored[name], comm.size, axis=1)[comm.rank]
        np.testing.assert_allclose(ensemble, own, rtol=0, atol=1e-10, err_msg=name)


def test_that_the_seeded_file_analysis_gives_its_stored_members_and_table(team, tmp_path):
    folder = on_root(team, lambda: copied(tmp_path))
    inputs = {"ensemble": str(folder / "job/init/mem*.nc"), "obs": str(folder / "job/obs.csv")}

    out = analyze(folder, team, **inputs, time="2024-01-01", window="5d", filter="lenkf", radius=400, seed=5)

    assert_close(file_numbers(out.folder), file_numbers(STORED / "analyze"), 1e-10)
    assert_close(summary_numbers(out.folder), summary_numbers(STORED / "analyze"), 1e-10)
    found, wanted = (rows_of(place / "observations.csv") for place in (out.folder, STORED / "analyze"))
    for name in wanted[0]:
        if name in ("variable", "time", "status"):
            assert [row[name] for row in found] == [row[name] for row in wanted]
        else:
            assert_close(out.column(name), Result(STORED / "analyze").column(name), 1e-10, name)


def test_that_the_stopped_twin_resumes_to_its_stored_end(team, tmp_path):
    folder = on_root(team, lambda: copied(tmp_path)) / "twin"

    twin(folder, "lorenz96", team, inflation="adaptive", seed=3, cycles=20, resume=True)

    for numbers in (history_numbers, summary_numbers):
        assert_close(numbers(folder), numbers(STORED / "finished/twin"), 1e-8)
    assert_began_as(folder, STORED / "twin")


def test_that_the_stopped_run_resumes_to_its_stored_end(team, tmp_path):
    folder = on_root(team, lambda: copied(tmp_path))

    run(folder / "job/job.toml", team, out=folder / "run", filter="enkf", resume=True)

    for numbers in (history_numbers, summary_numbers, file_numbers):
        assert_close(numbers(folder / "run"), numbers(STORED / "finished/run"), 1e-8)
    assert_began_as(folder / "run", STORED / "run")


def assert_began_as(folder, stopped):
    """A job that started afresh would give the same numbers, but not the same times."""
    before = read_history(stopped).series["seconds_forecast"]
    assert read_history(folder).series["seconds_forecast"][: len(before)].tolist() == before.tolist()


@pytest.mark.parametrize("name", ["analyze", "twin", "run", "finished/twin", "finished/run"])
def test_that_a_stored_folder_gets_a_report_with_pictures(cli, tmp_path, name):
    folder = copied(tmp_path) / name

    done = cli("report", folder)

    assert (done.returncode, done.stderr) == (0, "")
    assert "<img" in (folder / "report.html").read_text()


@pytest.mark.long
def test_that_the_stored_scaling_study_merges_with_its_own_figures(cli, tmp_path):
    done = cli("scaling", "--merge", copied(tmp_path) / "scaling", "--out", "merged")

    assert done.returncode == 0, done.stderr
    found, wanted = rows_of(tmp_path / "merged/scaling.csv"), rows_of(STORED / "scaling/scaling.csv")
    for name in ("layout", "ranks", "members", "seconds", "bytes_sent", "peak_rss_mb", "speedup"):
        assert [row[name] for row in found] == [row[name] for row in wanted]
