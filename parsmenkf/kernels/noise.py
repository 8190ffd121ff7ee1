"""Gaussian random fields at any points: white noise on a lattice, smoothed.

With positions in units of the length, lattice nodes x_j that lie 0.8 apart, and independent normals w_j,

    f(x) = sum_j k(x - x_j) w_j / sqrt(sum_j k(x - x_j)^2),    k(r) = exp(-r^2)

has variance 1 and the correlation exp(-d^2 / 2), to 0.005. k is a product over up to three axes and the
level, with 6 nodes along each. A node's draw is a hash of its indices, so the lattice is never stored, and
fields on different grids, tiles or ranks fit together.
"""

import math
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled, inlined, vectorized
from parsmenkf.kernels.streams import Streams

# These three are part of what a seed means.
_SPACING, _TAPS, _BITS = 0.8, 6, 12
_PLANE = _TAPS**2
_HELD = 256  # vertical nodes whose draws are kept while the points stay in one cell
FARTHEST = 1e14  # lengths from the origin, beyond which float64 cannot place a point in its cell

Keys = NDArray[np.uint64]


def centred_draws(streams: Streams, purpose: str, member: int, members: int) -> tuple[Keys, Array]:
    """Return the keys and weights of the draws whose sum is one member's white noise.

    Each split of the members into halves has a draw, which moves them apart and leaves their mean. These
    contrasts are orthonormal, so the result is distributed as independent normals less their mean.
    """
    keys, weights, start, stop = [], [], 0, members
    while stop - start > 1:
        split, whole = (start + stop) // 2, stop - start
        sign, start, stop = (1, start, split) if member < split else (-1, split, stop)
        keys.append(streams.generator(purpose, split).integers(2**64, dtype=np.uint64) | np.uint64(1))
        weights.append(sign * math.sqrt(1 / (stop - start) - 1 / whole))
    return np.array(keys, np.uint64), np.array(weights)


class NoiseLattice:
    """Take (points, axes) positions and each axis's period or 0, in lengths. A point at NaN gets no noise."""

    def __init__(self, positions: Array, periods: Array) -> None:
        self._around, self._spacing = np.zeros(3, np.int64), np.full(3, _SPACING)
        lacking = 3 - positions.shape[1]
        self._around[:lacking] = 1  # such an axis is a circle of one node
        for axis, period in enumerate(periods, lacking):
            if period:
                self._around[axis] = max(round(period / _SPACING), 1)
                self._spacing[axis] = period / self._around[axis]
        self.placed = np.isfinite(positions.sum(axis=1))
        known = np.flatnonzero(self.placed)
        places = np.zeros((len(known), 3))
        places[:, lacking:] = positions[known]
        places /= self._spacing
        order = np.lexsort(np.floor(places).T)
        self._points, self._places = known[order], places[order]

    def noise(self, keys: Keys, weights: Array, levels: NDArray[np.float32] | None = None) -> Array:
        """Return (layers, points) at levels in vertical lengths, (layers, points or 1), or else one layer."""
        flat = levels is None
        levels = np.zeros((1, 1), np.float32) if levels is None else levels
        result = np.zeros((len(levels), len(self.placed)))
        lattice = self._places, self._points, self._spacing, self._around
        _smooth(*lattice, levels, int(flat), keys, weights, _quantiles(), result)
        return result


@cache
def _quantiles() -> Array:
    table = np.array([NormalDist().inv_cdf((k + 0.5) / 2**_BITS) for k in range(2**_BITS)])
    return np.asarray(table / table.std())


