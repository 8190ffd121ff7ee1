import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from parsmenkf.commands.run.ensemble import FileMembers
from parsmenkf.errors import InputError, Stopped
from parsmenkf.parallel.team import Team
from tests.support import processes
from tests.support.cycling import Run, assert_kalman, edit, run, write_linear_job, write_model
from tests.support.files import on_root, read_nc, write_nc
from tests.support.processes import is_alive, kill_tree, wait_until

# Draws, a state that is carried, and a member that is lost: all that a checkpoint could forget.
RANDOM = {"filter": "enkf", "inflation": "adaptive", "model_noise": 0.1}
LOSING = {"fault": "assert (cycle, member) != (2, 4)", "model": "min_members = 4\nretries = 0"}
needs_proc = pytest.mark.skipif(not Path("/proc/self").exists(), reason="looks at processes through /proc")


def started(job, *words, ranks=1):
    return processes.started("run", job, *words, ranks=ranks, cwd=job.parent)


def saved_cycle(folder):
    return max((int(path.name) for path in folder.glob("checkpoints/[0-9]*")), default=0)


def wait_for_cycle(folder, cycle):
    wait_until(lambda: saved_cycle(folder) >= cycle)


@pytest.mark.long
def test_that_a_resumed_run_equals_the_uninterrupted_one_on_the_same_and_on_other_ranks(team, mpi_tmp_path):
    job = on_root(
        team, lambda: write_linear_job(mpi_tmp_path, cycles=20, top="checkpoint_every = 20", **LOSING)
    )
    whole = run(job, team, "whole", **RANDOM)
    run(job, team, "same", cycles=7, **RANDOM)
    on_root(team, lambda: shutil.copytree(mpi_tmp_path / "same", mpi_tmp_path / "other"))
    assert run(job, team, "same", resume=True, **RANDOM).fingerprint() == whole.fingerprint()
    on_root(team, lambda: run(job, Team(), "other", resume=True, cycles=13, **RANDOM))
    other = run(job, team, "other", resume=True, **RANDOM)
    np.testing.assert_allclose(other.ensemble, whole.ensemble, rtol=0, atol=1e-8)
    assert len(set(whole.series["inflation"])) > 2


@pytest.mark.long
def test_that_the_checkpoint_alone_restores_the_results_from_any_folder(tmp_path, monkeypatch):
    job = write_linear_job(tmp_path / "job", top='grid = "grid.nc"')
    write_nc(job.parent / "grid.nc", {"mask": ("i", np.array([1, 1, 1, 0], "i1"))})
    before = run(job).fingerprint()
    for name in ("members", "cycles"):
        shutil.rmtree(job.parent / "out" / name)
    (job.parent / "out" / "statistics.nc").unlink()
    monkeypatch.chdir(job.parent.rename(tmp_path / "moved"))
    assert run(Path("job.toml"), resume=True).fingerprint() == before


def test_that_a_job_which_died_before_its_first_cycle_resumes_from_the_beginning(tmp_path, monkeypatch):
    def die(self, quantity):
        (tmp_path / "out" / "cycles" / "000000").mkdir(parents=True)
        raise KeyboardInterrupt

    job = write_linear_job(tmp_path, cycles=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FileMembers, "start", die)
        run(job)
    assert_kalman(run(job, resume=True).ensemble, 1)


def test_that_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    job = write_linear_job(tmp_path, cycles=4)
    run(job, cycles=3, keep=1)
    os.truncate(tmp_path / "out" / "checkpoints" / "000003" / "members-00000.h5", 3000)
    result = run(job, resume=True)
    assert "damaged" in result.warnings[0]
    assert_kalman(result.ensemble, 4)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"1d"', '"12h"', "step was 86400"),
        ("2024-01-01T", "2024-01-02T", "start was"),
        ('"-S"', '"-u"', r"\[model\] command was"),
        ("mem*", "mem00[1-4]", r"\[ensemble\] files was \"5 members"),
        ('"obs.csv"', '"obs.csv"\noffset = 1', r"\[\[observations\]\] 1 offset was not set"),
    ],
)
@pytest.mark.long
def test_that_a_resume_which_would_change_the_past_is_refused_by_name(tmp_path, old, new, named):
    job = write_linear_job(tmp_path)
    run(job, cycles=1)
    edit(job, old, new)
    with pytest.raises(InputError, match=named):
        run(job, resume=True)


@needs_proc
@pytest.mark.parametrize("kind", ["program", "function"])
def test_that_a_signal_to_one_rank_cuts_long_forecasts_short_with_a_checkpoint(team, mpi_tmp_path, kind):
    last = team.allgather(os.getpid())[-1]
    fault = f"""if cycle == 3:
    (here / f"pid-{{os.getpid()}}").touch()
    member == 1 and os.kill({last}, signal.SIGUSR1)
    time.sleep(600)"""
    job = on_root(team, lambda: write_linear_job(mpi_tmp_path, kind, cycles=4, fault=fault))
    with pytest.raises(Stopped, match="Got SIGUSR1, and 2 of 4 cycles are done and saved"):
        run(job, team, checkpoint_every=10)
    assert {is_alive(path.name[4:]) for path in mpi_tmp_path.glob("pid-*")} == {False}
    on_root(team, lambda: write_model(mpi_tmp_path, kind, "assert cycle >= 3"))
    assert_kalman(run(job, team, resume=True).ensemble, 4)


