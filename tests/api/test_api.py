import signal
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from parsmenkf import Localization, analyze
from parsmenkf.settings.filters import FILTERS
from tests.support.launch import run_python
from tests.support.reference import GLOBAL_FILTERS, assert_close, global_filter, inflated, share

N, M, SIZE = 14, 9, 6
RNG = np.random.default_rng(11)
X, VALUES, NOISE = 3 + RNG.normal(size=(N, SIZE)), 3 + RNG.normal(size=M), RNG.normal(size=(M, SIZE))
ROWS = RNG.permutation(N)[:M]
BLOCKS = [np.cov(RNG.normal(size=(k, 9))).reshape(k, k) for k in (2, 1, 3, 1, 2)]
FULL = np.cov(RNG.normal(size=(M, 30)))
THREES = np.array([np.cov(RNG.normal(size=(3, 9))) for _ in range(3)])
COVARIANCES = {
    "scalar": (0.5, 0.5 * np.eye(M)),
    "variances": (np.diag(FULL), np.diag(np.diag(FULL))),
    "blocks": (BLOCKS, block_diag(*BLOCKS)),
    "stack": (THREES, block_diag(*THREES)),
    "full": (FULL, FULL),
}
SOLVERS = [{}, {"pivot": True}, {"solver": "cholesky"}, {"solver": "svd"}, {"layout": "rows"}]


def localized(name):
    return {"filter": name} | (
        {} if name in GLOBAL_FILTERS else {"localization": Localization(np.arange(N), ROWS, 9)}
    )


@pytest.mark.parametrize("form", COVARIANCES)
@pytest.mark.parametrize("name", GLOBAL_FILTERS)
@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_that_every_solver_gives_the_kalman_analysis_and_likelihood_for_every_form_of_r(
    comm, form, name, options
):
    (given, r), own, prior = COVARIANCES[form], share(SIZE, comm), inflated(X, 1.1)
    noise = {"perturbations": NOISE[:, own]} if name == "enkf" else {}
    result = analyze(
        X[:, own], VALUES, given, ROWS, filter=name, inflation=1.1, comm=comm, **noise, **options
    )
    assert_close(result.ensemble, global_filter(name, prior, prior[ROWS], VALUES, r, NOISE)[:, own], 1e-12, 3)
    d, total = VALUES - X[ROWS].mean(axis=1), r + np.cov(prior[ROWS])
    assert result.log_likelihood == pytest.approx(multivariate_normal(cov=total).logpdf(d), rel=1e-11)
    assert result.chi_square == pytest.approx(d @ np.linalg.solve(total, d), rel=1e-11)
    assert result.innovation_ratio == pytest.approx(np.mean(d**2 / np.diag(total)))
    assert (result.innovation_mean, result.innovation_rms) == pytest.approx(
        (d.mean(), np.sqrt(np.mean(d**2)))
    )
    np.testing.assert_allclose(
        [result.innovations, result.prior_spread], [d, prior[ROWS].std(axis=1, ddof=1)]
    )


@pytest.mark.parametrize("form", COVARIANCES)
@pytest.mark.parametrize("outlier", [None, 1.0])
def test_that_one_seed_gives_one_analysis_from_all_solvers(comm, form, outlier):
    arguments, own = (VALUES, COVARIANCES[form][0], ROWS), share(SIZE, comm)
    alone = analyze(X, *arguments, seed=4, outlier=outlier)
    assert alone.used.all() == (outlier is None)
    for options in SOLVERS:
        result = analyze(X[:, own], *arguments, seed=4, outlier=outlier, comm=comm, **options)
        assert_close(result.ensemble, alone.ensemble[:, own], 1e-11, scale=1)


