import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from parsmenkf import InputError, RunError, analyze, solve
from parsmenkf.parallel import team as team_module
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.solvers import baselines, sweep
from parsmenkf.solvers.problem import Columns, Problem
from tests.support.exact import exact_increment, exact_solution, once
from tests.support.reference import assert_close, share

SOLVERS = [{}, {"pivot": True}, {"solver": "cholesky"}, {"solver": "svd"}]


def problem_of(team, v, d):
    dealt = []
    for matrix in (v, d):
        blocks = Blocks.even(matrix.shape[1], team.size)
        dealt.append(Columns.empty(team.rank, blocks, len(v), v.shape[1]))
        dealt[-1].tops[:] = matrix.T[blocks[team.rank]]
    return Problem(*dealt)


def printed_gammas(v, pivot=False):
    """The paper's recursion with R = I: gamma_k = 1 + v_k . u_k, and u_i -= u_k (v_k . u_i) / gamma_k."""
    u, remaining, gammas = v.copy(), list(range(v.shape[1])), []
    while remaining:
        k = max(remaining, key=lambda i: v[:, i] @ u[:, i]) if pivot else remaining[0]
        remaining.remove(k)
        gammas.append(1 + v[:, k] @ u[:, k])
        u = u - np.outer(u[:, k] / gammas[-1], v[:, k] @ u)
    return np.array(gammas)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize(("m", "size"), [(40, 9), (4, 9), (70, 50)])
def test_that_the_gammas_are_those_of_the_printed_recursion(team, pivot, m, size):
    v = np.random.default_rng(0).normal(size=(m, size))
    np.testing.assert_allclose(
        sweep.sweep(team, problem_of(team, v, v), pivot).gammas, printed_gammas(v, pivot), 1e-11
    )


class Counting:
    """Stands in for a communicator, and notes every broadcast."""

    def __init__(self, comm):
        self.comm, self.broadcasts = comm, []

    def Dup(self):
        return self

    def Free(self):
        pass

    def __getattr__(self, name):
        def noted(message, root):
            self.broadcasts.append((root, len(message)))
            return getattr(self.comm, name)(message, root)

        return noted if "bcast" in name.lower() else getattr(self.comm, name)


@pytest.mark.parametrize("pivot", [False, True])
def test_that_a_whole_analysis_has_exactly_one_broadcast_a_level(comm, pivot):
    x, counting = np.random.default_rng(0).normal(size=(50, 11)), Counting(comm)
    own = share(11, comm)
    analyze(x[:, own], np.zeros(50), 1.0, np.arange(50), seed=1, pivot=pivot, comm=counting)
    owners = [rank for rank, count in enumerate(comm.allgather(own.stop - own.start)) for _ in range(count)]
    assert sorted(root for root, _ in counting.broadcasts) == owners
    assert all(50 < length <= 50 + 2 * 11 for _, length in counting.broadcasts)


