import csv
import json
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from parsmenkf.cli.arguments import parse
from parsmenkf.commands.scaling import study as studies
from parsmenkf.commands.scaling.measure import timed_run
from parsmenkf.errors import InputError, RunError
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.report.build import write_report
from parsmenkf.settings.study import Study
from tests.support.launch import mpirun

SMALL = "--state 900 --observations 300 --members 2 --repeats 1"
LAUNCHER = f"{shlex.quote(mpirun(1)[0])} -n {{ranks}}"
RATES = {"flops": 3e10, "passes": 2e9, "draws": 1e8, "latency": 2e-6, "bandwidth": 1e10}


def scaling(words):
    return studies.run_study(parse(["scaling", *shlex.split(words)])[1], Listener())


def table(folder, name="scaling.csv"):
    with (Path(folder) / name).open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def seconds(monkeypatch, tmp_path):
    """Stands in for the launcher: a run on P ranks takes seconds[P], or fails if that is absent."""
    times = {1: 8.0, 2: 5.0, 4: 4.0}

    def launch(study, layout, ranks, folder):
        if ranks not in times:
            raise RunError(f"No run on {ranks}.")
        run = timed_run(Team(), study, layout)
        run["fingerprint"][0] += times.get("wrong") == ranks
        timing = {"seconds": times[ranks], "repeats": [times[ranks]], "rates": RATES if ranks > 1 else None}
        return run | timing | {"ranks": ranks, "oversubscribed": False}

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "launch", launch)
    return times


@pytest.mark.long
def test_that_a_study_runs_through_the_launcher_and_marks_what_means_little(cli, tmp_path):
    words = [*SMALL.split(), "--ranks", "1,3", "--threads", os.cpu_count(), "--launcher", LAUNCHER]
    done = cli("scaling", *words, "--mode", "weak", "--layout", "rows", "--out", "out")

    assert (done.returncode, done.stderr) == (0, "")
    one, three = table(tmp_path / "out")
    assert (one["state"], three["state"], three["observations"]) == ("900", "2700", "900")
    assert (three["idle_ranks"], three["note"]) == ("1", "more ranks than cores; idle ranks")
    assert (one["bytes_sent"], three["bytes_sent"]) == ("0", three["predicted_bytes_sent"])
    assert float(three["difference"]) < 1e-12
    assert (tmp_path / "out/figures/scaling.png").exists()
    assert not (tmp_path / "out/prediction.csv").exists()
    assert "A prediction needs a run on 2 ranks" in done.stdout
    assert re.search(
        r"Processor: \w.*\. MPI: \w.* \d.*\. BLAS: \w", (tmp_path / "out/report.html").read_text()
    )


@pytest.mark.parametrize(
    "flags",
    [
        {"state": 5000, "observations": 700, "members": 6},
        {"state": 400, "observations": 90, "members": 6, "mode": "weak"},
        {"twin": "lorenz96", "members": 6, "cycles": 3},
        {"twin": "lorenz96", "members": 6, "cycles": 2, "mode": "weak"},
    ],
)
def test_that_a_run_on_the_ranks_has_the_result_of_one_process(team, flags):
    study = Study.from_flags(flags | {"repeats": 1})
    alone, run = timed_run(Team(), study, "columns"), timed_run(team, study, "rows")

    assert run["fingerprint"] == pytest.approx(alone["fingerprint"], rel=1e-10)
    grown = "members" if "twin" in flags else "observations"
    assert run[grown] == flags[grown] * (team.size if "mode" in flags else 1)
    assert (run["phases"]["forecast"] > 0) == ("twin" in flags)
    assert (run["bytes_sent"] > 0) == (team.size > 1)


def test_that_the_fingerprint_tells_one_filter_from_another():
    studies = [Study.from_flags({"state": 900, "observations": 90, "filter": f}) for f in ("etkf", "denkf")]
    first, second = (timed_run(Team(), study, "columns")["fingerprint"] for study in studies)

    assert first != pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize(
    ("mode", "speedups", "efficiencies"),
    [("strong", [1, 1.6, 2], [1, 0.8, 0.5]), ("weak", [1, 3.2, 8], [1, 1.6, 2])],
)
def test_that_speed_up_and_efficiency_follow_their_definitions(seconds, mode, speedups, efficiencies):
    folder, faults = scaling(f"{SMALL} --ranks 4,1,2 --layout rows --mode {mode}")

    assert (faults, folder.parent) == ([], Path("runs"))
    assert [float(row["speedup"]) for row in table(folder)] == speedups
    assert [float(row["efficiency"]) for row in table(folder)] == efficiencies


@pytest.mark.long
def test_that_separate_jobs_merge_into_the_study_that_one_job_makes(seconds):
    for ranks in ("1", "2", "4", "1,2,4"):
        scaling(f"{SMALL} --ranks {ranks} --out {'whole' if ',' in ranks else f'study/jobs/{ranks}'}")
    Path("study/jobs/8").mkdir()  # a job that has not finished

    folder, _ = scaling("--merge 'study/jobs/*' --out study")

    keys = ("layout", "ranks", "seconds", "speedup", "efficiency")
    merged, whole = ([[row[key] for key in keys] for row in table(name)] for name in (folder, "whole"))
    assert merged == whole
    assert table(folder, "prediction.csv") == table("whole", "prediction.csv")
    page = write_report(folder)[1]
    assert page.sections[-1].caption.startswith("Prediction, not a measurement: ")


