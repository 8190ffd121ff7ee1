"""The filters as textbooks write them: dense, serial, and sharing nothing with the package."""

import numpy as np
from scipy.linalg import sqrtm

GLOBAL_FILTERS = ("enkf", "denkf", "etkf")


def distances(a, b, period=None, sphere=False):
    a, b = (np.asarray(x, float).reshape(len(x), np.shape(x)[1] if np.ndim(x) > 1 else 1) for x in (a, b))
    if sphere:
        (lon1, lat1), (lon2, lat2) = np.radians(a).T[:, :, None], np.radians(b).T[:, None, :]
        half = np.sin((lat1 - lat2) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
        return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))
    gaps = np.abs(a[:, None] - b[None])
    for axis, length in enumerate(period if isinstance(period, tuple) else [period] * a.shape[1]):
        if length:
            gaps[..., axis] = np.minimum(gaps[..., axis] % length, -gaps[..., axis] % length)
    return np.linalg.norm(gaps, axis=2)


def taper_weights(distance, radius, taper="gaspari-cohn", length=None):
    if taper != "gaspari-cohn":
        return (distance <= radius) * (1.0 if taper == "box" else np.exp(-distance / length))
    z = np.maximum(2 * distance / radius, 1e-300).astype(
        np.longdouble
    )  # the outer piece cancels near its end
    near = np.polyval([-6, 12, 15, -40, 0, 24], z) / 24
    far = np.polyval([2, -12, 15, 40, -120, 96], z) / 24 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 1e-300), 0)).astype(float)


def inflated(x, factor):
    mean = x.mean(axis=1, keepdims=True)
    return mean + factor * (x - mean)


def global_filter(name, x, predicted, values, r, noise=None, influence=1.0):
    """Return the analysis by the Kalman gain in observation space. `r` is a full matrix."""
    size = x.shape[1]
    s, v = ((a - a.mean(axis=1, keepdims=True)) / np.sqrt(size - 1) for a in (x, predicted))
    gain = (influence * (s @ v.T)) @ np.linalg.inv(r + v @ v.T)
    if name == "enkf":
        return x + gain @ (values[:, None] + noise - predicted)
    mean = x.mean(axis=1) + gain @ (values - predicted.mean(axis=1))
    if name == "denkf":
        return mean[:, None] + np.sqrt(size - 1) * (s - gain @ v / 2)
    root = sqrtm(np.eye(size) - v.T @ np.linalg.solve(r + v @ v.T, v)).real
    return mean[:, None] + np.sqrt(size - 1) * s @ root


def local_filter(name, x, predicted, values, variances, weights, noise=None):
    result = x.copy()
    for row, weight in enumerate(weights):
        near = weight > 1e-15
        if near.any():
            r = np.diag(variances[near] / weight[near])
            own = None if noise is None else noise[near]
            result[row] = global_filter(name, x[[row]], predicted[near], values[near], r, own)
    return result


def serial_filter(x, predicted, values, variances, weights, obs_weights, noise=None):
    joint, weights = np.vstack([x, predicted]), np.vstack([weights, obs_weights])
    for k, (value, r) in enumerate(zip(values, variances, strict=True)):
        h = joint[len(x) + k].copy()
        v = h.var(ddof=1)
        if noise is None:
            q = r / (v + r)
            change = q * h.mean() + (1 - q) * value + np.sqrt(q) * (h - h.mean()) - h
        else:
            change = v / (v + r) * (value + noise[k] - h)
        covariance = (joint - joint.mean(axis=1, keepdims=True)) @ (h - h.mean()) / (len(h) - 1)
        joint += np.outer(weights[:, k] * covariance / v, change)
    return joint[: len(x)]


def any_filter(name, x, predicted, values, variances, weights, obs_weights, noise):
    if name in ("eakf", "enkf-serial"):
        return serial_filter(
            x, predicted, values, variances, weights, obs_weights, None if name == "eakf" else noise
        )
    if name == "enkf-partial":
        return global_filter("enkf", x, predicted, values, np.diag(variances), noise, weights)
    if name.startswith("l"):
        return local_filter(name[1:], x, predicted, values, variances, weights, noise)
    return global_filter(name, x, predicted, values, np.diag(variances), noise)


def share(total, comm, uneven=False):
    """Return this rank's block. An uneven deal gives rank 0 nothing and the last rank the most."""
    cuts = np.linspace(0, 1, comm.size + 1)
    if uneven and comm.size > 1:
        cuts = np.concatenate([[0], np.linspace(0, 1, comm.size) ** 2])
    return slice(*np.round(total * cuts[comm.rank : comm.rank + 2]).astype(int))


def assert_close(actual, expected, tolerance, scale=None):
    """The largest error must be within `tolerance` of the largest expected value, or of `scale`."""
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0) if scale is None else scale
    assert np.abs(actual - expected).max(initial=0) <= tolerance * scale


def local_inflation(predicted, values, variances, weights, state=None):
    """Return each row's next factor, and the variance of its square. Rows out of reach keep theirs."""
    factors, doubts = (
        (np.ones(len(weights)), np.zeros(len(weights))) if state is None else map(np.copy, state)
    )
    spread, misfit = predicted.var(axis=1, ddof=1), (values - predicted.mean(axis=1)) ** 2
    for row in np.flatnonzero(weights.any(axis=1)):
        square, doubt = (factors[row] ** 2, doubts[row]) if doubts[row] else (1.1, 0.25)
        # Each observation measures the square, and the measurements are averaged with the earlier estimate.
        measured = [square, *((misfit - variances) / spread)]
        precisions = [1 / (doubt + 1e-4), *(weights[row] * (spread / (square * spread + variances)) ** 2 / 2)]
        factors[row] = np.sqrt(np.clip(np.average(measured, weights=precisions), 1, 25))
        doubts[row] = 1 / sum(precisions)
    return factors, doubts


def locally_inflated_filter(name, x, predicted, values, variances, weights, factors, noise=None):
    rows = [
        local_filter(
            name, inflated(x[[row]], a), inflated(predicted, a), values, variances, weights[[row]], noise
        )
        for row, a in enumerate(np.where(weights.any(axis=1), factors, 1))
    ]
    return np.vstack(rows)
