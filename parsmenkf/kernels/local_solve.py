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
from parsmenkf.kernels.compiled import compiled, inlined, internal, vectorized
from parsmenkf.kernels.lane_algebra import BLOCK, MOST_TERMS, OCTAVES, combine, dot
from parsmenkf.kernels.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    Vector,
    address,
    aligned,
    any_below,
    as_numbers,
    as_vector,
    if_below,
    splat,
    sqrt,
)
from parsmenkf.kernels.neighbours import GROUP, Tree, near_group, room_to_search, weight

KINDS = ("enkf", "denkf", "etkf")
ENKF, DENKF, ETKF = range(3)
UNREACHED, SOLVED, TOO_HARD = range(3)
# Forming S^T S costs as many digits as its trace has. Beyond this, a location is left to local_qr.py.
_LARGEST_TRACE = 1e7
_CHUNK = 48  # observations that are added to A at a time, so that their rows stay in the fastest cache


class Nearby(NamedTuple):
    """The whitened observations that a rank holds. The tree's labels are their rows."""

    tree: Tree
    v: Array  # (observations, N)
    d: Array  # (observations,)
    e: Array  # (observations, N), or (observations, 0) without perturbations


class _Work(NamedTuple):
    rows: Numbers  # [d | v] of the group's observations, `pitch` apart
    noise: Numbers  # their e, likewise
    weights: Vector
    scaled: Vector
    y: Vector
    matrix: Vector  # its rows are `step` apart
    right: Vector
    below: Vector
    pivots: Vector
    shifted: Vector
    anomalies: Vector  # of a BLOCK of state rows, `pitch` apart
    x: Vector  # likewise
    pitch: int
    step: int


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
) -> None:
    """Analyse the locations in `order`, of (values, locations, N) arrays, and set their status.

    Only the posterior of SOLVED locations means anything. V has had the `inflation`, but not each location's
    own further one, in `factors`.
    """
    members, found = prior.shape[2], room_to_search(nearby.tree)
    room, pitch = min(len(found), 256), members + BLOCK
    while True:  # the loop comes back for more room when a group has more observations
        size, longer = min(room, members), max(room, members) + BLOCK
        step, roots = (size + BLOCK) | 1, size * MOST_TERMS * (kind == ETKF)
        rows = ((room if kind == ENKF else max(size, _CHUNK)) + BLOCK) * pitch // WIDTH + 1
        lengths = [GROUP, rows, rows * (kind == ENKF), longer, longer, longer, (size + BLOCK) * step, size]
        starts = np.cumsum([*lengths, size + 1, roots, roots, BLOCK * pitch, BLOCK * pitch])
        space = (aligned(starts[-1]), starts, found, room, pitch, step, *algebra.inverse_root_table())
        done, count = _solve(
            prior, posterior, status, points, order, nearby, kind, inflation, factors, *space
        )
        if not count:
            return
        order, room = order[done:], 2 * count


