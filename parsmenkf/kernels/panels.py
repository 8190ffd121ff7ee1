"""Several levels of the sweep at once, as matrix products.

A column of G is stored as a row of an array, so that it is contiguous. A panel is b pivots H with the
lower triangular (b, b) matrix K = (diag(1/gamma) + strict_lower(H^T H))^-1, whose diagonal is gamma.
Its b levels, g -= h_k gamma_k (h_k . g) in turn, are together G -= H K H^T G.
"""

from collections.abc import Callable

import numpy as np

from parsmenkf.kernels.arrays import Array, pieces

Poll = Callable[[], object]  # called between pieces of work, to let messages move

_CHUNK_VALUES = 2**17
# Pivots come straight from the Gram matrix only while no column loses more than this factor of its squared
# norm by cancellation. They are then orthogonal to this many rounding errors.
_GROWTH_LIMIT = 64


def chunks(length: int, columns: int) -> list[slice]:
    return pieces(length, max(_CHUNK_VALUES // max(columns, 1), 1024))


def inner(left: Array, right: Array, poll: Poll) -> Array:
    """Return left @ right.T, for long rows."""
    width = min(len(left), len(right))  # a wide result is dear to add to, and gets long pieces
    first, *others = pieces(left.shape[1], max(4 * _CHUNK_VALUES // max(width, 1), 8 * width))
    total = left[:, first] @ right[:, first].T
    for part in others:
        poll()
        total += left[:, part] @ right[:, part].T
    return total


def subtract(columns: Array, coefficients: Array, pivots: Array, poll: Poll) -> None:
    """columns -= coefficients @ pivots, without a temporary of the columns' size."""
    for part in chunks(columns.shape[1], len(columns)):
        if len(pivots) == 1:  # NumPy's matmul is slow on an outer product
            columns[:, part] -= coefficients * pivots[:, part]
        else:
            columns[:, part] -= coefficients @ pivots[:, part]
        poll()


def multipliers(products: Array, k: Array) -> Array:
    """Return (K H^T G)^T, from G^T H."""
    if len(k) > 64 and np.count_nonzero(k) == len(k):  # as it is for pivots from one Cholesky factor
        return products * k.diagonal()
    return products @ k.T


def apply_panel(pivots: Array, k: Array, columns: Array, poll: Poll) -> None:
    """Take the columns through the pivots' levels."""
    if len(columns):
        subtract(columns, multipliers(inner(columns, pivots, poll), k), pivots, poll)


def factor_panel(columns: Array, poll: Poll, gram: Array | None = None) -> Array:
    """Take (b, length) columns through their own levels, so that they become the pivots h_k. Return K.

    By halving: factor the first part, and extend it by the second.
    A part whose columns are far from parallel needs no more halving: with
    G^T G = L diag(gamma) L^T and L unit lower triangular, its pivots are G L^-T diag(1/gamma).
    """
    size = len(columns)
    if gram is None:
        gram = inner(columns, columns, poll)
    if size == 1:
        columns /= gram[0, 0]
        return gram
    inverse = _safe_inverse_root(gram)
    if len(inverse) == size:
        scale = inverse.diagonal()
        _multiply_lower(inverse * scale[:, None], columns, poll)
        return np.diag(scale**-2)
    split, k = max(len(inverse), size // 2), np.zeros((size, size))
    k[:split, :split] = factor_panel(columns[:split], poll, gram[:split, :split])
    extend_panel(columns[:split], columns[split:], k, poll)
    return k


def extend_panel(pivots: Array, columns: Array, k: Array, poll: Poll) -> None:
    """Make the columns the next pivots of a panel, and fill in their rows of K: K_21 = -K_2 H_2^T H_1 K_1."""
    old, new = slice(len(pivots)), slice(len(pivots), len(pivots) + len(columns))
    if len(pivots):
        apply_panel(pivots, k[old, old], columns, poll)
    k[new, new] = factor_panel(columns, poll)
    if len(pivots):
        k[new, old] = -k[new, new] @ inner(columns, pivots, poll) @ k[old, old]


def panel_matrix(pivots: Array, gammas: Array) -> Array:
    """Return K for pivots that were found one at a time."""
    return invert_lower(np.diag(1 / gammas) + np.tril(pivots @ pivots.T, -1))


def invert_lower(lower: Array) -> Array:
    """Invert a lower triangular matrix by halving, which unlike LU with pivoting ignores its scaling."""
    half = len(lower) // 2
    if len(lower) <= 48:
        # In reverse order the matrix is upper triangular, which leaves LU nothing to exchange.
        return np.linalg.inv(lower[::-1, ::-1])[::-1, ::-1].astype(np.float64)
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = first = invert_lower(lower[:half, :half])
    inverse[half:, half:] = second = invert_lower(lower[half:, half:])
    inverse[half:, :half] = -second @ lower[half:, :half] @ first
    return inverse


def _safe_inverse_root(gram: Array) -> Array:
    """Return the inverse Cholesky factor of the longest leading part of the matrix that can be trusted."""
    norms = np.sqrt(gram.diagonal())
    scaled = gram / norms / norms[:, None]
    # Centred columns sum to zero, so the last one is often all that stands in the way.
    for size in (len(gram), len(gram) - 1):
        try:
            inverse = invert_lower(np.asarray(np.linalg.cholesky(scaled[:size, :size]), np.float64))
        except np.linalg.LinAlgError:
            continue
        trusted = (np.vecdot(inverse, inverse) <= _GROWTH_LIMIT).tolist()
        safe = [*trusted, False].index(False)
        return inverse[:safe, :safe] / norms[:safe]
    return np.zeros((0, 0))


def _multiply_lower(lower: Array, columns: Array, poll: Poll) -> None:
    """columns <- lower @ columns, from the last rows up, skipping most of the zeros."""
    steps = pieces(len(columns), min(max(len(columns) // 4, 24), 128) if len(columns) > 48 else 48)[::-1]
    for part in chunks(columns.shape[1], len(columns)):
        for rows in steps:
            columns[rows, part] = lower[rows, : rows.stop] @ columns[: rows.stop, part]
        poll()
