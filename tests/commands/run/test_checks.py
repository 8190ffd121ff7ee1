import pytest

from parsmenkf.errors import InputError
from parsmenkf.parallel.team import Team
from tests.support.cycling import MODELS, edit, run, write_linear_job
from tests.support.files import on_root, write_nc

COMMAND, RAN = MODELS["program"], "(here / 'ran').touch()"


def model(lines):
    return "job.toml", COMMAND, f"{COMMAND}\n{lines}"


def instead(line):
    return "job.toml", COMMAND, line


MISTAKES = [
    ("job.toml", 'step = "1d"', "", "needs a line such as step"),
    ("job.toml", "cycles = 3", "", "needs a line such as cycles"),
    ("job.toml", "start = 2024-01-01T00:00:00Z", "", "needs start"),
    ("job.toml", "2024-01-01T00:00:00Z", '"2024-02-30"', "not a date"),
    ("job.toml", 'files = "init/mem*/state.nc"', "", "needs the initial members"),
    ("job.toml", '[[observations]]\nfiles = "obs.csv"', "", "needs observations"),
    ("job.toml", "obs.csv", "osb.csv", "osb.csv does not exist"),
    ("job.toml", "cycles = 3", 'cycles = 3\ntruth = "none.nc"', "none.nc cannot be read"),
    ("job.toml", "cycles = 3", 'cycles = 3\ntruth = "init/mem001/state.nc"', "no record at 2024-01-02"),
    ("job.toml", "{cycle}", "{cylce}", "no placeholder {cylce} here. Did you mean 'cycle'"),
    ("job.toml", "{cycle}", "{cycle:%Y}", "cannot be filled"),
    ("obs.csv", "x,0,2024-01-04", "y,0,2024-01-04", "line 6: the ensemble has no variable 'y'"),
    (*instead(""), "needs one of command"),
    (*instead('command = "model {input}"'), "must be a list of words"),
    (*instead('command = ["./other"]'), "no program .*/other"),
    (*instead('command = ["no-such-program"]'), "no program no-such-program"),
    (*instead('command = ["{python}", "model.py"]'), "no script model.py"),
    (*instead('command = ["{job_dir}/model.py"]'), "not executable"),
    (*instead('python = "model.py"'), "model.py:forecast"),
    (*instead('python = "other.py:forecast"'), "other.py does not exist"),
    (*instead('python = "sound.py:forcast"'), "Did you mean 'forecast'"),
    (*instead('python = "sound.py:short"'), "must take the arguments"),
    (*instead('python = "model.py:main"'), "raised IndexError|raised ValueError"),
    (*instead('python = "sound.py:forecast"\ninput = "a.nc"'), "does nothing for a Python function"),
    (*model('python = "model.py:main"'), "not both"),
    (*model("retrys = 1"), "Did you mean 'retries'"),
    (*model("keep = 1"), "top of the file"),
    (*model("retries = -1"), "at least 0"),
    (*model("timeout = 20"), "time with units"),
    (*model("min_members = 6"), "has 5 members"),
    (*model('output = "../a.nc"'), "inside the member's folder"),
    (*model('output = "{job_dir}/a.nc"'), "inside the member's folder"),
    (*model('templates = ["none.in"]'), "none.in cannot be read"),
    (*model('templates = ["bad.in"]'), "bad.in, line 2: there is no placeholder"),
    (*model('templates = ["wind1.nc"]'), "is binary"),
    (*model('links = ["wind{cycle}.nc"]'), "wind3.nc does not exist, and cycle 3 needs it"),
    (*model('links = ["wind{member}.nc"]'), "wind3.nc does not exist"),
    (*model('links = { "output.nc" = "wind1.nc" }'), "claimed twice"),
    (*model('links = ["init"]\noutput = "init/a.nc"'), "claimed twice"),
]


def refuse(team, folder, name, old, new, message):
    def write():
        job = write_linear_job(folder, fault=RAN)
        edit(folder / name, old, new)
        (folder / "sound.py").write_text("def forecast(a, b, c, d): pass\ndef short(a): pass")
        (folder / "bad.in").write_text("first\n{mebmer}\n")
        for number in (1, 2):
            (folder / f"wind{number}.nc").write_bytes(b"\0")
        return job

    with pytest.raises(InputError, match=message):
        run(on_root(team, write), team)
    assert not (folder / "ran").exists()
    assert not (folder / "out" / "history.h5").exists()


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: mistake[-1])
def test_that_a_mistake_is_refused_before_the_first_forecast(tmp_path, mistake):
    refuse(Team(), tmp_path, *mistake)


@pytest.mark.parametrize("mistake", MISTAKES[2::6], ids=lambda mistake: mistake[-1])
def test_that_every_rank_hears_of_a_mistake(team, mpi_tmp_path, mistake):
    refuse(team, mpi_tmp_path, *mistake)


def test_that_a_bad_initial_member_costs_no_earlier_result(tmp_path):
    job = write_linear_job(tmp_path, cycles=1)
    earlier = run(job)
    before = earlier.fingerprint()
    write_nc(tmp_path / "init" / "mem004" / "state.nc", {"x": ("i", [1.0, 2.0])})
    with pytest.raises(InputError, match="mem004"):
        run(job, overwrite=True)
    assert earlier.fingerprint() == before


def test_that_a_job_cannot_start_from_the_results_that_it_would_replace(tmp_path):
    job = write_linear_job(tmp_path, cycles=1)
    run(job)
    edit(job, "init/", "out/members/")
    with pytest.raises(InputError, match="inputs are never modified"):
        run(job, overwrite=True)