def test_that_merging_refuses_another_problem_and_its_own_input_as_output(seconds):
    scaling(f"{SMALL} --ranks 1 --out a")
    scaling(f"{SMALL} --ranks 2 --out b --members 3")

    with pytest.raises(InputError, match="b has members 3, but a has members 2"):
        scaling("--merge a b")
    with pytest.raises(InputError, match="inputs are never modified"):
        scaling("--merge a --out a --overwrite")
    Path("b/summary.json").write_text('{"format": 1, "command": "scaling"}')
    with pytest.raises(InputError, match="is damaged"):
        scaling("--merge a b")


def test_that_a_failed_or_wrong_run_is_a_fault_and_costs_no_other(seconds):
    seconds["wrong"] = 4
    folder, faults = scaling(f"{SMALL} --ranks 1,3,4 --layout rows")

    assert [(row["ranks"], "disagrees" in row["note"]) for row in table(folder)] == [
        ("1", False),
        ("4", True),
    ]
    assert faults[0] == "No run on 3."
    assert "rows on 4 ranks differs" in faults[1]


def test_that_earlier_results_survive_a_refusal_and_a_failed_first_run(seconds):
    scaling(f"{SMALL} --ranks 1 --out out")
    before = Path("out/summary.json").read_text()

    with pytest.raises(InputError, match="already holds"):
        scaling(f"{SMALL} --ranks 2 --out out")
    with pytest.raises(RunError):
        scaling(f"{SMALL} --ranks 3 --out out --overwrite")
    assert Path("out/summary.json").read_text() == before


def test_that_the_launcher_gets_words_and_no_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "import json, sys; json.dump(sys.argv[1:5], open('words', 'w')); sys.exit('no nodes')"
    launcher = shlex.join([sys.executable, "-c", script]) + " -n={ranks} '$HOME x' ; *"

    with pytest.raises(RunError, match=r"status 1\).*\n  \| no nodes"):
        scaling(f"--ranks 5 --launcher {shlex.quote(launcher)}")
    assert json.loads(Path("words").read_text()) == ["-n=5", "$HOME x", ";", "*"]


def test_that_a_run_is_ended_at_its_timeout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    launcher = shlex.join(["sh", "-c", "echo $$ > pid; exec sleep 600", "{ranks}"])

    with pytest.raises(RunError, match="was ended after 1 s"):
        scaling(f"--ranks 2 --timeout 1s --launcher {shlex.quote(launcher)}")
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)


@pytest.mark.long
def test_that_a_launcher_that_starts_too_few_ranks_is_refused(cli):
    done = cli("scaling", *SMALL.split(), "--ranks", 4, "--launcher", "env UNUSED={ranks}")

    assert done.returncode == 2
    assert "The launcher started 1 of 4 ranks" in done.stderr


def test_that_scaling_under_a_launcher_is_refused_once(cli):
    done = cli("scaling", ranks=2)

    assert (done.returncode, done.stderr.count("scaling starts its own runs")) == (2, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--ranks 0,2", "positive whole numbers"),
        ("--layout row", "Did you mean 'rows'"),
        ("--launcher srun", "with {ranks} in it"),
        ("--launcher '\"srun -n {ranks}'", "closed quotes"),
        ("--launcher 'absent-program {ranks}'", "not a program on the PATH"),
        ("--cycles 3", "--cycles does nothing without --twin"),
        ("--twin demo --state 9", "--state does nothing with --twin"),
        ("--merge a --ranks 2", "--ranks does nothing with --merge"),
        ("--merge absent", "names no folder"),
        ("--filter letkf", "needs radius"),
        ("--filter letkf --radius 3 --layout rows", "layout does nothing"),
        ("--draws ensemble --layout columns", "works only with"),
    ],
)
def test_that_bad_settings_are_refused_before_any_run(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)

    with pytest.raises(InputError) as refusal:
        scaling(words)
    assert message in str(refusal.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "rows", "said"),
    [
        (f"{SMALL} --filter letkf --radius 3 --mode weak", 13, "the efficiency stays at 50% or more up to"),
        ("--twin lorenz96 --members 6 --cycles 2", 26, "forecasts gain nothing from more than 6 ranks"),
        ("--twin lorenz96 --members 6 --cycles 2 --mode weak", 0, "There is no prediction for"),
    ],
)
def test_that_local_filters_and_strong_twins_have_a_prediction(seconds, words, rows, said):
    folder, _ = scaling(f"{words} --ranks 1,2 --repeats 1")

    prediction = json.loads((folder / "summary.json").read_text())["prediction"]
    assert (len(prediction["rows"]), said in prediction["text"][0]) == (rows, True)
    cycles = 2 if "--twin" in words else 1
    assert float(table(folder)[0]["core_hours_per_cycle"]) == pytest.approx(8 / 3600 / cycles, rel=1e-5)
    for row in prediction["rows"]:
        assert 0 < row["predicted_seconds"] < 1e4