@pytest.mark.parametrize("form", ["variances", "blocks", "full"])
@pytest.mark.parametrize("outlier", [None, 5])
def test_that_the_perturbations_have_the_covariance_r(form, outlier):
    """With a vast spread each member lands on its own perturbed observations."""
    given, r = COVARIANCES[form]
    x, values = 1e4 * np.random.default_rng(0).normal(size=(M, 400)), np.zeros(M)
    values[3] = 1e6 if outlier else 0
    draws = np.hstack(
        [analyze(x, values, given, np.arange(M), seed=seed, outlier=outlier).ensemble for seed in range(10)]
    )
    used = np.flatnonzero(values == 0)
    root = np.linalg.cholesky(r[np.ix_(used, used)])
    assert_close(np.cov(np.linalg.solve(root, draws[used])), np.eye(len(used)), 4 * np.sqrt(2 / 4000))


def test_that_a_large_full_covariance_is_whitened_too():
    rng, at = np.random.default_rng(0), np.arange(80)
    x, values, r = rng.normal(size=(80, 5)), rng.normal(size=80), 0.7 ** np.abs(at[:, None] - at)
    assert_close(
        analyze(x, values, r, at, filter="etkf").ensemble, global_filter("etkf", x, x, values, r), 1e-12
    )


DENSE = RNG.normal(size=(M, N)) * (RNG.random((M, N)) < 0.3)
OPERATORS = {
    "indices": (ROWS.tolist(), lambda x: x[ROWS]),
    "dense": (DENSE, lambda x: DENSE @ x),
    "csr": (sparse.csr_matrix(DENSE), lambda x: DENSE @ x),
    "coo": (sparse.coo_array(DENSE), lambda x: DENSE @ x),
    "function": (lambda x: np.sin(x[ROWS]) + x[0] ** 2, lambda x: np.sin(x[ROWS]) + x[0] ** 2),
}


@pytest.mark.parametrize("form", OPERATORS)
@pytest.mark.parametrize("x", [X, np.asfortranarray(X), X.astype(np.float32)], ids=["C", "F", "float32"])
def test_that_every_form_of_h_observes_the_inflated_ensemble(comm, form, x):
    (operator, observe), own, prior = (
        OPERATORS[form],
        share(SIZE, comm, uneven=True),
        inflated(x.astype(float), 1.3),
    )
    given = x[:, own].copy(order="K")
    result = analyze(given, VALUES, 0.5, operator, inflation=1.3, perturbations=NOISE[:, own], comm=comm)
    expected = global_filter("enkf", prior, observe(prior), VALUES, 0.5 * np.eye(M), NOISE)
    assert_close(result.ensemble, expected[:, own], 1e-12, scale=3)
    assert (given == x[:, own]).all()


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_that_a_state_split_by_domain_brings_its_own_observations_and_blocks_of_r(comm, layout):
    blocks = share(len(BLOCKS), comm)
    edges = np.cumsum([0, *map(len, BLOCKS)])
    own = slice(edges[blocks.start], edges[blocks.stop])
    options = {"seed": 2, "inflation": 1.2, "model_noise": 0.3, "outlier": 1.2}
    alone = analyze(X[:M], VALUES, BLOCKS, np.tanh, **options)
    result = analyze(
        X[own], VALUES[own], BLOCKS[blocks], np.tanh, layout=layout, comm=comm, distributed="state", **options
    )
    assert_close(result.ensemble, alone.ensemble[own], 1e-12, scale=3)
    assert result.used.tolist() == alone.used[own].tolist()
    assert 0 < result.observations_used == alone.observations_used < M
    assert result.log_likelihood == pytest.approx(alone.log_likelihood)


@pytest.mark.parametrize("name", FILTERS)
def test_that_inplace_gives_the_same_analysis_in_the_callers_array(name):
    x = X.copy()
    result = analyze(x, VALUES, 2.0, ROWS, seed=1, inplace=True, **localized(name))
    assert result.ensemble is x
    assert (x == analyze(X, VALUES, 2.0, ROWS, seed=1, **localized(name)).ensemble).all()


@pytest.mark.parametrize("name", FILTERS)
def test_that_a_value_with_no_spread_stays_exactly_as_it_is(comm, name):
    x, flat = X.copy(), [ROWS[0], np.setdiff1d(np.arange(N), ROWS)[0]]
    x[flat] = [[0.1], [1e5 / 3]]
    options = {"inflation": 1.3, "rtps": 0.5, "seed": 0, "comm": comm, **localized(name)}
    own = share(SIZE, comm)
    result = analyze(x[:, own], VALUES, 2.0, ROWS, **options)
    assert (result.ensemble[flat] == x[flat, own]).all()
    assert np.isfinite(result.ensemble).all()


