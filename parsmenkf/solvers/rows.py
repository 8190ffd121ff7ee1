"""The rows layout: one reduction compresses all observations to N equivalent ones.

A batch is some whitened rows (V, d, E) of anomalies, mean innovation and perturbations. The analysis
depends on them only through C = V^T V, V^T d and V^T E, so any small (V, d, E) with the same products serves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.team import Team
from parsmenkf.solvers.dispatch import OVERFLOW

Batch = tuple[Array, Array, Array | None]
_TRUSTED_CONDITION = 1e5  # of I + C; the Gram matrix then costs at most 5 of the 16 digits
_TRUSTED_CANCELLATION = 1e8  # in the leftover, which serves only the chi-square
_EPSILON = np.finfo(np.float64).eps


@dataclass(frozen=True)
class Compressed:
    v: Array  # (rows, N)
    innovation: Array  # (rows,)
    noise: Array  # (rows, N), or (rows, 0) without perturbations
    leftover: float  # the squared part of d that the ensemble cannot span
    # (rows, N). It takes draws for the symmetric root of C to these rows, whose basis depends on rounding.
    rotation: Array


def compress(team: Team, batches: Callable[[], Iterator[Batch]], size: int, perturbed: bool) -> Compressed:
    """Reduce by the Gram matrix, or read the batches once more and reduce by QR where that is not safe."""
    sums = np.zeros((size + 1, size + 1 + size * perturbed))
    for v, d, e in batches():
        sums[:size, :size] += v.T @ v
        sums[:size, size] += d @ v
        sums[size, size] += d @ d
        if e is not None:
            sums[:size, size + 1 :] += v.T @ e
    if not np.isfinite(team.reduce(sums)).all():
        raise RunError(OVERFLOW)
    basis = _anomaly_basis(size)
    values, vectors = np.linalg.eigh(basis.T @ sums[:size, :size] @ basis)
    # A floor, unlike a cut-off, keeps V^T d whole in the directions that are barely observed.
    floor = max(_EPSILON * values[-1], _EPSILON**2)
    roots, directions = np.sqrt(np.maximum(values, floor))[:, None], (basis @ vectors).T
    right = directions @ sums[:size, size:] / roots
    leftover = sums[size, size] - right[:, 0] @ right[:, 0]
    # The ranks must take the same branch, even if their hardware rounds differently.
    ill_conditioned = 1 + values[-1] > _TRUSTED_CONDITION * (1 + values[0])
    if team.any(ill_conditioned or sums[size, size] > _TRUSTED_CANCELLATION * max(leftover, 1)):
        return _by_qr(team, batches(), size, sums.shape[1])
    rotation = directions * (values > size * floor)[:, None]
    return Compressed(roots * directions, right[:, 0], right[:, 1:], max(leftover, 0), rotation)


def _by_qr(team: Team, batches: Iterator[Batch], size: int, width: int) -> Compressed:
    def merge(upper: Array, rows: Array) -> Array:
        # Householder's QR is accurate row by row if the largest rows come first.
        stacked = np.concatenate([upper, rows])
        order = np.argsort(-np.abs(stacked[:, :size]).max(axis=1), kind="stable")
        return np.ascontiguousarray(np.linalg.qr(stacked[order], mode="r")[: size + 1])

    upper = np.zeros((size + 1, width))
    for v, d, e in batches:
        upper = merge(upper, np.column_stack([v, d] if e is None else [v, d, e]))
    upper = team.fold(upper, merge)
    v, right = upper[:size, :size], upper[:size, size:]
    u, _, qt = np.linalg.svd(v)
    return Compressed(v, right[:, 0], right[:, 1:], upper[size, size] ** 2, u @ qt)


def _anomaly_basis(size: int) -> Array:
    """Return (N, N - 1) orthonormal columns that sum to zero, from a Householder reflection."""
    normal = np.ones(size)
    normal[0] += np.sqrt(size)
    return (np.eye(size) - np.outer(normal, normal / (size + np.sqrt(size))))[:, 1:]
