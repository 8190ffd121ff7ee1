"""A k-d tree that compiled loops can search, and the taper's weights.

Points are (x, y, z, level), from Taper.embed, and observations with radii of their own have those after it.
`taper` is Taper.packed.
"""

from typing import NamedTuple

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.compiled import compiled, inlined, internal
from parsmenkf.kernels.lanes import (
    WIDTH,
    Lanes,
    Numbers,
    Vector,
    absolute,
    address,
    as_numbers,
    exp,
    if_below,
    sqrt,
)
from parsmenkf.kernels.tapers import EARTH_RADIUS_KM

LEAF = WIDTH
GROUP = 5  # the length of the Vector that `near_group` fills
_SPHERE, _TAPER, _RADIUS, _LENGTH, _VERTICAL, _STRAIGHT = range(3, 9)  # places in `taper`, after the periods
_OWN_RADIUS, _OWN_VERTICAL, _OWN_STRAIGHT = range(4, 7)  # places in a point that has radii
_SLACK = 1 + 1e-12  # a distance of exactly the radius is within it, however it was rounded


class Tree(NamedTuple):
    points: Array  # (count, 4 or 7), in the tree's order
    labels: Indices  # (count,), what a search returns for each
    boxes: Array  # (nodes, 8): centre and half-widths. Node i has the children 2 i + 1 and 2 i + 2
    spans: Indices  # (nodes, 2): where a node's points start and stop
    reach: Array  # (nodes, 2): the largest straight and vertical radii of a node's points
    taper: Array