@inlined
def _mixed(state: Any, index: int) -> Any:
    """SplitMix64, `index` steps on from a state."""
    bits = state + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def _weigh(place: float, spacing: float, around: int, taps: Array, row: int) -> int:
    """Fill taps[row] with unit weights of the nodes round a place, and return the first node's index."""
    first = math.floor(place) - _TAPS // 2 + 1
    for tap in range(_TAPS):
        taps[row, tap] = 1.0 if around == 1 and tap == 0 else 0.0
    if around == 1:
        return 0
    squared, away, total = spacing * spacing, place - first, 0.0
    weight, ratio = math.exp(-squared * away * away), math.exp(squared * (2 * away - 1))
    shrink, edge = math.exp(-2 * squared), math.exp(-squared * (_TAPS // 2) ** 2)
    for tap in range(_TAPS):  # less the edge, so that the field has no steps
        taps[row, tap % around if 0 < around < _TAPS else tap] += weight - edge
        weight, ratio = weight * ratio, ratio * shrink
    for tap in range(_TAPS):
        total += taps[row, tap] ** 2
    total = 1 / math.sqrt(total)
    for tap in range(_TAPS):
        taps[row, tap] *= total
    return first


@vectorized
def _dot(stencil: Array, draws: Array, slot: int) -> float:
    total = 0.0
    for node in range(len(stencil)):
        total += stencil[node] * draws[slot, node]
    return total


@inlined
def _draw(
    names: Keys,
    height: int,
    keys: Keys,
    weights: Array,
    quantiles: Array,
    hashes: Keys,
    draws: Array,
    slot: int,
    planes: int,
) -> None:
    """Fill draws[slot] for a cell's nodes. The top bits of a node's hash times an odd key pick a quantile."""
    for tap in range(planes):
        for j in range(_TAPS):
            for k in range(_TAPS):
                hashes[j * _TAPS + k] = _mixed(names[0, tap] + names[1, j] + names[2, k], height)
                draws[slot, tap * _PLANE + j * _TAPS + k] = 0.0
        for draw in range(len(keys)):
            key, weight = keys[draw], weights[draw]
            for node in range(_PLANE):
                draws[slot, tap * _PLANE + node] += (
                    weight * quantiles[hashes[node] * key >> np.uint64(64 - _BITS)]
                )


@compiled
def _smooth(
    places: Array,
    points: Indices,
    spacing: Array,
    around: Indices,
    levels: NDArray[np.float32],
    flat: int,
    keys: Keys,
    weights: Array,
    quantiles: Array,
    result: Array,
) -> None:
    """The points come cell by cell. A cell's draws and a column's sums are made when first needed."""
    layers, planes, cell = len(levels), 1 if around[0] == 1 else _TAPS, 0
    across, down, plane = np.empty((3, _TAPS)), np.empty((layers, _TAPS)), np.empty(_PLANE)
    firsts, tops, weighed = np.zeros(3, np.int64), np.zeros(layers, np.int64), np.full(layers, np.nan)
    names, hashes = np.empty((3, _TAPS), np.uint64), np.empty(_PLANE, np.uint64)
    draws, sums, stencil = np.empty((_HELD, planes * _PLANE)), np.empty(_HELD), np.empty(planes * _PLANE)
    held = np.full((_HELD, 3), -1)  # each slot's vertical node, and the cell and point that it is good for
    for number in range(len(points)):
        for axis in range(3):
            first = _weigh(places[number, axis], spacing[axis], around[axis], across, axis)
            if first != firsts[axis] or number == 0:
                firsts[axis], cell = first, number
                for tap in range(_TAPS):
                    index = (first + tap) % around[axis] if around[axis] else first + tap
                    names[axis, tap] = _mixed(np.uint64(axis + 1), index)
        for j in range(_TAPS):
            for k in range(_TAPS):
                plane[j * _TAPS + k] = across[1, j] * across[2, k]
        for tap in range(planes):
            weight = across[0, tap]
            for node in range(_PLANE):
                stencil[tap * _PLANE + node] = weight * plane[node]
        for layer in range(layers):
            level, total = levels[layer, points[number] if levels.shape[1] > 1 else 0], 0.0
            if level != weighed[layer]:
                weighed[layer], tops[layer] = level, _weigh(level / _SPACING, _SPACING, flat, down, layer)
            for tap in range(1 if flat else _TAPS):
                height = tops[layer] + tap
                slot = height & (_HELD - 1)
                if held[slot, 0] != height or held[slot, 1] != cell:
                    held[slot, 0], held[slot, 1], held[slot, 2] = height, cell, -1
                    _draw(names, height, keys, weights, quantiles, hashes, draws, slot, planes)
                if held[slot, 2] != number:
                    held[slot, 2], sums[slot] = number, _dot(stencil, draws, slot)
                total += down[layer, tap] * sums[slot]
            result[layer, points[number]] = total