@compiled
def _solve(
    prior: Array,
    posterior: Array,
    status: NDArray[Any],
    points: Array,
    order: Indices,
    nearby: Nearby,
    kind: int,
    inflation: float,
    factors: Array,
    space: Array,
    starts: Indices,
    found: Indices,
    room: int,
    pitch: int,
    step: int,
    table: Array,
    terms: Indices,
) -> tuple[int, int]:
    """Return how many locations were done, and the count of observations that found no room, or else 0."""
    (values, plane, members), group, at = prior.shape, as_vector(address(space)), address(starts)
    work = _Work(
        as_numbers(group + at[0]),
        as_numbers(group + at[1]),
        group + at[2],
        group + at[3],
        group + at[4],
        group + (at[5] + 1),  # `_form_system` puts an entry before each row
        group + at[6],
        group + at[7],
        group + at[8],
        group + at[9],
        group + at[10],
        group + at[11],
        pitch,
        step,
    )
    state, near, plane = address(status), address(found), plane * members
    for first in range(0, len(order), WIDTH):
        locations, lanes = address(order) + first, min(len(order) - first, WIDTH)
        count = near_group(nearby.tree, address(points), locations, lanes, group, near)
        if count > room:
            return first, count
        own = in_lanes(address(factors), locations, lanes, work.y)
        count, total = _weigh(nearby.tree, group, own * own, near, count, work.weights)
        trace = _form_system(
            work, address(nearby.v), address(nearby.d), address(nearby.e), near, count, members, kind
        )
        solved = _classify(total, trace, work.y, locations, lanes, state)
        if not any_below(0.0, solved):
            continue
        size, octaves = min(count, members), 1
        if kind == ETKF:
            bound = if_below(
                0.0, solved, algebra.tridiagonalize(work.matrix, step, size, work.below, work.y), 0.0
            )
            while octaves < OCTAVES and any_below(1 << octaves, bound):
                octaves += 1
        else:
            algebra.cholesky(work.matrix, step, size)
        root, used = address(table) + 3 * MOST_TERMS * octaves, address(terms)[octaves]
        if kind == ETKF:
            _prepare_root(work, size, address(table), root, used)
        for block in range(0, values, BLOCK):
            rows = min(values - block, BLOCK)
            for row in range(rows):
                a, x = work.anomalies + row * pitch, work.x + row * pitch
                load_anomalies(address(prior) + (block + row) * plane, locations, lanes, members, a)
                _project(work, a, x, count, members)
            if kind != ETKF:
                algebra.cholesky_solve(work.matrix, step, size, work.x, pitch)
            for row in range(rows):
                a, x, offset = work.anomalies + row * pitch, work.x + row * pitch, (block + row) * plane
                shift = _shrink(work, a, x, count, members, kind, root, used)
                to_increments(a, x, shift, work.y, members, kind, inflation, own)
                add_increments(
                    address(prior) + offset, address(posterior) + offset, locations, lanes, members, x
                )
    return len(order), 0


@internal
def in_lanes(numbers: Numbers, locations: Numbers, lanes: int, spare: Vector) -> Lanes:
    spare[0] = splat(1.0)
    for lane in range(lanes):
        as_numbers(spare)[lane] = numbers[locations[lane]]
    return spare[0]


@internal
def _weigh(
    tree: Tree, group: Vector, scale: Lanes, found: Numbers, count: int, weights: Vector
) -> tuple[int, Lanes]:
    """Keep the labels and weights of the observations that reach any lane. Return their count and sum."""
    kept, total, width = 0, splat(0.0), tree.points.shape[1]
    for k in range(count):
        tapered = weight(group, address(tree.points) + found[k] * width, width, address(tree.taper))
        weights[kept], found[kept] = tapered * scale, address(tree.labels)[found[k]]
        total += tapered
        kept += any_below(0.0, tapered)
    return kept, total


@internal
def _classify(
    total: Lanes, trace: Lanes, spare: Vector, locations: Numbers, lanes: int, status: Numbers
) -> Lanes:
    """Set the locations' status. Return 1 in the lanes that are SOLVED, and else 0."""
    spare[0] = if_below(0.0, total, if_below(trace, _LARGEST_TRACE, SOLVED, TOO_HARD), UNREACHED)
    for lane in range(lanes):
        status[locations[lane]] = as_numbers(spare)[lane]
    return if_below(spare[0], TOO_HARD, spare[0], 0.0)


