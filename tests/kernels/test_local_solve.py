import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsmenkf import Localization, analyze
from parsmenkf.kernels.lane_algebra import OCTAVES, inverse_root_table
from parsmenkf.kernels.neighbours import build_tree, in_reach
from parsmenkf.kernels.tapers import EARTH_RADIUS_KM, Taper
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


def exact_local_solve(name, x, predicted, values, variances, noise):
    """One row by the eigenvectors of I + V^T R^-1 V, in 200 digits."""
    with mpmath.workdps(200):
        x, predicted, values, variances, noise = (
            np.vectorize(mpmath.mpf, otypes=[object])(a) for a in (x, predicted, values, variances, noise)
        )
        size = len(x)
        mean, a = predicted.sum(axis=1, keepdims=True) / size, x - x.sum() / size
        weighted = ((predicted - mean) / variances[:, None]).T / (size - 1)
        s, q = mpmath.eigsy(mpmath.matrix((weighted @ (predicted - mean)).tolist()) + mpmath.eye(size))
        s, q = np.array(s.tolist()).ravel(), np.array(q.tolist())
        innovations = values[:, None] + noise - predicted if name == "lenkf" else values[:, None] - mean
        shrink = {"lenkf": 0 * s, "ldenkf": (1 / s - 1) / 2, "letkf": s**-0.5 - 1}[name]
        return (x + a @ q / s @ q.T @ weighted @ innovations + a @ q * shrink @ q.T).astype(float)


@pytest.mark.parametrize("name", ["lenkf", "ldenkf", "letkf"])
@pytest.mark.parametrize("precise", [[1e-5], [1e-12, 1e-4, 1e-8], [1e-40, 1e-7], [1e-7] * 12])
@pytest.mark.parametrize("radius", [2.5, 12])
def test_that_the_slow_way_loses_no_digits(name, precise, radius):
    rng = np.random.default_rng(1)
    x, errors, at = rng.normal(size=(21, 9)), np.ones(21), np.arange(21)
    errors[5 : 5 + len(precise)] = precise
    values, noise = (
        x @ rng.dirichlet(np.ones(9)) + errors * rng.normal(size=21),
        errors[:, None] * rng.normal(size=x.shape),
    )
    state, options = rng.normal(size=x.shape), {"perturbations": noise if name == "lenkf" else None}
    where = Localization(at, at, radius)
    result = analyze(state, values, errors**2, predicted=x, filter=name, localization=where, **options)
    for row in (4, 6, 7):
        weights = taper_weights(np.abs(at - row), radius)
        near = weights > 0
        expected = exact_local_solve(
            name, state[row], x[near], values[near], errors[near] ** 2 / weights[near], noise[near]
        )
        assert_close(result.ensemble[row], expected, 1e-12)


def test_that_all_ranks_report_the_locations_that_took_the_slow_way(comm):
    rng = np.random.default_rng(2)
    x, errors, at = rng.normal(size=(300, 8)), np.ones(300), np.arange(300)
    own, where = np.array_split(x, comm.size, axis=1)[comm.rank], Localization(at, at, 3, "box")
    options = {"filter": "letkf", "localization": where, "comm": comm}
    assert analyze(own, x[:, 0], errors**2, at, **options).slow_locations == 0
    errors[[0, 150, 290]] = 1e-6
    assert analyze(own, x[:, 0], errors**2, at, **options).slow_locations == 4 + 7 + 7


@pytest.mark.parametrize("radius", [0.01, 1000, 1592, 1600, 6000, 15000, 25000, 1e6])
def test_that_the_taper_follows_great_circles_of_any_length(radius):
    """Along the equator the distance is known without trigonometry."""
    taper = Taper(radius, "exponential", length=radius, sphere=True)
    arcs = np.linspace(0, min(1.3 * radius, 3 * EARTH_RADIUS_KM), 100)
    points = taper.embed(np.column_stack([np.degrees(arcs / EARTH_RADIUS_KM), 0 * arcs]), None)
    tree, (found, labels), weights = (
        build_tree(points, np.arange(100), taper.packed),
        np.zeros((2, 101), np.intp),
        np.zeros(101),
    )
    count = in_reach(tree, points, 0, found, labels, weights)
    assert labels[:count].tolist() == np.flatnonzero(arcs <= radius).tolist()
    np.testing.assert_allclose(weights[:count], np.exp(-arcs[:count] / radius), rtol=1e-14)


@pytest.mark.parametrize("octaves", range(1, OCTAVES + 1))
def test_that_the_rational_function_is_the_inverse_root(octaves):
    shifts, weights, _ = inverse_root_table()[0][octaves]
    z = np.geomspace(1, 2.0**octaves, 500)
    assert np.abs((weights / (z[:, None] + shifts)).sum(axis=1) * np.sqrt(z) - 1).max() < 1e-14 * max(
        10, 2 ** (octaves - 10)
    )
