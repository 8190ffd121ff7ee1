"""A k-d tree that compiled loops can search, and the taper's weights.

Points are (x, y, z, level), from Taper.embed, and observations with radii of their own have those after it.
`taper` is Taper.packed.
"""

import math
from typing import NamedTuple

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.compiled import compiled, inlined, internal
from parsmenkf.kernels.tapers import EARTH_RADIUS_KM

LEAF = 8
_SPHERE, _TAPER, _RADIUS, _LENGTH, _VERTICAL, _STRAIGHT = range(3, 9)  # places in `taper`, after the periods
_OWN_RADIUS, _OWN_VERTICAL, _OWN_STRAIGHT = range(4, 7)  # places in a point that has radii
_SLACK = 1 + 1e-12  # a distance of exactly the radius is within it, however it was rounded


class Tree(NamedTuple):
    points: Array  # (count, 4 or 7), in the tree's order
    labels: Indices  # (count,), what a search returns for each
    boxes: Array  # (nodes, 8): centre and half-widths. Node i has the children 2 i + 1 and 2 i + 2
    reach: Array  # (nodes, 2): the largest straight and vertical radii of a node's points
    taper: Array


def build_tree(points: Array, labels: Indices, taper: Array) -> Tree:
    """Each run of LEAF points in the tree's order is a compact cluster."""
    points, labels = np.array(points, np.float64, order="C"), np.array(labels, np.intp)
    boxes = np.zeros((2 ** (max(len(points) - 1, 0) // LEAF).bit_length() * 2, 8))
    reach = np.zeros((len(boxes), 2))
    _split(points, labels, boxes, reach, taper)
    return Tree(points, labels, boxes, reach, taper)


def covering_boxes(tree: Tree, most: int) -> Array:
    """Return the boxes of the deepest whole level of a tree that has at most `most`, or else its root's."""
    count = 2 ** min(-(-len(tree.points) // LEAF), max(most, 1)).bit_length() // 2
    return tree.boxes[max(count - 1, 0) :][:count]


@inlined
def _middle(first: int, last: int) -> int:
    return first + (last - first + 2 * LEAF - 1) // (2 * LEAF) * LEAF


@internal
def enclose(points: Array, first: int, last: int, box: Array) -> None:
    """Fill in the centre and half-widths of some points. A NaN level is at every level."""
    for axis in range(4):
        low, high, anywhere = np.inf, -np.inf, False
        for i in range(first, last):
            value = points[i, axis]
            low, high, anywhere = min(low, value), max(high, value), anywhere or value != value
        box[axis] = 0.0 if anywhere else (low + high) / 2
        box[4 + axis] = np.inf if anywhere else (high - low) / 2 + 1e-15 * (abs(low) + abs(high))


@compiled
def _split(points: Array, labels: Indices, boxes: Array, reach: Array, taper: Array) -> None:
    spans = np.zeros((len(boxes), 2), np.intp)
    spans[0, 1] = len(points)
    for node in range(len(boxes)):
        first, last, box = spans[node, 0], spans[node, 1], boxes[node]
        enclose(points, first, last, box)
        if points.shape[1] == 4:
            reach[node, 0], reach[node, 1] = taper[_STRAIGHT], taper[_VERTICAL]
        else:
            for i in range(first, last):
                reach[node, 0] = max(reach[node, 0], points[i, _OWN_STRAIGHT])
                reach[node, 1] = max(reach[node, 1], points[i, _OWN_VERTICAL])
        if last - first <= LEAF:
            continue
        axis = 0
        for other in range(1, 3):
            axis = other if box[4 + other] > box[4 + axis] else axis
        if box[4 + axis] / taper[_STRAIGHT] < box[7] / taper[_VERTICAL] < np.inf:
            axis = 3
        middle = _middle(first, last)
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = first, middle
        spans[2 * node + 2, 0], spans[2 * node + 2, 1] = middle, last
        last -= 1
        while first < last:  # Hoare's selection puts the smaller points before the middle
            pivot, i, j = points[middle, axis], first, last
            while i <= j:
                while points[i, axis] < pivot:
                    i += 1
                while points[j, axis] > pivot:
                    j -= 1
                if i <= j:
                    labels[i], labels[j] = labels[j], labels[i]
                    for k in range(points.shape[1]):
                        points[i, k], points[j, k] = points[j, k], points[i, k]
                    i, j = i + 1, j - 1
            first, last = (i if j < middle else first), (j if middle < i else last)


@inlined
def _separation(a: float, b: float, period: float) -> float:
    gap = abs(a - b)
    return min(gap, period - gap) if period else gap


@compiled
def search(tree: Tree, box: Array, found: Indices) -> int:
    """Put the places of the points that may be within reach of a box into `found`, and return their count."""
    points, _, boxes, reach, taper = tree
    stack = np.empty((64, 3), np.intp)
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, 0, len(points)
    depth, count = int(len(points) > 0), 0
    while depth:
        depth -= 1
        node, first, last = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        square, limit, vertical = 0.0, reach[node, 0] ** 2, reach[node, 1] * (1 + 1e-9)
        for axis in range(3):
            gap = (
                _separation(boxes[node, axis], box[axis], taper[axis]) - boxes[node, 4 + axis] - box[4 + axis]
            )
            square += max(gap, 0.0) ** 2
        if square > limit or abs(boxes[node, 3] - box[3]) - boxes[node, 7] - box[7] > vertical:
            continue
        if last - first > LEAF:
            middle = _middle(first, last)
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = 2 * node + 2, middle, last
            stack[depth + 1, 0], stack[depth + 1, 1], stack[depth + 1, 2] = 2 * node + 1, first, middle
            depth += 2
            continue
        for i in range(first, last):
            square = 0.0
            for axis in range(3):
                square += max(_separation(points[i, axis], box[axis], taper[axis]) - box[4 + axis], 0.0) ** 2
            if points.shape[1] > 4:
                limit, vertical = points[i, _OWN_STRAIGHT] ** 2, points[i, _OWN_VERTICAL] * (1 + 1e-9)
            found[count] = i
            count += square <= limit and not abs(points[i, 3] - box[3]) - box[7] > vertical
    return count


@inlined
def _tapered(fraction: float, shape: float, decay: float) -> float:
    """Return the weight at a fraction of the radius. `shape` counts along TAPERS."""
    if fraction > _SLACK:
        return 0.0
    if shape == 1:
        return 1.0
    if shape == 2:
        return math.exp(-fraction * decay)
    z = 2 * fraction
    if z <= 1:
        return 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # In factors, Gaspari and Cohn's outer piece cannot round to a negative number.
    return (2 - z) ** 4 * (z * z + 2 * z - 1 / 2) / (12 * z) if fraction * _SLACK < 1 else 0.0


@inlined
def weight(a: Array, i: int, b: Array, j: int, taper: Array) -> float:
    """Return the taper's weight between the points a[i] and b[j], with the radii of b[j] if it has any."""
    square = 0.0
    for axis in range(3):
        square += _separation(a[i, axis], b[j, axis], taper[axis]) ** 2
    distance = math.sqrt(square)
    if taper[_SPHERE]:
        distance = 2 * EARTH_RADIUS_KM * math.asin(min(distance * (0.5 / EARTH_RADIUS_KM), 1.0))
    radius, vertical = taper[_RADIUS], taper[_VERTICAL]
    if b.shape[1] > 4:
        radius, vertical = b[j, _OWN_RADIUS], b[j, _OWN_VERTICAL]
    decay, height = radius / taper[_LENGTH], abs(a[i, 3] - b[j, 3])
    result = _tapered(distance / radius, taper[_TAPER], decay)
    if height > 0:
        result *= _tapered(height / vertical, taper[_TAPER], decay)
    return result * result if taper[_TAPER] == 3 else result


@compiled
def survey(tree: Tree, boxes: Array, marks: Mask) -> Indices:
    """Mark the tree's places that may reach any of the boxes. Return their count for each box."""
    found, counts = np.empty(len(tree.points) + 1, np.intp), np.empty(len(boxes), np.intp)
    for i in range(len(boxes)):
        counts[i] = search(tree, boxes[i], found)
        for k in range(counts[i]):
            marks[found[k]] = True
    return counts


@compiled
def in_reach(tree: Tree, points: Array, i: int, found: Indices, labels: Indices, weights: Array) -> int:
    """Fill in the labels and weights of all that reach points[i], by rising label. Return their count.

    The three work arrays are one longer than the tree.
    """
    box = np.empty(8)
    enclose(points, i, i + 1, box)
    count, places = search(tree, box, found), len(tree.points)
    for k in range(count):
        found[k] += tree.labels[found[k]] * places
    found[:count].sort()
    kept = 0
    for k in range(count):
        labels[kept] = found[k] // places
        weights[kept] = weight(points, i, tree.points, found[k] % places, tree.taper)
        kept += weights[kept] > 0
    return kept
