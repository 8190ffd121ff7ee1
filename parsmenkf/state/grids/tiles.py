"""A curvilinear grid in several tiles: the faces of a cubed sphere, or a region cut into pieces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.geometry import Projection, cross, dot, in_space, tangent_offsets
from parsmenkf.state.grids.search import tree_of
from parsmenkf.state.grids.stencils import Stencil
from parsmenkf.state.grids.weights import delaunay

_NEIGHBOURS = (12, 96)  # the nearest nodes among which a triangle is sought, at each attempt
_LONGEST_SIDE = 1.8  # in rows or columns. Neighbours are 1 apart, or up to 1.5 across a cube's bent edge.


@dataclass(frozen=True, eq=False)
class Tiles(Curvilinear):
    """The nodes are (tiles, rows, columns, 2). Their positions alone tell which tiles meet, and how."""

    def stencil(self, points: Array) -> Stencil:
        """Interpolate bilinearly inside a tile, and between tiles in a triangle of nodes on their rims."""
        result, (rim, tree, reach) = super().stencil(points), self._rim
        for project, wanted in self._projections(points, result):
            space = in_space(points[wanted], self.sphere)
            wanted = wanted[np.isfinite(tree.query(space, distance_upper_bound=reach)[0])]
            for count in sorted({min(count, len(rim)) for count in _NEIGHBOURS}):
                for piece in pieces(len(wanted), CACHE_VALUES // max(count, 1)):
                    own = wanted[piece]
                    nearest = rim[tree.query(in_space(points[own], self.sphere), range(1, count + 1))[1]]
                    result.put(own, self._between(points[own], nearest, project))
                wanted = wanted[~result.inside[wanted]]
        return result

    def _between(self, points: Array, nearest: Indices, project: Projection) -> Stencil:
        """Distances are counted in the nearest node's rows and columns, so the cells' shape drops out."""
        offsets, base = project(self.coords(nearest), points), nearest[:, 0]
        for _ in range(2):  # on a sheared grid, another node is the nearest by that count
            steps = self._steps(base, points, project)[:, :, None]
            with np.errstate(all="ignore"):
                area = cross(steps[:, 0], steps[:, 1])
                seen = (
                    np.stack([cross(offsets, steps[:, 1]), cross(steps[:, 0], offsets)], -1) / area[..., None]
                )
                blur = self._tolerance / np.sqrt(np.abs(area[:, 0]))
            seen[~np.isfinite(seen)] = np.nan
            base = nearest[np.arange(len(points)), np.nan_to_num(dot(seen, seen), nan=np.inf).argmin(axis=1)]
        corners, weights = delaunay(seen, blur)
        used = np.where(weights[..., None] > 0, np.take_along_axis(seen, corners[..., None], 1), 0.0)
        weights[np.ptp(used, axis=1).max(axis=1) > _LONGEST_SIDE] = 0
        return Stencil(np.take_along_axis(nearest, corners, 1), weights)

    @cached_property
    def _rim(self) -> tuple[Indices, Any, float]:
        """Return the nodes that lack a neighbour, their tree, and how far from them a gap can reach."""
        known = np.pad(np.isfinite(self.nodes[..., 0]), ((0, 0), (1, 1), (1, 1)))
        inner = known[:, 2:] & known[:, 1:-1] & known[:, :-2]
        inner = inner[..., 2:] & inner[..., 1:-1] & inner[..., :-2]
        rim = np.flatnonzero(known[:, 1:-1, 1:-1] & ~inner)
        nodes = self.coords(rim)
        steps = self._steps(rim, nodes, lambda near, own: tangent_offsets(near, own, self.sphere))
        reach = _LONGEST_SIDE * np.sqrt(np.fmax.reduce(dot(steps, steps), axis=None, initial=0))
        return rim, tree_of(in_space(nodes, self.sphere)), np.radians(reach) if self.sphere else reach
