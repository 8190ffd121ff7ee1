"""A study of the user's own job. Its runs are made in this process."""

import json
import re
from pathlib import Path

import pytest

from parsmenkf.commands.scaling import job as jobs
from parsmenkf.commands.scaling import study as studies
from parsmenkf.commands.scaling.measure import timed_run
from parsmenkf.errors import InputError
from parsmenkf.parallel.team import Team
from parsmenkf.report.build import write_report
from parsmenkf.settings.study import Study
from tests.commands.scaling.test_study import RATES, scaling, table
from tests.support.cycling import MEMBERS, OBSERVED, SIZE, edit, write_linear_job
from tests.support.files import N_MEMBERS, on_root, plain_members, write_job, write_obs

MACHINE = {"processor": "Abacus", "mpi": "Pigeon 2", "blas": "Slide rule"}


@pytest.fixture(autouse=True)
def in_process(monkeypatch, tmp_path):
    def launch(study, layout, ranks, folder):
        run = timed_run(Team(), study, layout, folder / "scratch")
        return run | {
            "ranks": ranks,
            "cores": ranks,
            "rates": RATES if ranks > 1 else None,
            "machine": MACHINE,
        }

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "launch", launch)


def analysis_job(folder, top=""):
    plain_members(folder)
    write_obs(folder, [(20, 0, 0.5), (35, 5, -1), (41, 12, 2)])
    return write_job(folder, f'{top}\nensemble = "prior/*.nc"\nobs = "obs.csv"\n')


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_that_an_analysis_is_timed_by_phase_and_its_own_files_are_left_alone():
    analysis_job(Path("job"), 'out = "mine"\noverwrite = true\nlayout = "rows"')
    Path("job/mine").mkdir()
    Path("job/mine/summary.json").write_text("my own")
    before = contents("job")

    folder, faults = scaling("--job job/job.toml --ranks 1,2 --repeats 1")

    assert (faults, contents("job")) == ([], before)  # with no seed in the job, the runs still agree
    assert sorted(path.name for path in folder.iterdir()) == ["prediction.csv", "scaling.csv", "summary.json"]
    row = table(folder)[1]
    assert [row[key] for key in ("layout", "state", "observations", "members")] == [*["rows", "20", "3", "4"]]
    phases = {key: float(row[key]) for key in row if re.fullmatch("seconds_(?!min|max).*", key)}
    assert sum(phases.values()) == pytest.approx(float(row["seconds"]), rel=0.05)
    for phase in ("read", "analysis", "write"):
        assert sum(seconds for key, seconds in phases.items() if key.startswith(f"seconds_{phase}")) > 0
    assert float(row["core_hours_per_cycle"]) == pytest.approx(2 * float(row["seconds"]) / 3600, rel=1e-4)
    page = write_report(folder)[1]
    assert "Processor: Abacus. MPI: Pigeon 2. BLAS: Slide rule." in page.subtitle
    assert page.sections[-1].caption.startswith("Prediction, not a measurement: ")


@pytest.mark.long
def test_that_a_run_is_timed_for_the_cycles_asked_without_the_first():
    fault = "open(here / 'calls', 'a').write(f'{cycle} ' * (member == 1))"
    top = 'out = "mine"\nresume = true\nwalltime = "1s"'
    write_linear_job(Path("job"), cycles=300, top=top, fault=fault)

    folder, _ = scaling("--job job/job.toml --ranks 1 --cycles 2")

    assert Path("job/calls").read_text().split() == ["1", "1", "2", "3"]  # the warm-up, and the timed pass
    assert not Path("job/mine").exists()
    (row,) = table(folder)
    assert [int(row[key]) for key in ("state", "observations", "members")] == [SIZE, len(OBSERVED), MEMBERS]
    assert 0 < float(row["seconds_forecast"]) < float(row["seconds"])
    assert "The job's 300 cycles would take" in json.loads((folder / "summary.json").read_text())["cost"]


@pytest.mark.long
def test_that_the_warm_up_reaches_observations_and_that_cycles_without_any_are_refused(monkeypatch):
    write_linear_job(Path("job"), cycles=3, skipped=(1, 2))
    passes, run = [], jobs.run_cycling
    monkeypatch.setattr(jobs, "run_cycling", lambda *given: (passes.append(given[2]["cycles"]), run(*given)))

    with pytest.raises(InputError, match="used no observation in the cycles that were timed"):
        scaling("--job job/job.toml --ranks 1 --cycles 1")
    assert passes == [1, 2, 2]


@pytest.mark.long
def test_that_a_model_which_does_not_repeat_itself_is_no_fault():
    write_linear_job(Path("job"), cycles=1, fault="x[0] += os.urandom(1)[0] / 100")

    folder, faults = scaling("--job job/job.toml --ranks 1,2")

    assert (faults, [row["note"] for row in table(folder)]) == ([], ["", "other forecasts"])


def test_that_only_studies_of_one_job_file_merge():
    job = analysis_job(Path("job"))
    for ranks in (1, 2):
        scaling(f"--job {job} --ranks {ranks} --repeats 1 --out {ranks}")
    edit(job, "obs =", "inflation = 1.1\nobs =")
    scaling(f"--job {job} --ranks 4 --repeats 1 --out 4")

    assert len(table(scaling("--merge 1 2")[0], "prediction.csv")) == 13
    with pytest.raises(InputError, match="did not time the same job file"):
        scaling("--merge 1 4")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *((f"--{flag}", "does nothing with --job") for flag in ("state 9", "members 9", "observations 9")),
        *((f"--{flag}", "does nothing with --job") for flag in ("twin demo", "filter etkf", "radius 1")),
        ("--draws ensemble", "--draws does nothing with --job"),
        ("--mode weak", "--mode weak does nothing with --job"),
        ("--merge a", "--job does nothing with --merge"),
        ("--cycles 2", "has no [model]"),
        ("--layout rows", "layout does nothing for the filter letkf"),
        ("--out job/mine --overwrite", "the job's own output folder"),
        ("--out job --overwrite", "inputs are never modified"),
        ("--job absent.toml", "cannot be read"),
    ],
)
def test_that_idle_flags_and_a_threat_to_the_job_s_files_are_refused(words, message):
    job = analysis_job(Path("job"), 'filter = "letkf"\nradius = 900\nout = "mine"')
    Path("job/prior").rename("job/members")
    edit(job, "prior/", "members/")
    before = contents(".")

    with pytest.raises(InputError, match=re.escape(message)):
        scaling(f"--job {job} {words}")
    assert contents(".") == before


def test_that_a_job_on_the_ranks_has_the_result_of_one_process(team, tmp_path):
    job = on_root(team, lambda: analysis_job(tmp_path))
    flags = {"job": str(job), "repeats": 1}
    study = jobs.with_job(Study.from_flags(flags), flags)[0]

    alone = on_root(team, lambda: timed_run(Team(), study, "columns", job.parent / "alone"))
    run = timed_run(team, study, "rows", job.parent / "ranks")

    assert run["fingerprint"] == pytest.approx(alone["fingerprint"], rel=1e-10)
    assert (run["members"], run["bytes_sent"] > 0) == (N_MEMBERS, team.size > 1)
    assert 0 < min(run["fingerprint"]) < 0.99  # the analysis took some spread away


def test_that_an_input_with_the_name_of_a_table_is_kept():
    job = analysis_job(Path("job"))
    Path("job/obs.csv").rename("job/prediction.csv")
    edit(job, "obs.csv", "prediction.csv")

    with pytest.raises(InputError, match="inputs are never modified"):
        scaling(f"--job {job} --out job --overwrite")
