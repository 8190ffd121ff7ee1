import os
import random
import shlex
import shutil
import signal
import time
from types import SimpleNamespace

import pytest

from parsmenkf.cycling import checkpointing, stopping
from parsmenkf.cycling.loop import CycledEnsemble
from parsmenkf.errors import InputError, Stopped
from parsmenkf.formats.history import read_history
from tests.support.files import on_root
from tests.support.processes import started, wait_until
from tests.support.twins import Recorder, assert_same_results, twin

FLAGS = {"members": 30, "cycles": 30, "inflation": "adaptive", "model_noise": 0.01}
KILLS = int(os.environ.get("PARSMENKF_KILLS", "4"))  # the full test has 50


def signal_after(cycle, number=signal.SIGUSR1):
    return Recorder(lambda done: signal.raise_signal(number) if done == cycle else None)


def checkpoints(folder):
    return sorted(int(path.name) for path in (folder / "checkpoints").glob("[0-9]*"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("number", "cycle"), [(signal.SIGUSR1, 7), (signal.SIGTERM, 0)])
def test_that_a_signal_to_one_rank_stops_all_and_the_resumed_run_is_the_same_bits(
    team, mpi_tmp_path, number, cycle
):
    whole, parts = mpi_tmp_path / "whole", mpi_tmp_path / "parts"
    handler, flags = signal.getsignal(number), FLAGS | {"cycles": 10}
    twin(whole, team=team, **flags)
    listener = signal_after(cycle, number) if team.rank == team.size - 1 else None
    with pytest.raises(Stopped, match=f"{number.name}, and {cycle} of 10 cycles.*--resume"):
        twin(parts, team=team, listener=listener, **flags)

    assert (checkpoints(parts), read_history(parts).cycles) == ([cycle], cycle)
    assert not (parts / "summary.json").exists()
    assert signal.getsignal(number) == handler
    twin(parts, team=team, listener=(heard := Recorder()), resume=True, **flags)
    assert heard.done == list(range(cycle, 11))
    assert_same_results(parts, whole)


def test_that_a_run_resumes_on_more_ranks_and_on_fewer(team, mpi_tmp_path):
    whole, parts = mpi_tmp_path / "whole", mpi_tmp_path / "parts"
    on_root(team, lambda: twin(whole, **FLAGS))
    on_root(team, lambda: twin(parts, **FLAGS | {"cycles": 5}))
    twin(parts, team=team, resume=True, **FLAGS | {"cycles": 25})
    team.barrier()
    on_root(team, lambda: twin(parts, resume=True, **FLAGS))

    assert_same_results(parts, whole, 1e-8)


def test_that_extending_a_finished_ocean_run_equals_the_longer_run(tmp_path):
    def look(done):
        assert not (parts / "summary.json").exists()

    whole, parts = tmp_path / "whole", tmp_path / "parts"
    twin(whole, "demo", members=4, cycles=6)
    first = twin(parts, "demo", members=4, cycles=2, resume=True)
    second = twin(parts, "demo", members=4, cycles=6, resume=True, listener=Recorder(look))
    twin(parts, "demo", members=4, cycles=6, resume=True, listener=(heard := Recorder()))

    assert_same_results(parts, whole)
    assert heard.done == [6]
    assert second["seconds"]["total"] > first["seconds"]["total"]


@pytest.fixture
def minute_a_cycle(monkeypatch):
    """Replace the clock by one that moves only while a cycle runs."""
    now, cycle = [0.0], CycledEnsemble.cycle

    def slow_cycle(self, number):
        now[0] += 60
        return cycle(self, number)

    for module in (checkpointing, stopping):
        monkeypatch.setattr(
            module, "time", SimpleNamespace(monotonic=lambda: now[0], perf_counter=time.perf_counter)
        )
    monkeypatch.setattr(CycledEnsemble, "cycle", slow_cycle)


@pytest.mark.usefixtures("minute_a_cycle")
@pytest.mark.parametrize(("minutes", "cycles"), [(20, range(16, 20)), (0.1, [1])])
def test_that_a_job_stops_before_its_wall_time_but_always_gets_on(tmp_path, minutes, cycles):
    with pytest.raises(Stopped, match="wall time is near"):
        twin(tmp_path, walltime=60 * minutes, **FLAGS)

    assert checkpoints(tmp_path)[-1] in cycles


@pytest.mark.usefixtures("minute_a_cycle")
@pytest.mark.parametrize(("every", "expected"), [(None, {10, 20, 30}), (12, {12, 24, 30})])
def test_that_checkpoints_come_when_due_and_the_history_keeps_up(tmp_path, every, expected):
    seen, lags = set(), []

    def look(done):
        seen.update(checkpoints(tmp_path))
        lags.append(done - read_history(tmp_path).cycles)

    twin(tmp_path, checkpoint_every=every, listener=Recorder(look), **FLAGS)

    assert seen | set(checkpoints(tmp_path)) == expected
    assert max(lags) == 1


def test_that_a_signal_in_the_last_cycle_lets_the_job_finish(tmp_path):
    assert twin(tmp_path, listener=signal_after(30), **FLAGS)["cycles"]["done"] == 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1, "inflation": 1.1}, 'inflation was "adaptive" and is now 1.1; seed was 0 and is now 1'),
        ({"members": 31}, "members was 30 and is now 31"),
        ({"outlier": 3.0}, "outlier was not set and is now 3.0"),
        ({"preset": "lorenz96-500"}, 'preset was "lorenz96" and is now "lorenz96-500"'),
        ({"cycles": 3}, "--cycles 4 or more"),
    ],
)
def test_that_a_resume_that_would_change_the_past_is_refused_by_name(tmp_path, changes, message):
    twin(tmp_path, **FLAGS | {"cycles": 4})
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        twin(tmp_path, resume=True, **FLAGS | changes)

    assert contents(tmp_path) == before