@pytest.mark.parametrize("name", FILTERS)
def test_that_an_outlier_is_as_good_as_left_out(comm, name):
    values, variances, keep = VALUES.copy(), 4 * np.diag(FULL), np.arange(M) != 4
    values[4] = X[ROWS[4]].mean() + 3.01 * np.sqrt(X[ROWS[4]].var(ddof=1) + variances[4])
    own, options = share(SIZE, comm), localized(name)
    noise = name in ("enkf", "lenkf", "enkf-serial", "enkf-partial")
    given = NOISE[:, own] if noise else None
    result = analyze(X[:, own], values, variances, ROWS, outlier=3, perturbations=given, comm=comm, **options)
    assert result.used.tolist() == keep.tolist()
    if "localization" in options:
        options["localization"] = Localization(np.arange(N), ROWS[keep], 9)
    expected = analyze(
        X, values[keep], variances[keep], ROWS[keep], perturbations=NOISE[keep] if noise else None, **options
    )
    assert_close(result.ensemble, expected.ensemble[:, own], 1e-12, scale=3)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, nan_ok=True)


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_that_an_outlier_leaves_its_block_the_marginal_covariance(comm, layout):
    values, keep, own = VALUES + 99 * (np.arange(M) == 4), np.arange(M) != 4, share(SIZE, comm)
    result = analyze(
        X[:, own], values, BLOCKS, ROWS, outlier=9, layout=layout, perturbations=NOISE[:, own], comm=comm
    )
    r = block_diag(*BLOCKS)[np.ix_(keep, keep)]
    assert_close(
        result.ensemble,
        global_filter("enkf", X, X[ROWS[keep]], values[keep], r, NOISE[keep])[:, own],
        1e-12,
        3,
    )


def test_that_rtps_relaxes_the_spread_and_bounds_come_last(comm):
    prior, own = inflated(X, 1.2), share(SIZE, comm)
    plain = global_filter("etkf", prior, prior[ROWS], VALUES, np.eye(M))
    relaxed = inflated(plain, 0.3 + 0.7 * (prior.std(axis=1) / plain.std(axis=1))[:, None])
    low = np.linspace(2, 3, N)
    result = analyze(
        X[:, own], VALUES, 1.0, ROWS, filter="etkf", inflation=1.2, rtps=0.7, bounds=(low, 4), comm=comm
    )
    expected = np.clip(relaxed, low[:, None], 4)
    assert_close(result.ensemble, expected[:, own], 1e-12, scale=3)
    assert result.clipped == np.count_nonzero(expected != relaxed) > 0
    assert result.spread_ratio == pytest.approx(np.sqrt(np.mean(relaxed.var(axis=1) / prior.var(axis=1))))


def test_that_model_noise_has_its_size_and_does_not_depend_on_the_ranks(comm):
    std, own = np.repeat([0.0, 0.5, 2], 3000), share(4, comm)
    alone = analyze(np.zeros((9000, 4)), [], 1.0, [], model_noise=std, seed=3).ensemble
    np.testing.assert_allclose(alone.reshape(3, -1).std(axis=1), [0, 0.5, 2], rtol=0.03)
    assert abs(np.corrcoef(alone[3000:].T)[0, 1]) < 0.06
    assert (
        analyze(np.zeros((9000, 4))[:, own], [], 1.0, [], model_noise=std, seed=3, comm=comm).ensemble
        == alone[:, own]
    ).all()


def test_that_model_noise_is_observed_too():
    result = analyze(np.zeros((1, 400)), [1.0], 1.0, [0], filter="etkf", model_noise=2.0, seed=0)
    assert result.ensemble.mean() == pytest.approx(4 / 5, abs=0.05)
    assert result.ensemble.var() == pytest.approx(4 / 5, abs=0.05)


