import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsmenkf import Localization, analyze
from parsmenkf.kernels.lane_algebra import OCTAVES, inverse_root_table
from tests.support.exact import exact_increment
from tests.support.reference import assert_close, distances, taper_weights


def plain_local_solve(name, x, predicted, values, variances, weights, noise):
    """One location by the SVD of its tapered, whitened anomalies, which never squares their condition."""
    size, roots = x.shape[1], np.sqrt(weights / variances)[:, None]
    mean = predicted.mean(axis=1, keepdims=True)
    u, s, qt = np.linalg.svd(roots * (predicted - mean) / np.sqrt(size - 1), full_matrices=False)
    innovations = values[:, None] + noise - predicted if name == "lenkf" else values[:, None] - mean
    transform = qt.T * (s / (1 + s**2)) @ u.T @ (roots * innovations) / np.sqrt(size - 1)
    shrink = {"lenkf": 0 * s, "ldenkf": -(s**2) / (1 + s**2) / 2, "letkf": (1 + s**2) ** -0.5 - 1}[name]
    return x + (x - x.mean(axis=1, keepdims=True)) @ (transform + qt.T * shrink @ qt)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    name=st.sampled_from(["lenkf", "ldenkf", "letkf"]),
    size=st.one_of(st.integers(2, 9), st.integers(10, 70)),
    m=st.one_of(st.integers(1, 12), st.integers(13, 150), st.just(1500)),
    locations=st.integers(1, 19),
    levels=st.integers(1, 3),
    precision=st.floats(-3, 4),
    rank=st.integers(1, 70),
    seed=st.integers(0, 99),
)
def test_that_the_kernel_matches_the_plain_solve_over_shapes_and_conditioning(
    name, size, m, locations, levels, precision, rank, seed
):
    rng = np.random.default_rng(seed)
    at, obs_at = rng.uniform(0, 3, (locations, 2)), rng.uniform(0, 3, (m, 2))
    x = rng.normal(size=(locations, levels, size))
    predicted = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, size)) / np.sqrt(rank)
    errors = 10**-precision * rng.uniform(1, 3, m)
    noise, values = (
        errors[:, None] * rng.normal(size=(m, size)),
        predicted[:, 0] + errors * rng.normal(size=m),
    )
    options = {"localization": Localization(np.repeat(at, levels, axis=0), obs_at, 2.0), "filter": name}
    options["perturbations"] = noise if name == "lenkf" else None
    result = analyze(x.reshape(-1, size), values, errors**2, predicted=predicted, **options).ensemble.reshape(
        x.shape
    )
    for location, weights in enumerate(taper_weights(distances(at, obs_at), 2.0)):
        expected = plain_local_solve(name, x[location], predicted, values, errors**2, weights, noise)
        condition = 1 + weights @ (predicted.var(axis=1, ddof=1) / errors**2)
        assert_close(result[location], expected, 1e-12 + 2e-15 * min(condition, 1e7))


def test_that_a_very_precise_observation_costs_a_local_filter_no_digits():
    rng = np.random.default_rng(0)
    x, values, errors, at = rng.normal(size=(20, 6)), rng.normal(size=20), np.ones(20), np.arange(20)
    errors[4] = 1e-8
    noise = errors[:, None] * rng.normal(size=(20, 6))
    result = analyze(
        x,
        values,
        errors**2,
        at,
        filter="lenkf",
        localization=Localization(at, at, 5, "box"),
        perturbations=noise,
    )
    for row in (0, 9, 10):
        near = np.abs(at - row) <= 5
        expected = x[[row]] + exact_increment(x[[row]], x[near], values[near], errors[near] ** 2, noise[near])
        assert_close(result.ensemble[[row]], expected, 1e-13)


@pytest.mark.parametrize("octaves", range(1, OCTAVES + 1))
def test_that_the_rational_function_is_the_inverse_root(octaves):
    shifts, weights, _ = inverse_root_table()[0][octaves]
    z = np.geomspace(1, 2.0**octaves, 500)
    assert np.abs((weights / (z[:, None] + shifts)).sum(axis=1) * np.sqrt(z) - 1).max() < 1e-14 * max(
        10, 2 ** (octaves - 10)
    )
