"""The local analysis, for 8 neighbouring locations at a time.

At a location, let S = sqrt(w) V for its K observations with taper weights w, and A = I + S^T S. A state row
with anomalies a gets, with s = a^T A^-1 S^T sqrt(w) d / sqrt(N - 1), the deviations from its old mean:

    letkf:   s + A^(-1/2) a
    ldenkf:  s + (a + A^-1 a) / 2
    lenkf:   s + A^-1 a + E^T sqrt(w) S A^-1 a / sqrt(N - 1)

No N x N transform is formed. letkf reduces A to tridiagonal form and applies a rational approximation of the
root; the others use Cholesky's factor. With K < N the same is done with the smaller B = I + S S^T, since
(A + t I)^-1 = (I - S^T (B + t I)^-1 S) / (1 + t).

The 8 locations share one list of observations, and only the weights differ from lane to lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels import lane_algebra as algebra
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled, internal, vectorized
from parsmenkf.kernels.lane_algebra import MOST_TERMS, PADDING, combine, dot
from parsmenkf.kernels.lanes import WIDTH, load, splat, splat_at, sqrt, store
from parsmenkf.kernels.neighbours import Tree, enclose, search, weight

KINDS = ("enkf", "denkf", "etkf")
_ENKF, _DENKF, _ETKF = range(3)
UNREACHED, SOLVED, TOO_HARD = range(3)
# Forming S^T S costs as many digits as its trace has. Beyond this, a location is left to the sweep.
_LARGEST_TRACE = 1e7


class Nearby(NamedTuple):
    """The whitened observations that a rank holds. The tree's labels are their rows."""

    tree: Tree
    v: Array  # (observations, N)
    d: Array  # (observations,)
    e: Array  # (observations, N), or (observations, 0) without perturbations


class _Work(NamedTuple):
    rows: Array  # (K, N + 1 + PADDING): [d | v] of the group's observations
    noise: Array  # (K, N + PADDING)
    weights: Array  # the rest are vectors of lanes
    scaled: Array
    matrix: Array
    right: Array
    below: Array
    pivots: Array
    shifted: Array
    anomalies: Array
    x: Array
    y: Array


@compiled
def _vector(length: int) -> Array:
    """Return (length, 8) zeros that start on a cache line."""
    flat = np.zeros((length + PADDING + 2) * WIDTH)
    skip = (-np.intp(flat.ctypes.data) % 64) // 8
    return flat[skip : skip + (length + PADDING + 1) * WIDTH].reshape(-1, WIDTH)


