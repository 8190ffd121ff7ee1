import csv

import pytest

from benchmarks.paper import KEY, label, published_rows
from parsmenkf.commands.twin.experiments import EXPERIMENTS
from tests.support.launch import ROOT, run_python

SCRIPT = ROOT / "benchmarks/paper.py"
ROW = ["qg33", "--members", 20, "--observed", 0.5]


def test_that_every_published_row_has_a_preset():
    rows = published_rows()

    assert len(rows) == 18 + 81
    assert {row["preset"] for row in rows} == set(EXPERIMENTS) - {"demo", "lorenz96"}


def test_that_a_row_keeps_its_name_when_a_spreadsheet_respells_its_numbers():
    ours = dict(zip(KEY, ["lorenz96-500", 200, 1.0, "", "svd", 0, 1], strict=True))

    assert label(ours) == label(ours | {"members": "200.0", "observed": " 1"}) != label(ours | {"seed": 1})


@pytest.mark.long
def test_that_a_rerun_adds_only_the_missing_rows_and_they_match_the_paper(tmp_path):
    def run(*words):
        done = run_python(SCRIPT, *ROW, "--solver", "sherman-morrison", *words, ranks=2, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("1.713485e-04") == 1
        return list(csv.DictReader((tmp_path / "runs/paper.csv").read_text().splitlines()))

    (first,) = run("--initial-std", 2.5)
    same, tripled = run("--initial-std", 2.5, 7.5)

    assert same == first  # its times too
    assert 1 / 1.5 < float(first["rmse_analysis"]) / 1.71348538e-4 < 1.5
    assert float(tripled["rmse_analysis"]) == pytest.approx(3 * float(first["rmse_analysis"]), rel=0.02)
    # The free run is as near to this table as we are, so only the gain over it shows that the filter ran.
    assert float(first["rmse_analysis"]) < 0.97 * float(first["rmse_free"])
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["paper.csv"]


def test_that_a_lorenz96_row_which_no_free_run_could_reach_matches_the_paper(tmp_path):
    words = ["lorenz96-500", "--members", 350, "--solver", "sherman-morrison"]

    done = run_python(SCRIPT, *words, cwd=tmp_path)

    assert done.returncode == 0, done.stderr
    (row,) = csv.DictReader((tmp_path / "runs/paper.csv").read_text().splitlines())
    assert float(row["rmse_analysis"]) == pytest.approx(1.24e-3, rel=0.15)
    assert float(row["rmse_free"]) > 10 * 1.24e-3


def test_that_a_row_that_was_never_published_and_a_foreign_csv_are_refused(tmp_path):
    (tmp_path / "mine.csv").write_text("a,b\n1,2\n")
    unknown = run_python(SCRIPT, "qg33", "--members", 21, cwd=tmp_path)
    foreign = run_python(SCRIPT, *ROW, "--csv", "mine.csv", cwd=tmp_path)

    assert (unknown.returncode, foreign.returncode) == (2, 2)
    assert "They have: 20, 60, 100" in unknown.stderr
    assert (tmp_path / "mine.csv").read_text() == "a,b\n1,2\n"
