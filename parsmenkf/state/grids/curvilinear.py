"""Grids of four-sided cells with two-dimensional coordinates: rotated, stretched and tripolar ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.state.grids.rectilinear import cross, in_space, offsets, tangent_offsets
from parsmenkf.state.grids.stencils import Stencil

Projection = Callable[[Array, Array], Array]

_CANDIDATES = (1, 4, 16, 64, 256)  # how many of the nearest cells to have tried after each attempt
_POLAR, _SUBPOLAR = 80, 60  # degrees of latitude
_WIDEST_SEAM = 1.6  # edges are joined if they lie this close, in units of the cells next to them


@dataclass(frozen=True, eq=False)
class Curvilinear:
    nodes: Array  # (rows, columns, 2); NaN where a file gives no position
    sphere: bool
    precision: float = 0.0

    def coords(self, locations: Indices) -> Array:
        return self.nodes.reshape(-1, 2)[locations]

    def stencil(self, points: Array) -> Stencil:
        """Interpolate bilinearly in the coordinates, but near a pole on the tangent plane."""
        result = Stencil.outside(len(points), 4)
        flat: Projection = partial(offsets, sphere=self.sphere)
        latitude = np.abs(points[:, 1]) if self.sphere else np.zeros(len(points))
        for project, low, high in (
            (flat, -1, _POLAR),
            (tangent_offsets, _SUBPOLAR, 90),
            (flat, _POLAR, 90),
        ):
            wanted = np.flatnonzero((latitude > low) & (latitude <= high) & ~result.inside)
            self._search(result, points, wanted, project)
        return result

    def turn(self, stencil: Stencil) -> Array:
        """Return the angle in degrees by which the grid is turned at each point's nearest node.

        A grid is straight if its rows run east, and its columns north or south.
        """
        nearest = stencil.nodes[np.arange(len(stencil.nodes)), stencil.weights.argmax(axis=1)]
        shape, own = self.nodes.shape[:2], self.coords(nearest)
        row, column = np.unravel_index(nearest, shape)

        def neighbours(step: int) -> Array:
            indices = np.stack([row, row + step]), np.stack([column + step, column])
            beside = np.ravel_multi_index(indices, shape, mode="clip")
            return np.nan_to_num(offsets(self.nodes.reshape(-1, 2)[beside.T], own, self.sphere))

        east, north = (neighbours(1) - neighbours(-1)).T
        if self.sphere:
            east = east * np.cos(np.radians(own[:, 1]))
        angles = np.abs([np.arctan2(north[0], east[0]), np.arctan2(east[1], np.abs(north[1]))])
        return np.where(stencil.inside, np.degrees(angles.max(axis=0)), 0.0)

    def _search(self, result: Stencil, points: Array, wanted: Indices, project: Projection) -> None:
        if not len(wanted) or not len(self._index[0]):
            return
        cells, radii, tree = self._index
        tolerance = max(self.precision, 1e-14) * float(np.nanmax(np.abs(self.nodes)))
        for count in _CANDIDATES:
            in_reach = np.zeros(len(wanted), bool)
            for piece in pieces(len(wanted), CACHE_VALUES // count):
                own = wanted[piece]
                # Ties may come in another order this time, so the nearest cells are tried again.
                distances, nearest = tree.query(
                    in_space(points[own], self.sphere), range(1, count + 1), distance_upper_bound=radii.max()
                )
                in_reach[piece] = np.isfinite(distances[:, -1])
                point, rank = np.nonzero(distances <= radii[np.minimum(nearest, len(radii) - 1)])
                corners = cells[nearest[point, rank]]
                seen = project(self.coords(corners.ravel()).reshape(-1, 4, 2), points[own[point]])
                if self.sphere:  # a cell around a pole or behind the Earth has no shape in degrees
                    seen[np.ptp(seen[..., 0], axis=1) >= 180] = np.nan
                weights = _bilinear(seen, tolerance)
                hits = np.flatnonzero(weights.any(axis=1))
                hits = hits[np.unique(point[hits], return_index=True)[1]]
                result.nodes[own[point[hits]]] = corners[hits]
                result.weights[own[point[hits]]] = weights[hits]
            wanted = wanted[in_reach & ~result.inside[wanted]]

    @cached_property
    def _index(self) -> tuple[Indices, Array, Any]:
        """Return each cell's corners in order round it, a radius that covers it, and a tree of centres."""
        from scipy.spatial import cKDTree

        space = in_space(self.nodes, self.sphere)
        numbers = np.arange(space[..., 0].size).reshape(space.shape[:2])
        space = space.reshape(numbers.size, -1)
        sheets = [numbers, *_seams(numbers, space), *_seams(numbers.T, space)]
        cells = np.concatenate(
            [np.stack([s[:-1, :-1], s[:-1, 1:], s[1:, 1:], s[1:, :-1]], -1).reshape(-1, 4) for s in sheets]
        )
        centres, radii = np.empty((len(cells), space.shape[1])), np.empty(len(cells))
        for piece in pieces(len(cells), CACHE_VALUES):
            corners = space[cells[piece]]
            centres[piece] = corners.mean(axis=1)
            radii[piece] = 1.25 * np.linalg.norm(corners - centres[piece, None], axis=2).max(axis=1)
        real = radii > 0
        if real.any():  # placeholder coordinates, as of land that a model skips, make huge false cells
            real &= radii <= 20 * np.quantile(radii[real], 0.9)
        if not real.all():
            cells, centres, radii = cells[real], centres[real], radii[real]
        return cells, radii, cKDTree(centres, balanced_tree=False)


