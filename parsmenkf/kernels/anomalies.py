"""Row-wise algebra on a slab, shaped (rows, members)."""

import numpy as np

from parsmenkf.kernels.arrays import Array


def centre(slab: Array) -> tuple[Array, Array]:
    """Return (shift, anomalies), with the mean equal to slab[:, 0] + shift.

    Differences from the first member lose nothing to a large mean, and are exactly 0 without spread.
    """
    anomalies = slab - slab[:, :1]
    shift = np.einsum("ij->i", anomalies) / slab.shape[1]
    anomalies -= shift[:, None]
    return shift, anomalies


def variance(anomalies: Array) -> Array:
    return np.einsum("ij,ij->i", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)


def transform(slab: Array, weights: Array) -> Array:
    """Return X + A W, for the anomalies A of X and (N, N) weights whose columns sum to zero.

    With such weights any shift of a row can stand for its anomalies, which saves a pass.
    """
    result = (slab - slab[:, :1]) @ weights
    result += slab
    return result


def inflate(slab: Array, factors: Array) -> Array:
    """Multiply each row's anomalies by its factor."""
    return slab + (factors - 1)[:, None] * centre(slab)[1]


def relax(posterior: Array, prior_spread: Array, fraction: float) -> Array:
    """Relaxation to the prior spread: the spread s becomes s + fraction (prior_spread - s)."""
    spread = np.sqrt(variance(centre(posterior)[1]))
    ratios = np.divide(prior_spread, spread, out=np.ones_like(spread), where=spread > 0)
    return inflate(posterior, 1 + fraction * (ratios - 1))