def test_that_adaptive_inflation_finds_the_factor_that_the_spread_lacks(comm):
    rng, state = np.random.default_rng(0), None
    for _ in range(6):
        x, values = rng.normal(size=(3000, 30)), np.hypot(1.5, 0.5) * rng.normal(size=3000)
        values[:5] = 500  # outliers must not count
        options = {
            "inflation": "adaptive",
            "inflation_state": state,
            "outlier": 6,
            "filter": "etkf",
            "comm": comm,
        }
        result = analyze(x[:, share(30, comm)], values, 0.25, np.arange(3000), **options)
        state = result.inflation_state
    assert result.inflation == pytest.approx(1.5, rel=0.06)
    assert result.prior_spread == pytest.approx(result.inflation * x.std(axis=1, ddof=1))


def test_that_collapse_and_divergence_are_warned_of_with_a_remedy():
    assert analyze(X, VALUES, 1.0, ROWS, seed=0).warnings == []
    [collapse] = analyze(X, X[ROWS, 0], 1e-6, ROWS, seed=0).warnings
    assert "collapsed" in collapse and "letkf" in collapse
    [divergence] = analyze(X, VALUES + 20, 1.0, ROWS, seed=0).warnings
    assert "diverging" in divergence and "inflation" in divergence


def test_that_a_fresh_seed_is_agreed_returned_and_repeatable(comm):
    own = share(SIZE, comm)
    first, second = (analyze(X[:, own], VALUES, 1.0, ROWS, comm=comm) for _ in range(2))
    assert first.seed != second.seed
    assert set(comm.allgather(first.seed)) == {first.seed}
    assert_close(
        first.ensemble, analyze(X, VALUES, 1.0, ROWS, seed=first.seed).ensemble[:, own], 1e-12, scale=3
    )


def test_that_the_library_leaves_the_callers_messages_and_process_alone(comm, capfd):
    before = (sys.excepthook, signal.getsignal(signal.SIGTERM))
    letter = np.zeros(1)
    waiting = comm.Irecv(letter)  # it would take any message of ours on this communicator
    analyze(X[:, share(SIZE, comm)], VALUES + 20, 1.0, ROWS, comm=comm)
    comm.Send(np.array([7.0]), comm.rank)
    waiting.Wait()
    assert letter[0] == 7
    assert (sys.excepthook, signal.getsignal(signal.SIGTERM)) == before
    assert capfd.readouterr() == ("", "")


def test_that_a_global_analysis_alone_loads_neither_mpi_nor_the_compiler():
    code = (
        "import parsmenkf, sys; parsmenkf.analyze([[1., 2, 4]], [1.], 1., [0]);"
        "print(*{'mpi4py', 'numba', 'pandas', 'matplotlib', 'h5py', 'scipy'} & set(sys.modules))"
    )
    result = run_python("-c", code)
    assert (result.returncode, result.stdout) == (0, "\n")


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_that_an_analysis_that_uses_nothing_keeps_the_prior_and_knows_its_mean(comm, name, layout):
    own, options = share(SIZE, comm), {"inflation": 1.5, "rtps": 0.8, "outlier": 4, "comm": comm}
    if name in GLOBAL_FILTERS:
        options["layout"] = layout
    else:
        options["localization"] = Localization(np.arange(N), ROWS, 9, unlocated=[0])
    result = analyze(X[:, own], np.full(M, 1e20), 1.0, ROWS, filter=name, **options)
    assert (result.ensemble == X[:, own]).all()
    assert (result.observations_used, result.spread_ratio) == (0, 1)
    np.testing.assert_allclose(result.prior_mean, X[ROWS].mean(axis=1))


@pytest.mark.parametrize("name", ["letkf", "eakf"])
def test_that_rtps_does_not_inflate_where_no_observation_reaches(name):
    options = {
        "filter": name,
        "inflation": 1.5,
        "rtps": 1,
        "localization": Localization(np.arange(N), [0], 2.5),
    }
    spread = analyze(X, [3.0], 1.0, [0], **options).ensemble.std(axis=1)
    np.testing.assert_allclose(spread / X.std(axis=1), np.where(np.arange(N) < 3, 1.5, 1))