def test_that_damage_costs_only_the_cycles_since_the_checkpoint_before(tmp_path):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    twin(whole, **FLAGS)
    twin(parts, checkpoint_every=20, **FLAGS)
    (parts / "checkpoints/000030/members-00000.h5").write_bytes(b"")
    (parts / "history.h5").write_bytes(b"")
    twin(parts, resume=True, listener=(heard := Recorder()), **FLAGS)

    assert heard.done[0] == 20
    assert "000030/members-00000.h5 does not match" in heard.warnings[0]
    assert_same_results(parts, whole)


def test_that_a_resume_never_erases_results_that_it_cannot_continue(tmp_path):
    twin(tmp_path, cycles=2)
    (tmp_path / "checkpoints/000002/state.h5").unlink()
    with pytest.raises(InputError, match=r"Every checkpoint is damaged.*state\.h5"):
        twin(tmp_path, cycles=2, resume=True)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(InputError, match="a finished job but no checkpoint"):
        twin(tmp_path, cycles=2, resume=True)

    assert read_history(tmp_path).cycles == 2


def test_that_a_resume_never_takes_the_users_own_files_for_a_killed_jobs(tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "thesis.pdf").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="no job to resume, and a new one would replace its figures"):
        twin(tmp_path, cycles=2, resume=True)

    assert contents(tmp_path) == before


def test_that_the_words_to_go_on_with_survive_a_shell(tmp_path):
    with pytest.raises(Stopped) as stop:
        twin(tmp_path / "my run", listener=signal_after(1), **FLAGS)

    assert shlex.split(str(stop.value))[-2:] == ["--out", str(tmp_path / "my run")]


def test_that_a_second_job_cannot_write_to_a_running_jobs_folder(tmp_path):
    def intrude(done):
        with pytest.raises(InputError, match="Another job is writing"):
            twin(tmp_path, cycles=2, resume=True)

    twin(tmp_path, cycles=2, listener=Recorder(intrude))


def start_job(folder, cycles, every):
    words = ["twin", "lorenz96", "--inflation", "adaptive", "--cycles", cycles, "--checkpoint-every", every]
    return started(*words, "--resume", "--out", folder, ranks=2)


def wait_for_a_checkpoint_after(cycle, folder, job):
    wait_until(lambda: max(checkpoints(folder), default=0) > cycle or job.poll() is not None)
    assert job.poll() is None, job.stdout.read()


def test_that_the_launcher_passes_on_sigusr1_and_status_75(tmp_path):
    with start_job(tmp_path, 10**6, 5) as job:
        wait_for_a_checkpoint_after(0, tmp_path, job)
        job.send_signal(signal.SIGUSR1)
        said = job.communicate(timeout=60)[0]

    assert job.returncode == 75
    assert said.count(f"{checkpoints(tmp_path)[-1]} of 1000000 cycles are done and saved") == 1


def test_that_kills_at_random_moments_lose_no_checkpoint_and_change_no_bit(tmp_path):
    whole, parts, rng, reached = tmp_path / "whole", tmp_path / "parts", random.Random(0), 0
    for kill in range(KILLS):
        with start_job(parts, 10**6, 2) as job:  # so often that most kills land within a write
            if kill % 4 == 3:
                time.sleep(rng.uniform(0, 1))  # while it starts or resumes
            else:
                wait_for_a_checkpoint_after(reached, parts, job)
                time.sleep(rng.uniform(0, 0.1))
        assert checkpoints(parts)[-1] >= max(reached, read_history(parts).cycles - 2)
        reached = checkpoints(parts)[-1]
    for folder, every in ((parts, 2), (whole, 10**6)):
        with start_job(folder, reached + 5, every) as job:
            said = job.communicate(timeout=100)[0]
        assert job.returncode == 0, said
        assert "damaged" not in said

    assert_same_results(parts, whole)
    assert not list(parts.rglob("*.partial"))