@compiled
def _allocate(most: int, members: int) -> _Work:
    size, longer = min(most, members), max(most, members)
    return _Work(
        np.zeros((most + PADDING, members + 1 + PADDING)),
        np.zeros((most, members + PADDING)),
        _vector(most),
        _vector(longer),
        _vector(size * (size + 1) // 2),
        _vector(size),
        _vector(size),
        _vector(size * MOST_TERMS),
        _vector(size * MOST_TERMS),
        _vector(members),
        _vector(longer),
        _vector(longer),
    )


@compiled
def solve_locations(
    prior: Array,
    posterior: Array,
    status: NDArray[Any],
    points: Array,
    order: Indices,
    nearby: Nearby,
    kind: int,
    inflation: float,
    factors: Array,
    table: Array,
    terms: Indices,
) -> None:
    """Analyse the locations in `order`, of (values, locations, N) arrays, and set their status.

    Only SOLVED locations are written. `table` and `terms` are those of inverse_root_table.
    V has had the `inflation`, but not each location's own further one, in `factors`.
    """
    members = prior.shape[2]
    found, box = np.empty(len(nearby.tree.points) + 1, np.intp), np.empty(8)
    group, work, own = np.empty((WIDTH, 4)), _allocate(0, members), _vector(1)
    for first in range(0, len(order), WIDTH):
        locations = order[first : first + WIDTH]
        store(own, 0, splat(1.0))
        for lane in range(len(locations)):
            own[0, lane] = factors[locations[lane]]
            for axis in range(4):
                group[lane, axis] = points[locations[lane], axis]
        enclose(group, 0, len(locations), box)
        count = search(nearby.tree, box, found)
        if count > len(work.noise):
            work = _allocate(count + count // 2, members)
        count = _gather(nearby, found, count, group, own, locations, status, work)
        if not count:
            continue
        size = _form_system(work, count, members)
        octaves = 0
        if kind == _ETKF:
            octaves = _prepare_root(work, size, table, terms)
        else:
            algebra.cholesky(work.matrix, size)
        for value in range(len(prior)):
            _load_anomalies(prior[value], locations, work.anomalies)
            _analyse_row(work, count, members, kind, inflation, own, table[octaves], terms[octaves])
            _add_increments(prior[value], posterior[value], locations, status, work.x)


@vectorized
def _row_product(a: Array, i: int, b: Array, j: int, first: int, last: int) -> float:
    x, y, total = a[i, first:last], b[j, first:last], 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@internal
def _gather(
    nearby: Nearby,
    found: Indices,
    count: int,
    group: Array,
    factors: Array,
    locations: Indices,
    status: NDArray[Any],
    work: _Work,
) -> int:
    """Copy the observations that reach any lane, with their weights. Return their number."""
    (places, labels, _, _, taper), v, d, e = nearby
    rows, noise, weights, traces = work.rows, work.noise, work.weights, work.y
    members, kept = v.shape[1], 0
    trace = total = splat(0.0)
    for k in range(count):
        row, largest = labels[found[k]], 0.0
        store(weights, kept, splat(0.0))
        for lane in range(len(locations)):
            weights[kept, lane] = weight(group, lane, places, found[k], taper)
            largest = max(largest, weights[kept, lane])
        if largest > 0:
            store(weights, kept, load(weights, kept) * load(factors, 0) * load(factors, 0))
            rows[kept, 0] = d[row]
            for j in range(members):
                rows[kept, 1 + j] = v[row, j]
            for j in range(e.shape[1]):
                noise[kept, j] = e[row, j]
            total += load(weights, kept)
            trace += load(weights, kept) * splat(_row_product(v, row, v, row, 0, members))
            kept += 1
    store(traces, 0, trace)
    store(traces, 1, total)
    solvable = False
    for lane in range(len(locations)):
        if not traces[0, lane] <= _LARGEST_TRACE:
            status[locations[lane]] = TOO_HARD
            for k in range(kept):
                weights[k, lane] = 0
        elif traces[1, lane] > 0:
            status[locations[lane]], solvable = SOLVED, True
    return kept if solvable else 0


@internal
def _form_system(work: _Work, count: int, members: int) -> int:
    """Form A and S^T sqrt(w) d, or B and sqrt(w) d, leaving sqrt(w) as the weights. Return the size."""
    rows, weights, matrix, right = work.rows, work.weights, work.matrix, work.right
    width, size = rows.shape[1], min(count, members)
    for i in range(size):
        at = i * (i + 1) // 2
        if count < members:
            root = sqrt(load(weights, i))
            store(weights, i, root)
            store(right, i, root * splat(rows[i, 0]))
            for j in range(i + 1):
                store(
                    matrix,
                    at + j,
                    root * load(weights, j) * splat(_row_product(rows, i, rows, j, 1, members + 1)),
                )
        else:
            for k in range(count):
                store(work.scaled, k, load(weights, k) * splat_at(rows, k * width + 1 + i))
            combine(work.scaled, count, rows, width, 1, work.x, 0, i + 2)
            store(right, i, load(work.x, 0))
            for j in range(i + 1):
                store(matrix, at + j, load(work.x, j + 1))
        store(matrix, at + i, load(matrix, at + i) + splat(1.0))
    return size


@internal
def _prepare_root(work: _Work, size: int, table: Array, terms: Indices) -> int:
    """Tridiagonalize, multiply the right side by T^-1 Q^T, and factor the root's shifts."""
    algebra.tridiagonalize(work.matrix, size, work.below, work.x)
    algebra.reflect(work.matrix, size, work.right, True)
    algebra.factor_shifted(work.matrix, size, work.below, table[0, 0], 1, work.pivots)
    algebra.solve_shifted(size, work.below, work.pivots, table[0, 1], 1, work.right, work.shifted)
    octaves = algebra.spectrum_octaves(work.matrix, size, work.below)
    algebra.factor_shifted(work.matrix, size, work.below, table[octaves, 0], terms[octaves], work.pivots)
    return octaves


@internal
def _load_anomalies(prior: Array, locations: Indices, anomalies: Array) -> None:
    members = prior.shape[1]
    for lane in range(WIDTH):
        row = prior[locations[min(lane, len(locations) - 1)]]
        origin = row[0]
        for j in range(members):
            anomalies[j, lane] = row[j] - origin
    mean = splat(0.0)
    for j in range(members):
        mean += load(anomalies, j)
    mean = mean / splat(members)
    for j in range(members):
        store(anomalies, j, load(anomalies, j) - mean)


@internal
def _add_increments(
    prior: Array, posterior: Array, locations: Indices, status: NDArray[Any], x: Array
) -> None:
    for lane in range(len(locations)):
        if status[locations[lane]] == SOLVED:
            before, after = prior[locations[lane]], posterior[locations[lane]]
            for j in range(len(before)):
                after[j] = before[j] + x[j, lane]


@internal
def _analyse_row(
    work: _Work,
    count: int,
    members: int,
    kind: int,
    inflation: float,
    factors: Array,
    root: Array,
    terms: int,
) -> None:
    """Leave in work.x the increments of the state row whose anomalies are loaded."""
    a, x, y, gain, weights = work.anomalies, work.x, work.y, work.scaled, work.weights
    small, size, width = count < members, min(count, members), work.rows.shape[1]
    v = work.rows[0, 1:]  # `combine` goes on from there into the later rows
    if small:
        combine(a, members, v, 1, width, x, 0, count)
    for i in range(size):
        store(x, i, load(weights, i) * load(x, i) if small else load(a, i))
    if kind == _ETKF:
        algebra.reflect(work.matrix, size, x, True)
        shift = dot(x, 0, work.right, 0, size)
        algebra.solve_shifted(size, work.below, work.pivots, root[1 + small], terms, x, work.shifted)
        algebra.reflect(work.matrix, size, x, False)
    else:
        algebra.cholesky_solve(work.matrix, size, x)
        shift = dot(x, 0, work.right, 0, size)
    if small or kind == _ENKF:
        if not small:
            combine(x, members, v, 1, width, y, 0, count)
        for k in range(count):
            store(gain, k, load(weights, k) * load(x if small else y, k))
    if small:
        combine(gain, count, v, width, 1, x, 0, members)
    if kind == _ENKF:
        combine(gain, count, work.noise, work.noise.shape[1], 1, y, 0, members)
    # A location's factor came in through the weights, which scale d and E as well as V.
    scale, share = splat(1 / math.sqrt(members - 1)) / load(factors, 0), splat(0.5 if kind == _DENKF else 1.0)
    total = splat(inflation) * load(factors, 0)
    for j in range(members):
        shrunk = load(x, j) if small else load(a, j) - load(x, j)
        change = scale * (shift + load(y, j) if kind == _ENKF else shift) - share * shrunk
        store(x, j, total * change + (total - splat(1.0)) * load(a, j))