@pytest.mark.parametrize("ratio", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("m", [10, 120])
@pytest.mark.parametrize("options", [{}, {"pivot": True}, {"layout": "rows"}], ids=str)
def test_that_the_increment_keeps_12_digits_with_precise_observations_and_a_large_mean(
    comm, ratio, m, options
):
    rng, size = np.random.default_rng(5), 16
    anomalies = rng.normal(size=(m, size))
    # Doubles near 1e5 are 1.5e-11 apart, so an increment's 12 digits show only in rows with a small mean.
    x = np.vstack([1e5 + anomalies, rng.normal(size=(20, size))])
    error = 1 / ratio
    values = 1e5 + anomalies @ rng.normal(size=size) / 4 + error * rng.normal(size=m)
    variances, noise = error**2 * rng.uniform(0.5, 2, m), error * rng.normal(size=(m, size))
    expected, own = once(comm, exact_increment, x, x[:m], values, variances, noise), share(size, comm)
    result = analyze(
        x[:, own], values, variances, np.arange(m), perturbations=noise[:, own], comm=comm, **options
    )
    increment = result.ensemble - x[:, own]
    tolerance = 1e-10 if "layout" in options else 1e-12  # rows trusts a Gram matrix of condition up to 1e5
    assert_close(increment[m:], expected[m:, own], tolerance, scale=np.abs(expected).max())
    assert_close(
        increment[:m], expected[:m, own], 1, scale=np.spacing(1e5) / 2 + tolerance * np.abs(expected).max()
    )


@pytest.mark.parametrize("decay", [1, 0.5, 0.1])
@pytest.mark.parametrize("ratio", [1, 1e3])
def test_that_nearly_parallel_members_cost_no_digits(comm, decay, ratio, monkeypatch):
    monkeypatch.setattr(sweep, "PANEL", 7)
    monkeypatch.setattr(sweep, "_AHEAD_VALUES", 1)
    rng, size, m = np.random.default_rng(6), 24, 60
    x = rng.normal(size=(m, size)) * decay ** np.arange(size) @ rng.normal(size=(size, size))
    values, noise = x[:, 0] + rng.normal(size=m) / ratio, rng.normal(size=(m, size)) / ratio
    expected = once(comm, exact_increment, x, x, values, np.full(m, ratio**-2.0), noise)
    own = share(size, comm)
    result = analyze(x[:, own], values, ratio**-2.0, np.arange(m), perturbations=noise[:, own], comm=comm)
    assert_close(result.ensemble - x[:, own], expected[:, own], 1e-12, scale=np.abs(expected).max())


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("m", [2, 9000])
def test_that_one_seed_gives_one_analysis_however_the_members_are_dealt(comm, size, uneven, m, monkeypatch):
    rng = np.random.default_rng(1)
    x, values, rows = rng.normal(size=(300, size)), rng.normal(size=m), rng.integers(300, size=m)
    alone = analyze(x, values, 30.0, rows, seed=8, inflation=1.1)
    monkeypatch.setattr(team_module, "MESSAGE_LIMIT", 777)  # also cuts every long message into parts
    own = share(size, comm, uneven)
    result = analyze(x[:, own], values, 30.0, rows, seed=8, inflation=1.1, comm=comm)
    assert_close(result.ensemble, alone.ensemble[:, own], 1e-11, scale=1)
    assert result.log_likelihood == pytest.approx(alone.log_likelihood, rel=1e-11)


@pytest.mark.parametrize("options", SOLVERS, ids=str)
@pytest.mark.parametrize(("m", "size", "columns"), [(12, 5, 5), (3, 8, 8), (6, 6, 2), (7, 1, 9), (0, 3, 3)])
def test_that_solve_inverts_the_system(comm, options, m, size, columns):
    rng = np.random.default_rng(2)
    v, d, root = rng.normal(size=(m, size)), rng.normal(size=(m, columns)), rng.normal(size=(m, m))
    r, own = root @ root.T + np.eye(m), share(columns, comm, uneven=True)
    z = solve(r, v[:, share(size, comm)], d[:, own], comm=comm, **options)
    assert_close(z, np.linalg.solve(r + v @ v.T, d)[:, own], 1e-12, scale=1)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("m", [10, 16, 30])
def test_that_z_keeps_its_digits_when_observations_are_precise(comm, pivot, m):
    rng = np.random.default_rng(3)
    v, d, own = rng.normal(size=(m, 16)), rng.normal(size=(m, 16)), share(16, comm)
    expected = once(comm, exact_solution, 1e-12 * np.eye(m), v, d)
    assert_close(
        solve(1e-12, v[:, own], d[:, own], pivot=pivot, comm=comm),
        expected[:, own],
        1e-12,
        np.abs(expected).max(),
    )


@pytest.mark.parametrize("ahead", [1, 200, 2**20])
@pytest.mark.parametrize("panel", [1, 3, 16])
@pytest.mark.parametrize("uneven", [False, True])
def test_that_reusing_a_panels_memory_spoils_nothing_that_is_kept(comm, ahead, panel, uneven, monkeypatch):
    monkeypatch.setattr(sweep, "PANEL", panel)
    monkeypatch.setattr(sweep, "_AHEAD_VALUES", ahead)
    monkeypatch.setattr(sweep, "_SHARED_VALUES", ahead)  # panels of one owner, of up to 7 levels, or of any
    rng = np.random.default_rng(4)
    v, d, own = rng.normal(size=(10, 17)), rng.normal(size=(10, 17)), share(17, comm, uneven)
    z = solve(1e-12, v[:, own], d[:, own], comm=comm)  # takes a second sweep, from the kept panels
    assert_close(z, np.linalg.solve(1e-12 * np.eye(10) + v @ v.T, d)[:, own], 1e-12, scale=1)

    team = Team(comm)
    found = sweep.sweep(team, replace(problem_of(team, v, d), wants_factor=True))
    inverse = np.linalg.inv(np.eye(17) + v.T @ v)
    assert_close(found.factor @ found.factor.T, inverse, 1e-12)
    assert_close(found.weights, inverse @ v.T @ d, 1e-12)
    np.testing.assert_allclose(found.gammas, printed_gammas(v), 1e-11)


def test_that_solve_takes_one_right_side_as_a_vector():
    v, d = np.array([[1.0], [2.0]]), np.array([3.0, 1.0])
    np.testing.assert_allclose(solve(1.0, v, d), d - v[:, 0] * (v[:, 0] @ d) / 6)


def test_that_one_rank_does_not_store_d_and_finds_what_the_stored_d_gives():
    rng, m = np.random.default_rng(7), 30_001
    x, values = rng.normal(size=(m, 60)), rng.normal(size=m)
    blocks = [np.eye(1), *[[[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]]] * (m // 3)]
    arguments, options = (x[:5], values, blocks), {"predicted": x, "seed": 3, "outlier": 2.0}
    stored = analyze(*arguments, solver="svd", **options)
    found = analyze(*arguments, **options)
    assert_close(found.ensemble, stored.ensemble, 1e-11, scale=1)
    assert found.chi_square == pytest.approx(stored.chi_square, rel=1e-11)
    tracemalloc.start()
    analyze(x[:5], values, 1.0, predicted=x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * x.nbytes


def test_that_only_short_columns_share_a_panel():
    assert sweep.panels(Blocks([2, 0, 1]), 240) == [[0, 0, 2]]
    assert sweep.panels(Blocks([2, 0, 1]), 10**6) == [[0, 0], [2]]


def test_that_more_ranks_than_members_all_get_columns_of_d():
    counts = sweep.deal_innovations(Blocks.even(8, 16), 9, 100).counts
    assert sum(counts) == 9
    assert min(counts[8:]) == 1


@pytest.mark.parametrize("solver", ["cholesky", "svd"])
def test_that_a_baseline_too_large_for_memory_is_refused_on_every_rank(comm, solver, monkeypatch):
    monkeypatch.setattr(baselines, "usable_memory", lambda: 2**26)
    monkeypatch.setattr(Columns, "empty", None)  # nothing may be allocated first
    x = np.random.default_rng(0).normal(size=(3, 8))[:, share(8, comm)]
    with pytest.raises(InputError, match=f"{solver} needs .* GiB.*sherman-morrison"):
        analyze(x, np.zeros(200_000), 1.0, np.zeros(200_000, int), solver=solver, comm=comm)


@pytest.mark.parametrize("options", [*SOLVERS, {"layout": "rows"}, {"filter": "eakf"}], ids=str)
def test_that_an_overflow_is_an_error_on_every_rank_and_not_a_result(comm, options):
    x = 1e150 * np.random.default_rng(0).normal(size=(6, 4))[:, share(4, comm)]
    with pytest.raises(RunError, match=r"overflowed|broke down"):
        analyze(x, np.zeros(6), 1e-100, np.arange(6), comm=comm, seed=0, **options)


def test_that_a_team_of_one_sends_nothing():
    team, v = Team(), np.ones((5, 3))
    assert_close(sweep.sweep(team, problem_of(team, v, v)).weights, np.full((3, 3), 5 / 16), 1e-14)
    assert team.bytes_sent == 0


@pytest.mark.parametrize("options", [{}, {"pivot": True}, {"solver": "svd"}], ids=str)
@pytest.mark.parametrize("error", [1e-3, 1e-8])
def test_that_z_keeps_its_digits_with_a_few_precise_observations_among_many(comm, options, error):
    rng, variances = np.random.default_rng(3), np.ones(30)
    variances[[2, 11, 29]] = error**2
    v, d, own = rng.normal(size=(30, 8)), rng.normal(size=(30, 8)), share(8, comm)
    z = solve(variances, v[:, own], d[:, own], comm=comm, **options)
    tolerance = 1e-15 / error if "solver" in options else 1e-13  # an SVD is only as good as its largest value
    assert_close(z, once(comm, exact_solution, np.diag(variances), v, d)[:, own], 10 * tolerance, scale=1)