def _seams(numbers: Indices, space: Array) -> list[Indices]:
    """Return pairs of rows with cells between them: a periodic grid's two ends, and a tripolar fold."""

    def gap(a: Indices, b: Indices) -> Array:
        return np.linalg.norm(space[a] - space[b], axis=1)

    def joined(a: Indices, b: Indices, spacing: Array) -> bool:
        return bool(np.mean(gap(a, b) <= _WIDEST_SEAM * spacing) > 0.8)

    if min(numbers.shape) < 4:
        return []
    edges = [(numbers[0], gap(numbers[0], numbers[1])), (numbers[-1], gap(numbers[-1], numbers[-2]))]
    seams = []
    if joined(numbers[0], numbers[-1], np.fmax(edges[0][1], edges[1][1])):
        seams.append(numbers[[-1, 0]])
    for edge, spacing in edges:
        # Which node faces which depends on where in the cell a staggered grid has its points.
        facing = min((np.roll(edge[::-1], s) for s in (0, -1, 1)), key=lambda o: np.nansum(gap(edge, o)))
        if joined(edge, facing, spacing):
            seams.append(np.stack([np.append(edge, edge[0]), np.append(facing, facing[0])]))
    return seams


def _bilinear(corners: Array, tolerance: float) -> Array:
    """Return the weights of (cells, 4, 2) corners at the origin, or zeros where a cell does not hold it.

    With a = c0, e = c1 - c0, f = c3 - c0 and g = c0 - c1 + c2 - c3, solve a + s e + t f + s t g = 0 by
    Newton's method from the middle. The weights are (1-s)(1-t), s(1-t), s t and (1-s) t.
    """
    a, e, f = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]
    g = corners[:, 2] - corners[:, 1] - f
    s, t = np.full((2, len(corners), 1), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(12):
            miss, along_s, along_t = a + s * e + t * f + s * t * g, e + t * g, f + s * g
            area = cross(along_s, along_t)
            area[area == 0] = np.inf
            step_s, step_t = cross(miss, along_t) / area, cross(along_s, miss) / area
            s, t = s - step_s[:, None], t - step_t[:, None]
            if not (np.abs(step_s) + np.abs(step_t) > 1e-13).any():
                break
        s, t = _snapped(s, e + t * g, tolerance), _snapped(t, f + s * g, tolerance)
        miss = np.linalg.norm(a + s * e + t * f + s * t * g, axis=1, keepdims=True)
        weights = np.hstack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    return np.where(miss <= 4 * tolerance, weights, 0.0)


def _snapped(share: Array, side: Array, tolerance: float) -> Array:
    near = np.minimum(tolerance / np.linalg.norm(side, axis=1, keepdims=True), 0.01)
    return np.where(share <= near, 0.0, np.where(share >= 1 - near, 1.0, share))
