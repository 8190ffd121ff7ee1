"""Locations with no rows or columns: unstructured meshes and lists of points."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.state.grids.rectilinear import cross, in_space, tangent_offsets
from parsmenkf.state.grids.stencils import Stencil

_NEIGHBOURS = (8, 20)  # the nearest nodes among which a triangle is sought, at each attempt


@dataclass(frozen=True, eq=False)
class Scattered:
    nodes: Array  # (locations, 2); NaN where a file gives no position
    sphere: bool
    precision: float = 0.0

    def coords(self, locations: Indices) -> Array:
        return self.nodes[locations]

    def stencil(self, points: Array) -> Stencil:
        """Interpolate linearly in the Delaunay triangle of the nearest nodes, if they surround the point."""
        result = Stencil.outside(len(points), 3)
        known, tree = self._index
        possible = np.abs(points[:, 1]) <= (90 if self.sphere else np.inf)
        for count in sorted({min(count, len(known)) for count in _NEIGHBOURS} - {0}):
            wanted = np.flatnonzero(possible & ~result.inside)
            for piece in pieces(len(wanted), 4 * CACHE_VALUES // count**3):
                own = wanted[piece]
                nearest = known[tree.query(in_space(points[own], self.sphere), range(1, count + 1))[1]]
                near = self.nodes[nearest]
                seen = tangent_offsets(near, points[own]) if self.sphere else near - points[own, None]
                corners, result.weights[own] = _triangles(seen, self._tolerance)
                result.nodes[own] = np.take_along_axis(nearest, corners, 1)
        return result

    @cached_property
    def _tolerance(self) -> float:
        return max(self.precision, 1e-14) * float(np.nanmax(np.abs(self.nodes)))

    @cached_property
    def _index(self) -> tuple[Indices, Any]:
        from scipy.spatial import cKDTree

        known = np.flatnonzero(np.isfinite(self.nodes).all(axis=1))
        return known, cKDTree(in_space(self.nodes[known], self.sphere), balanced_tree=False)


def _triangles(seen: Array, tolerance: float) -> tuple[Indices, Array]:
    """Choose three of (points, k, 2) nodes around the origin, nearest first, and return their weights.

    Of all triangles that hold a point, Delaunay's has the least sum of weight * distance^2.
    """
    points, squares = np.arange(len(seen)), np.square(seen).sum(axis=2)
    triples = np.array([(0, 0, 0), *combinations(range(seen.shape[1]), 3)])
    a, b, c = (seen[:, corner] for corner in triples.T)
    with np.errstate(all="ignore"):
        areas = np.stack([cross(b, c), cross(c, a), cross(a, b)], axis=2)
        total = areas.sum(axis=2, keepdims=True)
        weights = np.where(np.abs(total) > 1e-9 * squares[:, -1:, None], areas / total, np.nan)
        weights[:, 0] = np.where(squares[:, :1] <= 2 * tolerance**2, [1, 0, 0], np.nan)  # on a node
        weights[np.abs(weights) < 1e-9] = 0
        cost = np.where((weights >= 0).all(axis=2), (weights * squares[:, triples]).sum(axis=2), np.inf)
    best = cost.argmin(axis=1)
    return triples[best], np.where(np.isfinite(cost[points, best, None]), weights[points, best], 0.0)
