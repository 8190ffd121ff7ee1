"""The slow way: the analysis of local_solve.py where observations are too precise to form A = I + S^T S.

Gentleman's rotations without roots take the rows [v | d | e] into A = R^T D R one at a time, for a unit upper
triangle R. They mix no row with a much larger one's rounding, and so lose no digits to precise observations.
With G = R^-1 D^(-1/2), A^-1 = G G^T. For letkf, Jacobi's rotations make the columns g of G orthogonal, and
then A^(-1/2) is the sum of g g^T / |g|.
"""

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.compiled import compiled, internal
from parsmenkf.kernels.lane_algebra import add_multiple, dot
from parsmenkf.kernels.lanes import (
    WIDTH,
    Lanes,
    Vector,
    absolute,
    address,
    aligned,
    any_below,
    as_vector,
    copysign,
    if_below,
    splat,
    sqrt,
)
from parsmenkf.kernels.local_solve import (
    ETKF,
    Nearby,
    add_increments,
    in_lanes,
    load_anomalies,
    to_increments,
)
from parsmenkf.kernels.neighbours import GROUP, near_group, room_to_search, weight

_ORTHOGONAL = 1e-15  # the cosine below which two columns are left alone
_MOST_SWEEPS = 40  # about 10 are needed


def solve_by_rotations(
    prior: Array,
    posterior: Array,
    points: Array,
    order: Indices,
    nearby: Nearby,
    kind: int,
    inflation: float,
    factors: Array,
) -> None:
    """As solve_locations, for locations that some observation reaches."""
    members = prior.shape[2]
    space = aligned(GROUP + (2 * members + 3) * (members + 1 + nearby.e.shape[1]))
    _solve(
        prior, posterior, points, order, nearby, kind, inflation, factors, space, room_to_search(nearby.tree)
    )


@compiled
def _solve(
    prior: Array,
    posterior: Array,
    points: Array,
    order: Indices,
    nearby: Nearby,
    kind: int,
    inflation: float,
    factors: Array,
    space: Array,
    found: Indices,
) -> None:
    (values, plane, members), (tree, v, d, e), group = prior.shape, nearby, as_vector(address(space))
    width, near, point_width = members + 1 + e.shape[1], address(found), tree.points.shape[1]
    a, x, y = group + GROUP, group + (GROUP + width), group + (GROUP + 2 * width)
    triangle, columns = y + width, y + (members + 1) * width
    for first in range(0, len(order), WIDTH):
        locations, lanes = address(order) + first, min(len(order) - first, WIDTH)
        own = in_lanes(address(factors), locations, lanes, x)
        for i in range(members * width):
            triangle[i] = splat(i % (width + 1) == 0)
        for k in range(near_group(tree, address(points), locations, lanes, group, near)):
            w = weight(group, address(tree.points) + near[k] * point_width, point_width, address(tree.taper))
            if any_below(0.0, w):
                label = address(tree.labels)[near[k]]
                for j in range(members):
                    x[j] = splat(address(v)[label * members + j])
                x[members] = splat(address(d)[label])
                for j in range(e.shape[1]):
                    x[members + 1 + j] = splat(address(e)[label * members + j])
                _take_in(triangle, members, width, x, w * own * own)
        _invert(triangle, members, width, columns)
        if kind == ETKF:
            _take_root(columns, members)
        for value in range(values):
            offset = value * plane * members
            load_anomalies(address(prior) + offset, locations, lanes, members, a)
            for j in range(width):
                x[j], y[j] = a[j], dot(a, columns + j * members, members)
            for j in range(members):
                add_multiple(x, 0.0 - y[j], columns + j * members, members)
            to_increments(a, x, y[members], y + (members + 1), members, kind, inflation, own)
            add_increments(address(prior) + offset, address(posterior) + offset, locations, lanes, members, x)


@internal
def _take_in(triangle: Vector, size: int, width: int, x: Vector, w: Lanes) -> None:
    """Add a row x of weight w to R and its right sides, (size, width) in all, with D on its diagonal."""
    for i in range(size):
        row, pivot = triangle + i * width, x[i]
        grown = row[i] + w * pivot * pivot
        cosine, sine = row[i] / grown, w * pivot / grown
        row[i], w = grown, w * cosine
        for j in range(i + 1, width):
            row[j], x[j] = cosine * row[j] + sine * x[j], x[j] - pivot * row[j]


@internal
def _invert(triangle: Vector, size: int, width: int, columns: Vector) -> None:
    """Write the columns of G, and after them R^-1 times the right sides, each `size` long."""
    for j in range(width):
        column = columns + j * size
        for i in range(size - 1, -1, -1):
            row = triangle + i * width
            side = row[j] if j >= size else 1.0 / sqrt(row[i]) if i == j else splat(0.0)
            column[i] = side - dot(row + (i + 1), column + (i + 1), size - 1 - i)


@internal
def _take_root(columns: Vector, size: int) -> None:
    """Replace G by a matrix H for which H H^T is the symmetric root of G G^T."""
    for _ in range(_MOST_SWEEPS):
        rotated = False
        for i in range(size):
            for j in range(i):
                p, q = columns + i * size, columns + j * size
                first = second = both = splat(0.0)
                for k in range(size):
                    first, second, both = first + p[k] * p[k], second + q[k] * q[k], both + p[k] * q[k]
                least = _ORTHOGONAL * sqrt(first) * sqrt(second)
                if any_below(least, absolute(both)):
                    cotangent, rotated = (second - first) / (2.0 * both), True
                    tangent = 1.0 / (cotangent + copysign(sqrt(1.0 + cotangent * cotangent), cotangent))
                    tangent = if_below(least, absolute(both), tangent, 0.0)
                    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                    sine = cosine * tangent
                    for k in range(size):
                        p[k], q[k] = cosine * p[k] - sine * q[k], sine * p[k] + cosine * q[k]
        if not rotated:
            break
    for i in range(size):
        p = columns + i * size
        square = dot(p, p, size)
        scale = if_below(0.0, square, 1.0 / sqrt(sqrt(square)), 0.0)
        for k in range(size):
            p[k] *= scale
