"""Row-wise algebra on a slab, shaped (rows, members)."""

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, pieces, row_pieces


def centre(slab: Array) -> tuple[Array, Array]:
    """Return (shift, anomalies), with the mean equal to slab[:, 0] + shift.

    Differences from the first member lose nothing to a large mean, and are exactly 0 without spread.
    """
    anomalies = slab - slab[:, :1]
    shift = np.einsum("ij->i", anomalies) / slab.shape[1]
    anomalies -= shift[:, None]
    return shift, anomalies


def squares(slab: Array) -> Array:
    """Return each row's sum of squares. vecdot is the faster only along contiguous rows."""
    return np.vecdot(slab, slab) if slab.strides[1] == 8 else np.einsum("ij,ij->i", slab, slab)


def variance(anomalies: Array) -> Array:
    return squares(anomalies) / max(anomalies.shape[1] - 1, 1)


@np.errstate(over="ignore", invalid="ignore")
def mean_and_spread(slab: Array) -> Array:
    """Return (2, rows), from the sums and squares of the differences from the first member.

    That member lies within sqrt(N) spreads of the mean, so the variance loses a factor N in rounding at most.
    """
    size, found = slab.shape[1], np.empty((2, len(slab)))
    for rows in row_pieces(len(slab), size, CACHE_VALUES // 2):
        steps = slab[rows] - slab[rows, :1]
        found[0, rows], found[1, rows] = steps @ np.ones(size), squares(steps)
    shift = found[0] / size
    return np.stack(
        [slab[:, 0] + shift, np.sqrt(np.maximum(found[1] - found[0] * shift, 0) / max(size - 1, 1))]
    )


def transform(slab: Array, weights: Array) -> Array:
    """Return X + A W, for the anomalies A of X and (N, N) weights whose columns sum to zero.

    With such weights any shift of a row can stand for its anomalies, which saves a pass.
    """
    result = np.empty_like(slab)  # in the same memory order, since transposing is slow
    for rows in pieces(len(slab), max(CACHE_VALUES // 2 // len(weights), 4 * len(weights))):
        part, new = slab[rows], result[rows]
        np.matmul(part - part[:, :1], weights, out=new)
        new += part
    return result


def inflate(slab: Array, factors: Array) -> Array:
    """Multiply each row's anomalies by its factor."""
    return slab + (factors - 1)[:, None] * centre(slab)[1]


def relax(posterior: Array, prior_spread: Array, fraction: float) -> Array:
    """Relaxation to the prior spread: the spread s becomes s + fraction (prior_spread - s)."""
    spread = np.sqrt(variance(centre(posterior)[1]))
    ratios = np.divide(prior_spread, spread, out=np.ones_like(spread), where=spread > 0)
    return inflate(posterior, 1 + fraction * (ratios - 1))