def test_that_an_analysis_without_effect_is_warned_of():
    far = analyze(X, [3.0], 1.0, [0], filter="letkf", localization=Localization(np.arange(N), [500], 2))
    flat = analyze(np.ones((N, SIZE)), [3.0], 1.0, [0])
    assert all("changed nothing" in result.warnings[0] for result in (far, flat))


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_that_an_outlier_does_not_move_the_draws_of_its_block(layout):
    x, outlier = 1e7 * np.random.default_rng(0).normal(size=(M, 30)), 1e9 * (np.arange(M) == 4)
    whole, screened = (
        analyze(x, values, FULL, np.arange(M), seed=1, outlier=5, layout=layout).ensemble[outlier == 0]
        for values in (0 * outlier, outlier)
    )
    assert_close(screened, whole, 1e-5)


def test_that_inplace_copes_with_views_of_the_ensemble_and_bounds_that_float32_cannot_hold():
    x, options = X.astype(np.float32), {"model_noise": 0.5, "seed": 1, "bounds": (2.3, 3.4)}
    expected = analyze(x, x[:M, 0], 1.0, predicted=x[:M], **options)
    analyze(x, x[:M, 0], 1.0, predicted=x[:M], inplace=True, **options)
    assert_close(x, expected.ensemble, 1e-6)
    assert 2.3 <= float(x.min()) < 2.300001 and 3.399999 < float(x.max()) <= 3.4


@pytest.mark.parametrize("viewed", ["covariance", "operator", "bounds", "model_noise", "localization"])
def test_that_inplace_reads_every_argument_as_it_was_before_the_call(viewed):
    def result(inplace):
        x = np.abs(X[:SIZE]) + 0.5
        views = {
            "covariance": x[:, 0],
            "operator": x,
            "bounds": (x[:, 0], None),
            "model_noise": x[:, 0],
            "localization": Localization(x[:, :3], x[:, 3:], 3),
        }
        options = {"covariance": 1.0, "operator": np.arange(SIZE), "model_noise": 0.3, viewed: views[viewed]}
        name = "letkf" if viewed == "localization" else "enkf"
        return analyze(x, VALUES[:SIZE], filter=name, seed=1, inplace=inplace, **options)

    assert_close(result(True).ensemble, result(False).ensemble, 1e-13)


def unaligned(array):
    """As a memory map of a Fortran record is."""
    copy = np.zeros(array.nbytes + 4, np.uint8)[4:].view(array.dtype).reshape(array.shape)
    copy[:] = array
    return copy


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("by", ["members", "state"])
@pytest.mark.parametrize("inplace", [False, True])
def test_that_unaligned_arrays_on_one_rank_change_nothing(comm, name, by, inplace):
    def result(form):
        rows, own = (slice(None), share(SIZE, comm)) if by == "members" else (share(N, comm), slice(None))
        x, at = X[rows, own].copy(), np.arange(N, dtype=float)[rows]
        where = None if name in GLOBAL_FILTERS else Localization(form(at), form(at), 4)
        options = {"filter": name, "localization": where, "seed": 1, "comm": comm, "distributed": by}
        arrays = map(form, (x.copy(), X[rows, 0], np.ones(len(x))))
        return analyze(*arrays, predicted=form(x), inplace=inplace, **options).ensemble

    assert_close(result(unaligned if comm.rank == 0 else np.array), result(np.array), 1e-13, scale=3)


def test_that_a_domain_with_nothing_is_ordinary(comm):
    own, at = slice(N * (comm.rank == 0)), np.column_stack([np.arange(N), np.arange(N) % 3])
    options = {"filter": "letkf", "model_noise": 0.1, "seed": 1}
    alone = analyze(X, X[:, 0], 1.0, np.tanh, localization=Localization(at, at, 4, period=N), **options)
    where = Localization(at[own].tolist(), at[own].tolist(), 4, period=N)
    result = analyze(
        X[own], X[own, 0], 1.0, np.tanh, localization=where, distributed="state", comm=comm, **options
    )
    assert_close(result.ensemble, alone.ensemble[own], 1e-12, scale=3)
