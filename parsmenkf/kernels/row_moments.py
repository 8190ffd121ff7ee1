"""`anomalies.mean_and_spread` in one pass, for the jobs that load compiled code in any case."""

import math

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.compiled import compiled, vectorized


def mean_and_spread(slab: Array) -> Array:
    found = np.empty((2, len(slab)))
    _moments(np.ascontiguousarray(slab), found)
    return found


@vectorized
def _sums(slab: Array, row: int) -> tuple[float, float]:
    first, total, squares = slab[row, 0], 0.0, 0.0
    for member in range(slab.shape[1]):
        step = slab[row, member] - first
        total += step
        squares += step * step
    return total, squares


@compiled
def _moments(slab: Array, found: Array) -> None:
    size = slab.shape[1]
    for row in range(len(slab)):
        total, squares = _sums(slab, row)
        scatter = squares - total * (total / size)
        found[0, row] = slab[row, 0] + total / size
        found[1, row] = 0.0 if scatter < 0 else math.sqrt(scatter / (size - (size > 1)))