@vectorized
def _product(x: Numbers, y: Numbers, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += x[k] * y[k]
    return total


@inlined
def _copy(source: Numbers, target: Numbers, length: int) -> None:
    for j in range(length):
        target[j] = source[j]


@internal
def _form_system(
    work: _Work, v: Numbers, d: Numbers, e: Numbers, labels: Numbers, count: int, members: int, kind: int
) -> Lanes:
    """Form A and S^T sqrt(w) d, or B and sqrt(w) d, leaving sqrt(w) as the weights. Return S^T S's trace."""
    weights, scaled, pitch, small = work.weights, work.scaled, work.pitch, count < members
    for first in range(0, count, _CHUNK):
        rows, length = work.rows + first * pitch * (small or kind == ENKF), min(count - first, _CHUNK)
        for k in range(length):
            label = labels[first + k]
            rows[k * pitch] = d[label]
            _copy(v + label * members, rows + (k * pitch + 1), members)
            if kind == ENKF:
                _copy(e + label * members, work.noise + (first + k) * pitch, members)
        for i in range(0 if small else members):
            for k in range(length):
                scaled[k] = weights[first + k] * rows[k * pitch + 1 + i]
            combine(scaled, length, rows, pitch, 1, work.matrix + (i * work.step - 1), i + 2, first > 0)
    trace = splat(0.0)
    for i in range(min(count, members)):
        row, own = work.matrix + i * work.step, work.rows + i * pitch
        if small:
            weights[i] = root = sqrt(weights[i])
            row[-1] = root * own[0]
            for j in range(i + 1):
                row[j] = root * weights[j] * _product(own + 1, work.rows + (j * pitch + 1), members)
        trace += row[i]
        work.right[i], row[i] = row[-1], row[i] + 1.0
    return trace


@internal
def _prepare_root(work: _Work, size: int, inverse: Numbers, root: Numbers, terms: int) -> None:
    """Multiply the right side by T^-1 Q^T, and factor the root's shifts."""
    algebra.reflect(work.matrix, work.step, size, work.right, -1)
    algebra.factor_shifted(work.matrix, work.step, size, work.below, inverse, 1, work.pivots)
    algebra.solve_shifted(size, work.below, work.pivots, inverse + MOST_TERMS, 1, work.right, work.shifted)
    algebra.factor_shifted(work.matrix, work.step, size, work.below, root, terms, work.pivots)


@internal
def load_anomalies(prior: Numbers, locations: Numbers, lanes: int, members: int, a: Vector) -> None:
    numbers, mean = as_numbers(a), splat(0.0)
    for lane in range(WIDTH):
        row = prior + locations[lane if lane < lanes else 0] * members
        for j in range(members):
            numbers[j * WIDTH + lane] = row[j]
    origin = a[0]
    for j in range(members):
        mean += a[j] - origin
    mean = mean / members
    for j in range(members):
        a[j] = a[j] - origin - mean


@internal
def _project(work: _Work, a: Vector, x: Vector, count: int, members: int) -> None:
    """x = a, or S a if the system is B."""
    if count < members:
        combine(a, members, work.rows + 1, 1, work.pitch, x, count, False)
    for i in range(min(count, members)):
        x[i] = work.weights[i] * x[i] if count < members else a[i]


@internal
def _shrink(
    work: _Work, a: Vector, x: Vector, count: int, members: int, kind: int, root: Numbers, terms: int
) -> Lanes:
    """Go on from `_project` and Cholesky's solve, to the x, shift and work.y that `to_increments` takes."""
    small, size, gain, v = count < members, min(count, members), work.scaled, work.rows + 1
    if kind == ETKF:
        algebra.reflect(work.matrix, work.step, size, x, -1)
    shift = dot(x, work.right, size)
    if kind == ETKF:
        algebra.solve_shifted(
            size, work.below, work.pivots, root + (1 + small) * MOST_TERMS, terms, x, work.shifted
        )
        algebra.reflect(work.matrix, work.step, size, x, 1)
    if small or kind == ENKF:
        if not small:
            combine(x, members, v, 1, work.pitch, gain, count, False)
        for k in range(count):
            gain[k] = work.weights[k] * (x if small else gain)[k]
    if small:
        combine(gain, count, v, work.pitch, 1, x, members, False)
    else:
        for j in range(members):
            x[j] = a[j] - x[j]
    if kind == ENKF:
        combine(gain, count, work.noise, work.pitch, 1, work.y, members, False)
    return shift


@internal
def to_increments(
    a: Vector, x: Vector, shift: Lanes, y: Vector, members: int, kind: int, inflation: float, own: Lanes
) -> None:
    """Turn x = a - A^-1 a, or a - A^(-1/2) a, into increments. `shift` and y are the gains of d and E."""
    # A location's own factor came in through the weights, which scale d and E as well as V.
    scale, share, total = 1 / math.sqrt(members - 1) / own, 0.5 if kind == DENKF else 1.0, inflation * own
    for j in range(members):
        change = scale * (shift + y[j] if kind == ENKF else shift) - share * x[j]
        x[j] = total * change + (total - 1.0) * a[j]


@internal
def add_increments(
    prior: Numbers, posterior: Numbers, locations: Numbers, lanes: int, members: int, x: Vector
) -> None:
    for lane in range(lanes):
        before, after = prior + locations[lane] * members, posterior + locations[lane] * members
        for j in range(members):
            after[j] = before[j] + as_numbers(x)[j * WIDTH + lane]
