import json
from dataclasses import replace

import numpy as np
import pytest

from parsmenkf.commands.scaling.prediction import (
    RANKS,
    overtaking,
    predict,
    predicted_bytes,
    predicted_seconds,
)
from parsmenkf.commands.scaling.rates import Rates
from parsmenkf.commands.scaling.workloads import Sizes
from parsmenkf.settings.method import Method
from tests.support.launch import ROOT, run_python

RATES = Rates(flops=3e10, passes=2e9, draws=1e8, latency=2e-6, bandwidth=1e10)
# filter, layout, draws, n, m, N. They include several panels a rank, idle ranks and uneven shares.
CASES = [
    [*method, *sizes]
    for method in (
        ("enkf", "columns", "observations"),
        ("etkf", "columns", "observations"),
        ("enkf", "rows", "observations"),
        ("enkf", "rows", "ensemble"),
        ("denkf", "rows", "observations"),
    )
    for sizes in ((4001, 1503, 16), (4096, 1536, 5))
] + [["enkf", "columns", "observations", 300, 200, 600]]
COUNT = """
import json, sys
from parsmenkf.parallel.machine import fit_threads
fit_threads()
from parsmenkf.commands.scaling.workloads import OneAnalysis
from parsmenkf.parallel.world import World
from parsmenkf.settings.study import Study
team, counted = World().team, []
for name, layout, draws, n, m, size in json.loads(sys.argv[1]):
    study = Study(filter=name, draws=draws, state=n, observations=m, members=size)
    counted.append(OneAnalysis(team, study, layout, 1).run().bytes_sent)
if team.is_root:
    print(counted)
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(8, marks=pytest.mark.long)])
def test_that_the_predicted_bytes_equal_the_counted_ones(ranks):
    done = run_python("-c", COUNT, json.dumps(CASES), ranks=ranks, cwd=ROOT)

    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [
        predicted_bytes(Method(name, layout=layout, draws=draws), Sizes(*sizes), ranks)
        for name, layout, draws, *sizes in CASES
    ]


def test_that_each_rank_of_columns_receives_m_n_numbers_and_of_rows_a_share():
    sizes = Sizes(1, 10**6, 1024)
    whole = 8 * sizes.observations * sizes.members

    assert predicted_bytes(Method(), sizes, 256) / 256 == pytest.approx(whole, rel=0.01)
    reduced = 8 * (3 * sizes.observations + 2 * sizes.members**2)  # by each rank
    expected = whole * 7 / 8 + 8 * reduced
    assert predicted_bytes(Method(layout="rows"), sizes, 8) == pytest.approx(expected, rel=1e-4)


def test_that_communication_overtakes_arithmetic_near_members_times_bandwidth_over_flops():
    sizes = Sizes(1, 10**6, 512)
    flops_only = replace(RATES, passes=np.inf, draws=np.inf)  # the rule knows no other work
    times = {p: predicted_seconds(Method(), sizes, p, flops_only) for p in RANKS}

    first = next(p for p, (arithmetic, communication) in times.items() if communication > arithmetic)
    assert 1 / 4 < first / (sizes.members * RATES.bandwidth / RATES.flops) < 4


def test_that_the_serial_part_of_rows_lets_columns_win_with_a_large_ensemble():
    rows = predict("enkf", "observations", lambda ranks: Sizes(10**4, 2 * 10**4, 2000), RATES)
    seconds = {(row["layout"], row["ranks"]): row["predicted_seconds"] for row in rows}

    assert max(row["ranks"] for row in rows) == 4096
    assert np.isfinite(list(seconds.values())).all()
    assert seconds["columns", 16] < seconds["rows", 16]


@pytest.mark.parametrize(("behind", "expected"), [((), 1), ((1, 2, 16), 32), ((4096,), None)])
def test_that_overtaking_means_staying_ahead(behind, expected):
    rows = [{"layout": "columns", "ranks": p, "predicted_seconds": 1} for p in RANKS]
    rows += [{"layout": "rows", "ranks": p, "predicted_seconds": 2 if p in behind else 0.5} for p in RANKS]

    assert overtaking(rows) == expected
