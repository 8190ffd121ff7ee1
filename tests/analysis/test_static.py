"""The hybrid and EnOI, against the gain of P = a^2 P_members + G P_static in observation space."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

from parsmenkf import InputError, Localization, analyze, cycle
from tests.support.reference import assert_close, distances, inflated, share, taper_weights

RNG, G, RADIUS = np.random.default_rng(5), 0.4, 6
X, STATIC = 10 + RNG.normal(size=(30, 5)), 13 + 2 * RNG.normal(size=(30, 7))
PICKED = np.array([0, 2, 3, 7, 8, 9, 12, 15, 16])
VALUES, VARIANCES, NOISE = 10 + RNG.normal(size=9), RNG.uniform(1, 2, 9), RNG.normal(size=(9, 5))
WEIGHTS = taper_weights(distances(np.arange(30), PICKED), RADIUS)


def root(x):
    return (x - x.mean(axis=1, keepdims=True)) / np.sqrt(max(x.shape[1] - 1, 1))


def hybrid(form, x, weights=None, h=lambda x: x[PICKED]):
    z, hz = (np.hstack([root(f(x)), np.sqrt(G) * root(f(STATIC))]) for f in (lambda x: x, h))
    result, mean = x.copy(), h(x).mean(axis=1, keepdims=True)
    for row, weight in enumerate(np.ones_like(WEIGHTS) if weights is None else weights):
        scale = np.sqrt(weight / VARIANCES)[:, None]
        s = scale * hz
        m = np.eye(len(s)) + s @ s.T
        shrinking = {"enkf": m, "denkf": 2 * m, "etkf": m + sqrtm(m).real}[form]
        anomalies = h(x) - mean - (NOISE if form == "enkf" and x.shape[1] > 1 else 0)
        result[row] += z[row] @ s.T @ np.linalg.solve(m, scale * (VALUES[:, None] - mean))
        result[row] -= z[row] @ s.T @ np.linalg.solve(shrinking, scale * anomalies)
    return result


def where(name, rows=slice(None), obs=slice(None)):
    return Localization(np.arange(30)[rows], PICKED[obs], RADIUS) if name.startswith("l") else None


@pytest.mark.parametrize("members", [1, 5])
@pytest.mark.parametrize("name", ["enkf", "denkf", "etkf", "lenkf", "ldenkf", "letkf"])
def test_that_the_members_are_updated_with_the_hybrid_gain(comm, name, members):
    own, x, options = share(members, comm), X[:, :members], {"filter": name, "localization": where(name)}
    if members > 1:
        options |= {"inflation": 1.2, "perturbations": NOISE[:, own] if name in ("enkf", "lenkf") else None}
    options |= {"static": STATIC[:, share(7, comm, uneven=True)], "static_weight": G}
    result = analyze(x[:, own], VALUES, VARIANCES, PICKED, comm=comm, **options)
    weights, prior = WEIGHTS if where(name) else None, inflated(x, options.get("inflation", 1))
    reached = WEIGHTS.any(axis=1) | (weights is None)
    assert_close(
        result.ensemble[reached], hybrid(name.removeprefix("l"), prior, weights)[reached, own], 1e-12, 10
    )
    assert (result.ensemble[~reached] == x[~reached, own]).all()
    assert_close(result.prior_mean, x[PICKED].mean(axis=1), 1e-14)
    assert_close(
        result.prior_spread**2,
        ((root(prior) ** 2).sum(axis=1) + G * STATIC.var(axis=1, ddof=1))[PICKED],
        1e-12,
    )


@pytest.mark.parametrize(
    "options", [{"filter": "letkf"}, {"filter": "etkf"}, {"filter": "etkf", "layout": "rows"}]
)
def test_that_a_state_split_by_rows_takes_its_rows_of_the_static_ensemble(comm, options):
    rows = share(30, comm)
    obs = (rows.start <= PICKED) & (rows.stop > PICKED)
    arguments = X[rows], VALUES[obs], VARIANCES[obs], PICKED[obs] - rows.start
    options = {**options, "localization": (local := where(options["filter"], rows, obs)), "static_weight": G}
    result = analyze(*arguments, static=STATIC[rows], comm=comm, distributed="state", **options)
    assert_close(result.ensemble, hybrid("etkf", X, WEIGHTS if local else None)[rows], 1e-12, 10)


def test_that_a_function_observes_the_inflated_members_and_the_static_ones_as_they_are():
    def h(x):
        return np.log(x[PICKED]) * 4

    result = analyze(X, VALUES, VARIANCES, h, filter="etkf", inflation=1.3, static=STATIC, static_weight=G)
    assert_close(result.ensemble, hybrid("etkf", inflated(X, 1.3), h=h), 1e-12)


def test_that_eakf_gives_the_hybrid_mean():
    result = analyze(X, VALUES, VARIANCES, PICKED, filter="eakf", static=STATIC, static_weight=G)
    assert_close(result.ensemble.mean(axis=1), hybrid("etkf", X).mean(axis=1), 1e-12)


@pytest.mark.parametrize("options", [{}, {"layout": "rows"}, {"filter": "lenkf", "localization": where("l")}])
def test_that_a_negligible_static_ensemble_leaves_the_members_their_draws(options):
    plain = analyze(X, VALUES, VARIANCES, PICKED, seed=3, **options)
    result = analyze(X, VALUES, VARIANCES, PICKED, seed=3, static=STATIC, static_weight=1e-14, **options)
    assert_close(result.ensemble, plain.ensemble, 1e-12)


def test_that_draws_in_ensemble_space_give_the_spread_of_the_hybrid_gain():
    x, options = RNG.normal(size=(1, 30)), {"layout": "rows", "draws": "ensemble"}
    options["static"] = 30 * RNG.normal(size=(1, 60))  # the gain is then 1, and the spread that of the draws
    found = [analyze(x, [0.0], 1.0, [0], seed=seed, **options).ensemble.var(ddof=1) for seed in range(100)]
    assert np.mean(found) == pytest.approx(1, rel=0.1)


def test_that_adaptive_inflation_explains_only_what_the_static_variance_does_not():
    options = {"filter": "etkf", "inflation": "adaptive"}
    result = analyze(X - 3, VALUES, VARIANCES, PICKED, static=STATIC, static_weight=G, **options)
    plain = analyze(X - 3, VALUES, VARIANCES + G * STATIC[PICKED].var(axis=1, ddof=1), PICKED, **options)
    assert result.inflation == pytest.approx(plain.inflation, rel=1e-12)
    assert_close(result.ensemble, hybrid("etkf", inflated(X - 3, result.inflation)), 1e-12)


def test_that_a_single_state_is_not_told_to_inflate():
    (warning,) = analyze(X[:, :1], VALUES + 50, VARIANCES, PICKED, static=STATIC).warnings
    assert "raise static_weight" in warning


def test_that_a_single_state_can_be_cycled():
    options = {"covariance": VARIANCES, "operator": PICKED, "static": STATIC, "static_weight": G}
    result = cycle(ensemble=X[:, :1], step=lambda x, *_: x + 1, observations=[VALUES, None], **options)
    assert_close(result.ensemble, hybrid("etkf", X[:, :1] + 1) + 1, 1e-12)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"static": None, "static_weight": 2}, "static_weight does nothing"),
        ({"static_weight": 0}, "static_weight cannot be 0"),
        ({"static": STATIC[:, :1]}, "static has 1 member"),
        ({"static": STATIC[1:]}, "static has shape"),
        ({"operator": None, "predicted": X[PICKED]}, "predicted cannot go with static"),
        ({"filter": "enkf-serial", "localization": where("l")}, "Use lenkf"),
        ({"filter": "enkf-partial", "localization": where("l")}, "Use lenkf"),
        ({"ensemble": X[:, :1], "inflation": 1.1}, "inflation does nothing"),
        ({"ensemble": X[:, :1], "rtps": 0.5}, "rtps does nothing"),
        ({"ensemble": X[:, :1], "perturbations": NOISE[:, :1]}, "perturbations do nothing"),
    ],
)
def test_that_what_cannot_go_with_a_static_ensemble_is_refused(changes, words):
    usual = {"ensemble": X, "values": VALUES, "covariance": 1, "operator": PICKED, "static": STATIC}
    with pytest.raises(InputError, match=words):
        analyze(**usual | changes)
