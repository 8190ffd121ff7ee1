import numpy as np
import pytest

import parsmenkf
from parsmenkf import InputError

G = np.array([[1.0, 0.5, 0], [0, 1, -1], [2, 0, 1], [1, 1, 1]])
VALUES = np.array([1.0, -0.5, 2, 0.3])
R = 0.5 * np.eye(4) + 0.2


def posterior(mean, covariance):
    precision = np.linalg.inv(covariance) + G.T @ np.linalg.solve(R, G)
    covariance, information = np.linalg.inv(precision), np.linalg.solve(covariance, mean)
    return covariance @ (information + G.T @ np.linalg.solve(R, VALUES)), covariance


def estimated(comm, size, forward=G.dot, **options):
    prior = np.random.default_rng(2).normal(size=(3, size))
    own = np.array_split(prior, comm.size, axis=1)[comm.rank]
    result = parsmenkf.esmda(own, forward, VALUES, R, comm=comm, seed=1, **options)
    return prior, result, np.hstack(comm.allgather(result.ensemble))


def test_that_a_linear_problem_gets_the_exact_posterior_within_sampling_error(comm):
    size = 400
    ensemble = estimated(comm, size)[2]
    mean, covariance = posterior(np.zeros(3), np.eye(3))
    scale = np.sqrt(np.diag(covariance))
    assert (np.abs(ensemble.mean(axis=1) - mean) < 4 * scale / np.sqrt(size)).all()
    assert (np.abs(np.cov(ensemble) - covariance) < 4 * np.outer(scale, scale) * np.sqrt(2 / size)).all()


@pytest.mark.parametrize("alphas", [1, 5, [9.333, 7, 4, 2]])
def test_that_the_etkf_gives_the_posterior_of_the_sample_prior_whatever_the_steps(comm, alphas):
    prior, result, ensemble = estimated(comm, 6, alphas=alphas, filter="etkf")
    mean, covariance = posterior(prior.mean(axis=1), np.cov(prior))
    np.testing.assert_allclose(ensemble.mean(axis=1), mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.cov(ensemble), covariance, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.predicted, G @ result.ensemble, atol=1e-12)
    departures = G @ ensemble - VALUES[:, None]
    assert result.misfit[-1] == pytest.approx(np.mean(departures * np.linalg.solve(R, departures)))


def test_that_a_member_whose_forward_run_fails_is_dropped(comm):
    bad = np.random.default_rng(2).normal(size=(3, 7))[:, 4]
    forward = lambda parameters: G @ parameters * (np.inf if (parameters == bad).all() else 1)  # noqa: E731
    prior, result, ensemble = estimated(comm, 7, forward, filter="etkf", min_members=6)
    prior = np.delete(prior, 4, axis=1)
    np.testing.assert_allclose(ensemble.mean(axis=1), posterior(prior.mean(axis=1), np.cov(prior))[0])
    assert [lost.member for lost in result.dropped] == [5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": [2, 2, 2]}, "sum to 1.5"),
        ({"alphas": [0.5, -1]}, "positive"),
        ({"alphas": 2.5}, "whole number"),
        ({"inflation": 1.1}, "no option 'inflation'"),
        ({"filter": "lenkf"}, "needs localization"),
    ],
)
def test_that_a_mistake_is_refused_before_the_first_forward_run(comm, options, message):
    with pytest.raises(InputError, match=message):
        estimated(comm, 4, lambda _: pytest.fail("it ran"), **options)


def test_that_a_single_prediction_may_be_a_plain_number():
    prior = np.array([[-1.0, 0.0, 1.0]])
    result = parsmenkf.esmda(prior, lambda x: float(x[0]), [2.0], 1.0, filter="etkf")
    assert (result.ensemble.mean(), result.ensemble.var(ddof=1)) == pytest.approx((1, 0.5))


def test_that_the_forward_model_never_sees_a_value_beyond_the_bounds(comm):
    seen, low, high = [], np.array([0, -np.inf, -0.5]), 1.0

    def forward(parameters):
        seen.append(parameters)
        return G @ parameters

    prior, result, _ = estimated(comm, 8, forward, bounds=(low, high))
    clipped = np.clip(prior, low[:, None], high)
    own = np.array_split(clipped, comm.size, axis=1)[comm.rank]
    np.testing.assert_array_equal(np.reshape(seen[: own.shape[1]], (-1, 3)), own.T)
    assert all(((low <= parameters) & (parameters <= high)).all() for parameters in seen)
    assert f"{(clipped != prior).sum()} values beyond the bounds" in result.warnings[0]
    assert estimated(comm, 8, bounds=(-100, 100))[1].warnings == []


def test_that_a_collapse_is_told_once():
    rng = np.random.default_rng(0)
    result = parsmenkf.esmda(rng.normal(size=(400, 20)), lambda x: x, rng.normal(size=400), 1e-4, seed=1)
    assert sum(text.startswith("Step 1: The ensemble collapsed") for text in result.warnings) == 1
    assert sum("diverging" in text for text in result.warnings) <= 1