def build_tree(points: Array, labels: Indices, taper: Array) -> Tree:
    """Each run of LEAF points in the tree's order is a compact cluster."""
    points, labels = np.array(points, np.float64, order="C"), np.array(labels, np.intp)
    boxes = np.zeros((2 ** (max(len(points) - 1, 0) // LEAF).bit_length() * 2, 8))
    tree = Tree(points, labels, boxes, np.zeros((len(boxes), 2), np.intp), np.zeros((len(boxes), 2)), taper)
    _split(tree)
    return tree


def covering_boxes(tree: Tree, most: int) -> Array:
    """Return the boxes of the deepest whole level of a tree that has at most `most`, or else its root's."""
    count = 2 ** min(-(-len(tree.points) // LEAF), max(most, 1)).bit_length() // 2
    return tree.boxes[max(count - 1, 0) :][:count]


@inlined
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return if_below(a, b, b, a)


@internal
def _enclose(points: Numbers, count: int, point_step: int, axis_step: int, box: Numbers) -> None:
    """Fill in the centre and half-widths of some points. A NaN level is at every level."""
    for axis in range(4):
        low, high, anywhere = np.inf, -np.inf, False
        for i in range(count):
            value = points[i * point_step + axis * axis_step]
            low, high = if_below(value, low, value, low), _larger(high, value)
            anywhere |= value != value
        box[axis] = 0.0 if anywhere else (low + high) / 2
        box[4 + axis] = np.inf if anywhere else (high - low) / 2 + 1e-15 * (abs(low) + abs(high))


@compiled
def _split(tree: Tree) -> None:
    points, labels, taper = address(tree.points), address(tree.labels), address(tree.taper)
    spans, width = address(tree.spans), tree.points.shape[1]
    spans[1] = len(tree.points)
    for node in range(len(tree.boxes)):
        first, last = spans[2 * node], spans[2 * node + 1]
        box, reach = address(tree.boxes) + 8 * node, address(tree.reach) + 2 * node
        _enclose(points + first * width, last - first, width, 1, box)
        if width == 4:
            reach[0], reach[1] = taper[_STRAIGHT], taper[_VERTICAL]
        else:
            for i in range(first, last):
                reach[0] = _larger(reach[0], points[i * width + _OWN_STRAIGHT])
                reach[1] = _larger(reach[1], points[i * width + _OWN_VERTICAL])
        if last - first <= LEAF:
            continue
        axis = 0
        for other in range(1, 3):
            axis = other if box[4 + other] > box[4 + axis] else axis
        if box[4 + axis] / taper[_STRAIGHT] < box[7] / taper[_VERTICAL] < np.inf:
            axis = 3
        middle, children = first + (last - first + 2 * LEAF - 1) // (2 * LEAF) * LEAF, spans + (4 * node + 2)
        children[0], children[1], children[2], children[3] = first, middle, middle, last
        last -= 1
        while first < last:  # Hoare's selection puts the smaller points before the middle
            pivot, i, j = points[middle * width + axis], first, last
            while i <= j:
                while points[i * width + axis] < pivot:
                    i += 1
                while points[j * width + axis] > pivot:
                    j -= 1
                if i <= j:
                    labels[i], labels[j] = labels[j], labels[i]
                    one, another = points + i * width, points + j * width
                    for k in range(width):
                        one[k], another[k] = another[k], one[k]
                    i, j = i + 1, j - 1
            first, last = (i if j < middle else first), (j if middle < i else last)


@inlined
def _separation(a: Lanes, b: float, period: float) -> Lanes:
    gap = absolute(a - b)
    return if_below(gap, period - gap, gap, period - gap) if period else gap


@inlined
def _squared_gap(point: Numbers, box: Numbers, axis: int, margin: float, taper: Numbers) -> float:
    gap: float = _larger(_separation(point[axis], box[axis], taper[axis]) - margin - box[4 + axis], 0.0)
    return gap * gap


@internal
def _search(tree: Tree, box: Numbers, found: Numbers) -> int:
    """Put the places of the points that may be within reach of a box into `found`, and return their count."""
    spans, taper, width = address(tree.spans), address(tree.taper), tree.points.shape[1]
    node = count = 0
    while len(tree.points):
        first, last = spans[2 * node], spans[2 * node + 1]
        own, reach = address(tree.boxes) + 8 * node, address(tree.reach) + 2 * node
        square, limit, vertical = 0.0, reach[0] * reach[0], reach[1] * (1 + 1e-9)
        for axis in range(3):
            square += _squared_gap(own, box, axis, own[4 + axis], taper)
        if not (square > limit or abs(own[3] - box[3]) - own[7] - box[7] > vertical):
            if last - first > LEAF:
                node = 2 * node + 1
                continue
            for i in range(first, last):
                point, square = address(tree.points) + i * width, 0.0
                for axis in range(3):
                    square += _squared_gap(point, box, axis, 0.0, taper)
                if width > 4:
                    limit = point[_OWN_STRAIGHT] * point[_OWN_STRAIGHT]
                    vertical = point[_OWN_VERTICAL] * (1 + 1e-9)
                found[count] = i
                count += (square <= limit) & (not abs(point[3] - box[3]) - box[7] > vertical)
        if last == len(tree.points):
            break
        while not node & 1:  # up from second children, and on to the next one
            node = (node >> 1) - 1
        node += 1
    return count


@internal
def near_group(
    tree: Tree, points: Numbers, locations: Numbers, lanes: int, group: Vector, found: Numbers
) -> int:
    """Find the places that may reach any of up to 8 locations, and return their count.

    `group` gets the locations' 4 coordinates, with the last location again in the spare lanes.
    """
    numbers = as_numbers(group)
    for lane in range(WIDTH):
        point = points + 4 * locations[lane if lane < lanes else lanes - 1]
        for axis in range(4):
            numbers[axis * WIDTH + lane] = point[axis]
    _enclose(numbers, lanes, 1, WIDTH, numbers + 4 * WIDTH)
    return _search(tree, numbers + 4 * WIDTH, found)


@inlined
def _arc(chord: Lanes, radius: float) -> Lanes:
    """Return the great-circle distance, to rounding as far as `radius`, and else something beyond that."""
    sine, diameter = chord * (0.5 / EARTH_RADIUS_KM), 2 * EARTH_RADIUS_KM
    while diameter < 8 * radius and diameter < 32 * EARTH_RADIUS_KM:  # halve the angle until it is below 1/8
        sine = sine / sqrt(2.0 + 2.0 * sqrt(if_below(sine, 1.0, (1.0 - sine) * (1.0 + sine), 0.0)))
        diameter *= 2
    s = sine * sine
    tail = 35 / 1152 + s * (63 / 2816 + s * (231 / 13312 + s * (143 / 10240)))  # the arcsine's series
    return diameter * sine * (1.0 + s * (1 / 6 + s * (3 / 40 + s * (5 / 112 + s * tail))))


@inlined
def _tapered(fraction: Lanes, shape: float, decay: float) -> Lanes:
    """Return the weight at a fraction of the radius. `shape` counts along TAPERS."""
    if shape == 1:
        return if_below(_SLACK, fraction, 0.0, 1.0)
    if shape == 2:
        return if_below(_SLACK, fraction, 0.0, exp(fraction * -decay))
    z = 2.0 * fraction
    inner, square = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (0.5 - z * 0.25))), (2.0 - z) * (2.0 - z)
    # In factors, Gaspari and Cohn's outer piece cannot round to a negative number.
    outer = if_below(fraction * _SLACK, 1.0, square * square * (z * z + 2.0 * z - 0.5) / (12.0 * z), 0.0)
    return if_below(1.0, z, outer, inner)


@inlined
def weight(at: Vector | Numbers, point: Numbers, width: int, taper: Numbers) -> Lanes:
    """Return the taper's weight between a group, or one point, and a point of `width` numbers."""
    x = _separation(at[0], point[0], taper[0])
    y = _separation(at[1], point[1], taper[1])
    z = _separation(at[2], point[2], taper[2])
    distance, radius, vertical = sqrt(x * x + y * y + z * z), taper[_RADIUS], taper[_VERTICAL]
    if width > 4:
        radius, vertical = point[_OWN_RADIUS], point[_OWN_VERTICAL]
    if taper[_SPHERE]:
        distance = _arc(distance, radius)
    shape, decay = taper[_TAPER], radius / taper[_LENGTH]
    result = _tapered(distance / radius, shape, decay)
    if point[3] == point[3]:
        height = absolute(at[3] - point[3])
        result *= if_below(0.0, height, _tapered(height / vertical, shape, decay), 1.0)
    return result * result if shape == 3 else result


@compiled
def _survey(tree: Tree, boxes: Array, marks: Mask, found: Indices, counts: Indices) -> None:
    for i in range(len(boxes)):
        counts[i] = _search(tree, address(boxes) + 8 * i, address(found))
        for k in range(counts[i]):
            marks[found[k]] = True


def survey(tree: Tree, boxes: Array, marks: Mask) -> Indices:
    """Mark the tree's places that may reach any of the boxes. Return their count for each box."""
    counts = np.empty(len(boxes), np.intp)
    _survey(tree, np.ascontiguousarray(boxes), marks, room_to_search(tree), counts)
    return counts


def room_to_search(tree: Tree) -> Indices:
    return np.empty(len(tree.points) + 1, np.intp)


@compiled
def in_reach(tree: Tree, points: Array, i: int, found: Indices, labels: Indices, weights: Array) -> int:
    """Fill in the labels and weights of all that reach points[i], by rising label. Return their count.

    The three work arrays are one longer than the tree.
    """
    at, (places, width), box = address(points) + i * points.shape[1], tree.points.shape, np.empty(8)
    count, kept = _near_point(tree, at, box, found), 0
    for k in range(count):
        found[k] += tree.labels[found[k]] * places
    found[:count].sort()
    for k in range(count):
        labels[kept] = found[k] // places
        point = address(tree.points) + found[k] % places * width
        weights[kept] = weight(at, point, width, address(tree.taper))
        kept += weights[kept] > 0
    return kept


@internal
def _near_point(tree: Tree, at: Numbers, box: Array, found: Indices) -> int:
    """Taking `box` as an array keeps it alive meanwhile."""
    _enclose(at, 1, 1, 1, address(box))
    return _search(tree, address(box), address(found))
