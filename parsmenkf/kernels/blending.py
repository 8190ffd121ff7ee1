"""Weights that are interpolated between four nodes, and applied at once.

A node's (N, N) weights T have columns that sum to zero, and a state row x becomes x + (x - x[0]) T. They are
kept in strips of 8 columns, as (strips, N, 8), so that one vector gives the increments of 8 members.
"""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled
from parsmenkf.kernels.lane_algebra import BLOCK, combine
from parsmenkf.kernels.lanes import WIDTH, address, aligned, as_numbers, as_vector


def in_strips(weights: Array) -> Array:
    """Turn (N, nodes, N) into (nodes, strips, N, 8)."""
    size, nodes = weights.shape[:2]
    padded = np.pad(weights, ((0, 0), (0, 0), (0, -size % WIDTH))) if size % WIDTH else weights
    return padded.reshape(size, nodes, -1, WIDTH).transpose(1, 2, 0, 3)


def apply_blends(
    prior: Array, posterior: Array, order: Indices, weights: Array, nodes: Indices, shares: Array
) -> None:
    """Write the analysis of the locations in `order`, of (values, locations, N) arrays.

    Location i gets the sum over its 4 corners k of shares[i, k] weights[nodes[i, k]], which are `aligned`.
    """
    rows, strips, size = len(prior) + BLOCK, weights.shape[1], prior.shape[2]
    _blend(prior, posterior, order, weights, nodes, shares, aligned(size + rows * (2 * strips + 1)))


@compiled
def _blend(
    prior: Array,
    posterior: Array,
    order: Indices,
    weights: Array,
    nodes: Indices,
    shares: Array,
    space: Array,
) -> None:
    (count, locations, size), strips = prior.shape, weights.shape[1]
    blend, kept, rows = as_vector(address(space)), as_vector(address(weights)), count + BLOCK
    strip_of, increments = blend + size, blend + (size + rows)
    differences = as_numbers(increments + rows * strips)
    for i in order:
        for value in range(count):
            before = address(prior) + (value * locations + i) * size
            origin = before[0]
            for j in range(size):
                differences[value * size + j] = before[j] - origin
        node, share = address(nodes) + 4 * i, address(shares) + 4 * i
        for strip in range(strips):
            a, b = kept + (node[0] * strips + strip) * size, kept + (node[1] * strips + strip) * size
            c, d = kept + (node[2] * strips + strip) * size, kept + (node[3] * strips + strip) * size
            for j in range(size):
                blend[j] = share[0] * a[j] + share[1] * b[j] + share[2] * c[j] + share[3] * d[j]
            combine(blend, size, differences, 1, size, strip_of, count, False)
            for value in range(count):
                increments[value * strips + strip] = strip_of[value]
        for value in range(count):
            at, own = (value * locations + i) * size, as_numbers(increments + value * strips)
            for j in range(size):
                address(posterior)[at + j] = address(prior)[at + j] + own[j]
