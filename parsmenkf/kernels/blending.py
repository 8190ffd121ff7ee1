"""Weights that are interpolated between four nodes, and applied at once.

A node's (N, N) weights T have columns that sum to zero, and a state row x becomes x + (x - x[0]) T. They are
kept in strips of 8 columns, as (strips, N, 8), so that one vector gives the increments of 8 members.
"""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled
from parsmenkf.kernels.lane_algebra import PADDING, combine
from parsmenkf.kernels.lanes import WIDTH, load, splat, store


def in_strips(weights: Array) -> Array:
    """Turn (N, nodes, N) into (nodes, strips, N, 8)."""
    size, nodes = weights.shape[:2]
    padded = np.pad(weights, ((0, 0), (0, 0), (0, -size % WIDTH)))
    return padded.reshape(size, nodes, -1, WIDTH).transpose(1, 2, 0, 3)


@compiled
def apply_blends(values: Array, order: Indices, weights: Array, nodes: Indices, shares: Array) -> None:
    """Update (values, locations, N) in place, at the locations in `order`.

    Location i gets the sum over its 4 corners k of shares[i, k] weights[nodes[i, k]].
    """
    count, strips, size = len(values), weights.shape[1], values.shape[2]
    differences = np.zeros((count + PADDING, size))
    blend, increments = np.empty((size, WIDTH)), np.empty((count + PADDING, WIDTH))
    for i in order:
        for value in range(count):
            for j in range(size):
                differences[value, j] = values[value, i, j] - values[value, i, 0]
        for strip in range(strips):
            for j in range(size):
                store(blend, j, splat(0.0))
            for corner in range(4):
                share, at = splat(shares[i, corner]), (nodes[i, corner] * strips + strip) * size
                for j in range(size if shares[i, corner] else 0):
                    store(blend, j, load(blend, j) + share * load(weights, at + j))
            combine(blend, size, differences, 1, size, increments, 0, count)
            for value in range(count):
                for lane in range(min(WIDTH, size - strip * WIDTH)):
                    values[value, i, strip * WIDTH + lane] += increments[value, lane]
