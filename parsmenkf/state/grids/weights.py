"""Interpolation weights in one cell. Nodes come as (points, k, 2) offsets, so each point is at the origin.

A point outside gets zeros. One within `tolerance` of a side or a corner is on it. No row affects another.
"""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.state.grids.geometry import cross, dot

_MOST_SNAP = 0.01  # of a side's length, however coarsely the positions are stored
_FAR = 1e3 * np.array([[0.28, 0.96], [-0.96, -0.28], [0.8, -0.6]])  # a triangle round the unit circle
_MOST_PIVOTS = 40


def bilinear(corners: Array, tolerance: float) -> Array:
    """Return the weights of four corners.

    With a = c0, e = c1 - c0, f = c3 - c0 and g = c0 - c1 + c2 - c3, solve a + s e + t f + s t g = 0 by
    Newton's method from the middle. The weights are (1-s)(1-t), s(1-t), s t and (1-s) t.
    """
    a, e, f = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]
    g = corners[:, 2] - corners[:, 1] - f
    s, t = np.full((2, len(corners), 1), 0.5)
    moving = np.ones(len(corners), bool)
    with np.errstate(all="ignore"):
        for _ in range(12):
            along_s, along_t = e + t * g, f + s * g
            miss, area = a + s * along_s + t * f, cross(along_s, along_t)
            area[(area == 0) | ~moving] = np.inf
            step_s, step_t = cross(miss, along_t) / area, cross(along_s, miss) / area
            s, t = s - step_s[:, None], t - step_t[:, None]
            moving = np.abs(step_s) + np.abs(step_t) > 1e-9  # the next step would be its square
            if not moving.any():
                break
        s, t = _snapped(s, (e + t * g)[:, None], tolerance), _snapped(t, (f + s * g)[:, None], tolerance)
        miss = a + s * e + t * f + s * t * g
        weights = np.hstack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
        return np.where(dot(miss, miss)[:, None] <= (4 * tolerance) ** 2, weights, 0.0)


def mean_value(corners: Array, real: Mask, tolerance: float) -> Array:
    """Return the weights of a polygon's corners. Those that are not `real` come last, and repeat the first.

    These are Floater's mean value coordinates: w_i ~ (tan(a_{i-1} / 2) + tan(a_i / 2)) / |c_i|, where a_i is
    the angle from c_i to c_{i+1}. They are exact for a linear field, and so barycentric in a triangle.
    """
    x, y = np.ascontiguousarray(corners.T)
    next_x, next_y = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    with np.errstate(all="ignore"):
        distance, sine, cosine = np.sqrt(x * x + y * y), x * next_y - y * next_x, x * next_x + y * next_y
        both = distance * np.roll(distance, -1, axis=0)
        tangent = np.where(cosine > 0, sine / (both + cosine), (both - cosine) / sine)
        weights = (tangent + np.roll(tangent, 1, axis=0)) / distance
        crossings = ((y > 0) != (next_y > 0)) & ((sine > 0) == (next_y > y))
        weights = np.where(np.logical_xor.reduce(crossings), weights / sum(weights), 0.0)

        length = np.sqrt((next_x - x) ** 2 + (next_y - y) ** 2)
        near = np.minimum(tolerance, _MOST_SNAP * length)
        beside = (np.abs(sine) <= near * length) & (cosine <= near * (length + near)) & (length > 0)
        point = np.flatnonzero(beside.any(axis=0))
        side = beside[:, point].argmax(axis=0)
        after = (side + 1) % len(x)
        share = along(corners[point, side], corners[point, after], tolerance)
    weights[:, point] = 0
    weights[side, point], weights[after, point] = 1 - share, share
    weights[0] += sum(weights * ~real.T)
    return np.where(real & np.isfinite(sum(distance) + sum(weights))[:, None], weights.T, 0.0)


def along(start: Array, end: Array, tolerance: float) -> Array:
    """Return the weight of `end` at the point of each segment that is nearest to the origin."""
    side = end - start
    with np.errstate(all="ignore"):
        return _snapped(np.nan_to_num(-dot(start, side) / dot(side, side)), side, tolerance)


def delaunay(nodes: Array, tolerance: float | Array) -> tuple[Indices, Array]:
    """Return which three of the nodes make the Delaunay triangle round the origin, and their weights.

    Those weights minimise sum_i w_i |x_i|^2 with w >= 0, sum_i w_i = 1 and sum_i w_i x_i = 0. The simplex
    method starts from three distant helpers, and lets in the node that is deepest inside the circumcircle.
    """
    count, squares = nodes.shape[1], dot(nodes, nodes)
    scale = np.sqrt(np.fmax.reduce(squares, axis=1, initial=1e-300))[:, None]
    x, y = (np.nan_to_num(nodes[..., axis] / scale) for axis in (0, 1))
    cost = np.where(np.isnan(squares), np.inf, x * x + y * y)
    chosen = np.full((3, len(nodes)), count)
    cx, cy = (np.repeat(_FAR[:, axis, None], len(nodes), axis=1) for axis in (0, 1))
    active = np.arange(len(nodes))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_PIVOTS):
            ax, ay = cx[:, active], cy[:, active]
            base, slope_x, slope_y = _barycentric(ax, ay)
            lifted = ax * ax + ay * ay
            plane = [np.asarray(sum(lifted * part))[:, None] for part in (base, slope_x, slope_y)]
            gain = plane[0] + plane[1] * x[active] + plane[2] * y[active] - cost[active]
            best = gain.argmax(axis=1)
            new_x, new_y = x[active, best], y[active, best]
            shares = base + slope_x * new_x + slope_y * new_y
            leaving = np.where(shares > 1e-11, np.maximum(base, 0) / shares, np.inf).argmin(axis=0)
            better = (gain[np.arange(len(best)), best] > 1e-10) & (chosen[:, active] != best).all(axis=0)
            active = active[better]
            if not len(active):
                break
            place = leaving[better], active
            chosen[place], cx[place], cy[place] = best[better], new_x[better], new_y[better]
        weights, slope_x, slope_y = _barycentric(cx, cy)
        # A weight times the triangle's height is the distance from the opposite side.
        height = scale.T / np.sqrt(slope_x**2 + slope_y**2)
        near = np.minimum(tolerance / height, np.where(chosen < count, _MOST_SNAP, _MOST_SNAP / 1e3))
        weights[weights <= np.maximum(near, 1e-13)] = 0
        weights = weights / sum(weights)
    inside = ((chosen < count) | (weights == 0)).all(axis=0) & np.isfinite(weights).all(axis=0)
    chosen, weights = (chosen % count).T, np.where(inside, weights, 0.0).T
    on_node = squares[:, 0] <= np.fmin(2 * tolerance**2, _MOST_SNAP**2 * np.nan_to_num(squares[:, -1], nan=1))
    chosen[on_node], weights[on_node] = 0, [1, 0, 0]
    return chosen, weights


def _barycentric(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return a, b, c for which the weights of (3, triangles) corners at (p, q) are a + b p + c q."""
    x1, y1, x2, y2 = x[[1, 2, 0]], y[[1, 2, 0]], x[[2, 0, 1]], y[[2, 0, 1]]
    areas = x1 * y2 - y1 * x2
    total = sum(areas)
    return areas / total, (y1 - y2) / total, (x2 - x1) / total


def _snapped(share: Array, side: Array, tolerance: float) -> Array:
    near = np.minimum(tolerance / np.sqrt(dot(side, side)), _MOST_SNAP)
    return np.where(share <= near, 0.0, np.where(share >= 1 - near, 1.0, share))
