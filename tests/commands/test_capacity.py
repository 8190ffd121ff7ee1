import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.commands.capacity import note_idle_ranks
from parsmenkf.commands.run.command import run_cycling
from parsmenkf.commands.twin.command import run_twin
from parsmenkf.commands.twin.experiments import EXPERIMENTS
from parsmenkf.listener import Listener
from parsmenkf.settings.job import Settings
from tests.support.cycling import MEMBERS, write_linear_job
from tests.support.files import on_root


class Notes(Listener):
    def __init__(self):
        self.notes = []

    def note(self, text):
        self.notes.append(text)


def said(members, ranks, free=0, **settings):
    note_idle_ranks(Settings(**settings), members, ranks, heard := Notes(), free)
    return heard.notes


@pytest.mark.parametrize(
    ("members", "ranks", "settings", "words"),
    [
        (20, 64, {}, ["leaves 44 ranks without any", "Use --layout rows", "start 20 ranks"]),
        (20, 21, {"filter": "etkf"}, ["leaves 1 rank without any"]),
        (20, 64, {"filter": "enkf-partial", "radius": 1}, ["Use --filter lenkf"]),
        (20, 4, {"solver": "svd"}, ["other 3 of this job", "--solver sherman-morrison gives"]),
        (20, 64, {"solver": "cholesky"}, ["--solver sherman-morrison --layout rows"]),
    ],
)
def test_that_ranks_which_the_solve_cannot_use_get_one_notice_with_the_remedy(
    members, ranks, settings, words
):
    (notice,) = said(members, ranks, **settings)

    assert [word for word in words if word not in notice] == []


@pytest.mark.parametrize(
    ("members", "ranks", "settings"),
    [
        (20, 20, {}),
        (20, 7, {}),
        (20, 21, {"free": 1}),
        (20, 1, {"solver": "cholesky"}),
        (20, 64, {"layout": "rows"}),
        (20, 64, {"filter": "letkf", "radius": 1}),
        (20, 64, {"dry_run": True}),
    ],
)
def test_that_a_sound_job_gets_no_notice(members, ranks, settings):
    assert said(members, ranks, **settings) == []


def test_that_the_demo_on_64_ranks_gets_no_notice():
    defaults = EXPERIMENTS["demo"].defaults
    note_idle_ranks(Settings(**defaults), defaults["members"], 64, heard := Notes())

    assert heard.notes == []


def test_that_each_command_gives_the_notice_once(team, tmp_path):
    job = on_root(team, lambda: write_linear_job(tmp_path, cycles=2))
    twin, run, analyze = Notes(), Notes(), Notes()

    run_twin(team, "lorenz96", {"members": MEMBERS, "cycles": 2, "out": str(job.parent / "twin")}, twin)
    run_cycling(team, job, {"out": str(job.parent / "run")}, run)
    run_analyze(team, job, {"out": str(job.parent / "analyze"), "window": 3e5}, analyze)

    counts = [sum("--layout rows" in note for note in heard.notes) for heard in (twin, run, analyze)]
    assert counts == [team.size > MEMBERS] * 3
