"""Random signals at jobs. PARSMENKF_KILLS sets how many, and PARSMENKF_KILL_SEED which."""

import os
import random
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from parsmenkf.commands.twin.command import run_twin
from parsmenkf.formats.output import RESULTS
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from tests.support import cycling, files, twins
from tests.support.processes import family_of, is_alive, started, wait_until

KILLS, SEED = int(os.environ.get("PARSMENKF_KILLS", 3)), int(os.environ.get("PARSMENKF_KILL_SEED", 0))
SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP)


def analyze_job(folder):
    """Return the command's words, a function that runs it here, and one that reads its numbers."""
    given = {"ensemble": files.plain_members(folder), "obs": files.write_obs(folder, [(20, 0, 1)])}

    def numbers(out):
        result = files.Result(out)
        return result.members(), result.statistic("t_mean"), result.column("posterior_mean")

    words = ["analyze", "--ensemble", given["ensemble"], "--obs", given["obs"]]
    return words, lambda out, **flags: files.analyze(folder, **given, out=str(out), **flags), numbers


def run_job(folder):
    job = cycling.write_linear_job(folder, cycles=2)

    def numbers(out):
        result = cycling.Run(out)
        return result.ensemble, result.statistic("x_mean"), result.series["innovation_rms"]

    words = ["run", job, "--checkpoint-every", 1]
    return words, lambda out, **flags: cycling.run(job, out=out, **flags), numbers


def twin_job(folder):
    def here(out, **flags):
        run_twin(Team(), "lorenz96", {"out": str(out), "cycles": 12, "filter": "etkf", **flags}, Listener())

    words = ["twin", "lorenz96", "--cycles", 12, "--checkpoint-every", 3]
    return words, here, lambda out: [twins.results(out)[name] for name in ("rmse_analysis", "scores")]


def contents(out):
    paths = [path for name in RESULTS for path in (out / name, *(out / name).rglob("*"))]
    return {path.relative_to(out): path.read_bytes() for path in paths if path.is_file()}


def is_rank(process):
    with suppress(OSError):
        return Path(f"/proc/{process}/cmdline").read_bytes().split(b"\0")[1:3] == [b"-m", b"parsmenkf"]


def disturb(words, out, ranks, delay, draw):
    """Signal the job `delay` after it has claimed its folder. Return how long it ran from then."""
    with started(*words, "--filter", "etkf", "--out", out, "--overwrite", ranks=ranks) as job:
        wait_until(lambda: (out / ".lock").exists() or job.poll() is not None)
        began, family = time.monotonic(), []
        if draw:
            time.sleep(delay)
            family = family_of(job.pid) if job.poll() is None else []
            for target in draw.sample(family[:1] + list(filter(is_rank, family)), len(family) > 0):
                with suppress(ProcessLookupError):
                    os.kill(target, draw.choice(SIGNALS))
        else:
            wait_until(lambda: not (out / ".lock").exists() or job.poll() is not None)
        seconds = time.monotonic() - began
        said = job.communicate(timeout=100)[0]
        assert draw or job.returncode == 0, said
        wait_until(lambda: not any(map(is_alive, family)))
    return seconds


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="looks at processes through /proc")
@pytest.mark.parametrize(("turn", "make"), [(0, analyze_job), (1, run_job), (2, twin_job)])
@pytest.mark.long
def test_that_a_signal_at_any_time_leaves_the_old_results_or_the_new(tmp_path, turn, make):
    (words, here, numbers), draw = make(tmp_path), random.Random(3 * SEED + turn)
    old, new, out, seconds, fates = tmp_path / "old", tmp_path / "new", tmp_path / "out", {}, Counter()
    here(old, inflation=1.2)
    (old / "notes.txt").write_text("mine")
    for _ in range(turn, KILLS, 3):
        ranks, fresh = draw.choice([1, 1, 2]), make is not analyze_job and draw.random() < 0.3
        if ranks not in seconds:
            seconds[ranks] = disturb(words, new, ranks, 0, None)
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(old, out, ignore=shutil.ignore_patterns(*RESULTS * fresh))
        disturb(words, out, ranks, draw.uniform(0, seconds[ranks]), draw)

        untouched = contents(out) == ({} if fresh else contents(old))
        fate = "old" if untouched else "new" if (out / "summary.json").exists() else "resumed"
        if fate == "resumed":
            assert make is not analyze_job and (fresh or any(out.glob("checkpoints/0*")))
        if fate != "new":
            here(
                out,
                **{
                    "resume"
                    if fate == "resumed" or (out / ".next/history.h5").exists()
                    else "overwrite": True
                },
            )
        for found, wanted in zip(numbers(out), numbers(new), strict=True):
            assert found == pytest.approx(wanted, abs=1e-8)
        assert (out / "notes.txt").read_text() == "mine"
        fates[fate] += 1
    print(words[0], dict(fates))
