"""Locations with no rows, columns or cells: lists of points, and meshes of which only the nodes are known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, Mask, pieces
from parsmenkf.state.grids.geometry import dot, in_space, on_surface, rounding, tangent_offsets
from parsmenkf.state.grids.search import by_place, tree_of
from parsmenkf.state.grids.stencils import Stencil
from parsmenkf.state.grids.weights import delaunay

_NEIGHBOURS = (8, 20, 64)  # the nearest nodes among which a triangle is sought, at each attempt
_AROUND = 16  # the nearest nodes that tell the spacing at a node
# How far a point may be from its corners, in spacings, by how even the nodes are. That is the median ratio of
# the distances to a node's two nearest neighbours: 0.71 for random stations, and nearly 1 for a mesh.
_EVENNESS, _WIDEST = (0.76, 0.92), (3.0, 0.9)


@dataclass(frozen=True, eq=False)
class Scattered:
    nodes: Array  # (locations, 2); NaN where a file gives no position
    sphere: bool
    precision: float = 0.0

    def coords(self, locations: Indices) -> Array:
        return self.nodes[locations]

    def stencil(self, points: Array) -> Stencil:
        """Interpolate linearly in the Delaunay triangle of the nearest nodes, unless it spans a hole."""
        result, wanted = Stencil.outside(len(points), 3), on_surface(points, self.sphere)
        wanted = wanted[by_place(points[wanted])]
        for count in sorted({min(count, len(self._index[0])) for count in _NEIGHBOURS} - {0}):
            for piece in pieces(len(wanted), CACHE_VALUES // count):
                own = wanted[piece]
                nearest, seen = self._nearest(points[own], count)
                corners, weights = delaunay(seen, self._tolerance)
                found = Stencil(np.take_along_axis(nearest, corners, 1), weights)
                weights[self._in_hole(points[own], found, seen, corners)] = 0
                result.put(own, found)
            wanted = wanted[~result.inside[wanted]]
        return result

    def _nearest(self, points: Array, count: int) -> tuple[Indices, Array]:
        known, tree = self._index
        nearest = known[tree.query(in_space(points, self.sphere), range(1, count + 1))[1]]
        return nearest, tangent_offsets(self.nodes.take(nearest, axis=0), points, self.sphere)

    def _in_hole(self, points: Array, found: Stencil, seen: Array, corners: Indices) -> Mask:
        """Tell which points are far from their corners, as against the spacing of the nodes behind each.

        Looking behind, away from the point, tells a coast from rows of nodes that are all far apart.
        """
        known, tree = self._index
        if len(known) <= _AROUND:
            return np.zeros(len(points), bool)
        squares = np.nan_to_num(np.take_along_axis(dot(seen, seen), corners, 1))
        needed = (found.weights * squares).sum(axis=1) / self._widest**2
        doubtful = found.inside & (needed > 0)
        heaviest = found.nodes[doubtful, found.weights[doubtful].argmax(axis=1)]
        least = tree.query(in_space(self.nodes[heaviest], self.sphere), [4])[0][:, 0]  # settles most points
        doubtful[doubtful] = needed[doubtful] > (np.degrees(least) if self.sphere else least) ** 2
        for corner, weight in zip(found.nodes.T, found.weights.T, strict=True):
            own = np.flatnonzero(doubtful & (weight > 0))
            if not len(own):
                continue
            nodes = self.nodes[corner[own]]
            around = self._nearest(nodes, _AROUND + 1)[1][:, 1:]
            away = -tangent_offsets(points[own, None], nodes, self.sphere)
            lengths = np.nan_to_num(dot(around, around), nan=np.inf)
            behind = dot(around, away) > 0.5 * np.sqrt(lengths * dot(away, away))
            spacing = np.where(behind, lengths, lengths[:, -1:]).min(axis=1)
            doubtful[own] = needed[own] > np.maximum(spacing, lengths[:, 2])
        return np.asarray(doubtful)

    @cached_property
    def _widest(self) -> float:
        """A mesh is evenly spaced, so a small gap in it is a hole. Stations leave wide gaps by chance."""
        known, tree = self._index
        sample = tree.data[np.random.default_rng(0).integers(len(known), size=2000)]
        first, second = tree.query(sample, [2, 3])[0].T
        return float(np.interp(np.median(first / np.maximum(second, 1e-300)), _EVENNESS, _WIDEST))

    @cached_property
    def repeats(self) -> Indices:
        """Return (2, pairs): the node that stands for a position, and another node at that position."""
        known, tree = self._index
        others = np.setdiff1d(np.flatnonzero(np.isfinite(self.nodes).all(axis=1)), known, assume_unique=True)
        firsts = known[tree.query(in_space(self.nodes[others], self.sphere))[1]] if len(others) else others
        return np.stack([firsts, others])

    @cached_property
    def _tolerance(self) -> float:
        return rounding(self.nodes, self.precision, self.sphere)

    @cached_property
    def _index(self) -> tuple[Indices, Any]:
        """Return the first node at each position, and their tree."""
        known = np.flatnonzero(np.isfinite(self.nodes).all(axis=1))
        firsts = np.unique(self.nodes[known, 0] + 1j * self.nodes[known, 1], return_index=True)[1]
        known = known[np.sort(firsts)]
        return known, tree_of(in_space(self.nodes[known], self.sphere))
