import numpy as np
import pytest

from parsmenkf.commands.scaling.conclusions import _economy
from parsmenkf.commands.scaling.extrapolation import carried_seconds, count_bytes, count_messages
from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.workloads import OneAnalysis, Stopwatch
from parsmenkf.parallel.counting import CountingTeam
from parsmenkf.parallel.team import Team
from parsmenkf.settings.study import Study
from tests.support.launch import ROOT, run_python

FREE = Rates(flops=1e10, passes=1e30, draws=1e8, latency=0, bandwidth=1e30)  # messages cost nothing


@pytest.mark.parametrize(
    ("ranks", "checked", "cases"),
    [
        (3, [2], ["analyze-letkf"]),
        pytest.param(8, [2, 8], ["enkf", "lenkf", "analyze-enkf", "run-letkf"], marks=pytest.mark.long),
    ],
)
def test_that_the_predicted_bytes_and_messages_are_near_the_counted_ones(tmp_path, ranks, checked, cases):
    done = run_python(ROOT / "benchmarks/traffic.py", *cases, ranks=ranks, cwd=tmp_path, timeout=500)

    assert done.returncode == 0, done.stdout + done.stderr
    rows = [line.split() for line in done.stdout.splitlines()[1:]]
    assert [(row[0], int(row[1])) for row in rows] == [(case, p) for case in cases for p in checked]
    for _, _, sent, predicted, _, messages, expected, _ in rows:
        assert int(predicted) == pytest.approx(int(sent), rel=0.2)
        assert int(expected) == pytest.approx(int(messages), rel=0.1)


def test_that_messages_count_once_for_each_rank_receiver_or_pair(team):
    p, counting = team.size, CountingTeam(team)
    watch = Stopwatch(counting)

    watch.start()
    counting.reduce(np.zeros(5))
    counting.start_broadcast(np.zeros(7), 0).wait()
    counting.exchange([np.zeros(3)] * p, list(np.zeros((p, 3))))
    watch.stop()

    traffic, pairs = watch.timing({}).traffic, p * (p - 1)
    assert count_messages(traffic, p) == (p + (p - 1) + pairs) * (p > 1)
    assert count_bytes(traffic) == 8 * (5 * p + 7 * (p - 1) + 3 * pairs) * (p > 1)


def test_that_the_halos_are_those_of_squares_with_a_rim_of_one_radius():
    side, radius = 128, 4
    study = Study(filter="letkf", radius=radius, state=side**2, observations=side**2 // 3, members=3)

    copies = OneAnalysis(Team(), study, "columns", 1).warm_up()["halos"]["copies"]

    # With k x k squares, each of the k - 1 cuts along an axis adds a radius on either side.
    expected = [(1 + 2 * (radius - 0.5) * (k - 1) / side) ** 2 for k in (1, 2, 4, 8)]
    assert copies[:7:2] == pytest.approx(expected, rel=0.1)


def made_up(ranks, **phases):
    sizes = {"state": 10**6, "observations": 10**4, "members": 20, "forecasts": 21, "parallel": 1}
    halos = {"copies": [1.0] * 13, "sets": [10**4], "position": 4}
    kind = {"family": "local", "stochastic": False, "halos": halos, "traffic": {"exchanged": [9, 1e8]}}
    return sizes | kind | {"ranks": ranks, "phases": phases, "seconds": sum(phases.values()) + 3}


@pytest.mark.parametrize(
    ("ranks", "forecasts", "members"), [(1, 21, 20), (4, 6, 5), (20, 2, 1), (21, 1, 1), (4096, 1, 1)]
)
def test_that_each_phase_follows_its_own_law(ranks, forecasts, members):
    """A forecast takes 10 s, and reading takes 4 s and 1 s a member. The root writes the statistics."""
    runs = [
        made_up(1, forecast=210, read_members=24, analysis_apply=64, write_statistics=2),
        made_up(2, forecast=110, read_members=14, analysis_apply=32, write_statistics=2),
    ]

    seconds = carried_seconds(Study(job="job.toml", cycles=3), runs, ranks, FREE)

    assert seconds == pytest.approx(
        {
            "forecast": 10 * forecasts,
            "read_members": 4 + members,
            "analysis_apply": 64 / ranks,
            "write_statistics": 2,
            "other": 3,
            "communication": 0,
        }
    )


def test_that_the_advice_on_ranks_does_not_contradict_the_measured_runs():
    runs = [{"layout": "columns", "ranks": p, "seconds": t} for p, t in ((1, 36), (2, 54))]
    rows = [
        {
            "layout": "columns",
            "ranks": p,
            "predicted_seconds": t,
            "predicted_core_hours_per_cycle": p * t / 3600,
        }
        for p, t in ((1, 58), (2, 54), (4, 53))
    ]

    advice = _economy(Study(), rows, runs)

    assert "up to 1 rank, for 36 s and 0.01 core-hours a cycle, and the least time is 36 s, on 1" in advice