@pytest.mark.long
def test_that_a_model_ended_by_the_stop_signal_is_not_dropped(tmp_path):
    fault = f"if (cycle, member) == (2, 5): os.kill({os.getpid()}, 15); os.kill(os.getpid(), 15)"
    job = write_linear_job(tmp_path, fault=fault, model="retries = 0\nmin_members = 2")
    with pytest.raises(Stopped, match="1 of 3 cycles"):
        run(job)
    write_model(tmp_path, "program")
    assert_kalman(run(job, resume=True).ensemble, 3)


@pytest.mark.long
def test_that_the_wall_time_ends_a_forecast_that_takes_longer_than_the_earlier_ones(tmp_path):
    job = write_linear_job(tmp_path, fault="time.sleep(600 * (cycle > 1))")
    with pytest.raises(Stopped, match="wall time is near, and 1 of 3"):
        run(job, walltime="3s")


@needs_proc
@pytest.mark.long
def test_that_a_killed_rank_takes_its_models_with_it(tmp_path):
    fault = """child = subprocess.Popen(["sleep", "600"], start_new_session=True)
(here / f"pids-{os.getpid()}-{child.pid}").touch()
time.sleep(600)"""
    with started(write_linear_job(tmp_path, fault=fault), "--out", "out") as process:
        wait_until(lambda: list(tmp_path.glob("pids-*")))
        process.kill()
        process.wait()  # or leaving the block would kill the guard too
    models = next(tmp_path.glob("pids-*")).name.split("-")[1:]
    wait_until(lambda: not any(map(is_alive, models)))


@needs_proc
@pytest.mark.long
def test_that_a_model_which_outlives_its_job_cannot_write_into_the_resumed_one(tmp_path):
    fault = "if cycle == 2: (here / 'stray').write_text(target); (here / 'ready').touch(); time.sleep(600)"
    job = write_linear_job(tmp_path, fault=fault)
    with started(job, "--out", "out", "--filter", "etkf"):
        wait_until((tmp_path / "ready").exists)
    stray = """stray = pathlib.Path((here / 'stray').read_text())
stray.parent.mkdir(parents=True, exist_ok=True)
if member > 1: stray.write_bytes(content)"""
    write_model(tmp_path, "program", stray)
    assert_kalman(run(job, resume=True).ensemble, 3)


@needs_proc
@pytest.mark.long
def test_that_kills_at_random_moments_lose_no_checkpoint_and_change_no_bit(tmp_path):
    """For the long version: PARSMENKF_KILLS=50 PARSMENKF_KILL_RANKS=2."""
    kills, ranks = (int(os.environ.get(f"PARSMENKF_{k}", n)) for k, n in (("KILLS", 3), ("KILL_RANKS", 1)))
    job, out = write_linear_job(tmp_path, **LOSING), tmp_path / "out"
    options = ["--inflation", "adaptive", "--model-noise", "0.1", "--resume", "--out"]

    def finished(name, cycles):
        with started(job, *options, name, "--cycles", str(cycles), ranks=ranks) as process:
            said = process.communicate(timeout=600)[0]
        assert process.returncode == 0, said
        return Run(tmp_path / name)

    draws, saved = np.random.default_rng(6), 0
    for kill in range(kills):
        with started(job, *options, "out", "--cycles", str(saved + 30), ranks=ranks) as process:
            said = process.stdout.readline()
            assert said.startswith(f"Resuming after cycle {saved}," if saved else "out holds no"), said
            if kill % 3 == 1:  # while it restores the checkpoint, or just after
                while not process.stdout.readline().startswith("Run "):
                    assert process.poll() is None
                time.sleep(draws.uniform(0, 0.05))
            else:  # anywhere in a cycle, whose length is that of the one before
                wait_for_cycle(out, saved + 1)
                began = time.monotonic()
                wait_for_cycle(out, saved + 2)
                time.sleep(draws.uniform(0, time.monotonic() - began))
            assert process.poll() is None
            saved = saved_cycle(out)
            kill_tree(process.pid)
        assert saved_cycle(out) >= saved
        saved = saved_cycle(out)
    print(f"{kills} kills in {saved} cycles")
    assert finished("out", saved + 2).fingerprint() == finished("whole", saved + 2).fingerprint()
    killed, whole = (sorted(tmp_path.glob(f"{name}/reanalysis/*/*")) for name in ("out", "whole"))
    assert len(killed) == 2 * (saved + 2)
    for one, other in zip(killed, whole, strict=True):
        name = "x_mean" if one.name == "statistics.nc" else "innovation"
        assert read_nc(one, name).tobytes() == read_nc(other, name).tobytes()
