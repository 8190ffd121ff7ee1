"""Unstructured meshes with their own cells, and values at their vertices or at the cells' centres."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.state.grids.geometry import dot, from_space, in_space, on_surface, rounding, tangent_offsets
from parsmenkf.state.grids.search import CellIndex, circles, tree_of
from parsmenkf.state.grids.stencils import Stencil
from parsmenkf.state.grids.weights import along, mean_value

Table = NDArray[np.signedinteger[Any]]

_MOST_AROUND = 14  # cells at a vertex. More meet only at a pole, and would widen every stencil.


@dataclass(frozen=True, eq=False)
class Mesh:
    """Values at the vertices. A cell with fewer than three corners, or one with no position, is no cell."""

    nodes: Array  # (vertices, 2); NaN where a file gives no position
    cells: Table  # (cells, corners): vertices from 0, in order round the cell either way; negative for none
    sphere: bool
    precision: float = 0.0

    def __post_init__(self) -> None:
        if (last := self.cells.max(initial=-1)) >= len(self.nodes):
            raise InputError(
                f"A cell names vertex {last}, counting from 0, but the mesh has only {len(self.nodes)}. "
                "Check the table's start_index, and that the cells and the positions are of the same mesh."
            )

    def coords(self, locations: Indices) -> Array:
        return self.nodes[locations]

    def stencil(self, points: Array) -> Stencil:
        """Interpolate linearly in a triangle, and by mean value coordinates in another polygon."""
        cells, weights = self.locate(points)
        result = Stencil.outside(*weights.shape)
        result.nodes[cells >= 0] = np.maximum(self.corners[cells[cells >= 0]], 0)
        return Stencil(result.nodes, weights)

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """Return the cell that holds each point, or -1, and the weights of its `corners`."""
        width, wanted = self.corners.shape[1], on_surface(points, self.sphere)
        cells, weights = np.full(len(points), -1), np.zeros((len(points), width))
        cells[wanted], weights[wanted] = self._index.find(points[wanted], self._weigh, width)
        return cells, weights

    @cached_property
    def corners(self) -> Indices:
        """Return `cells` with repeated corners dropped, and -1 only at the ends of the rows."""
        cells = np.array(self.cells, np.int32, order="C")
        for column in range(cells.shape[1] - 1, 0, -1):
            cells[(cells[:, :column] == cells[:, column, None]).any(axis=1), column] = -1
        short = np.flatnonzero((cells < 0).any(axis=1))
        rows = np.maximum(cells[short], -1)
        rows = np.take_along_axis(rows, np.argsort(rows < 0, axis=1, kind="stable"), axis=1)
        rows[(rows >= 0).sum(axis=1) < 3] = -1
        cells[short] = rows
        placed = np.append(np.isfinite(self.nodes).all(axis=1), True)
        cells[~placed[cells].all(axis=1)] = -1
        return np.ascontiguousarray(cells[:, : max(3, (cells >= 0).any(axis=0).sum())])

    @cached_property
    def tolerance(self) -> float:
        return rounding(self.nodes, self.precision, self.sphere)

    def _weigh(self, cells: Indices, points: Array) -> Array:
        corners = self.corners[cells]
        real = corners >= 0
        nodes = self.nodes.take(np.where(real, corners, corners[:, :1]), axis=0)
        return mean_value(tangent_offsets(nodes, points, self.sphere), real, self.tolerance)

    @cached_property
    def _index(self) -> CellIndex:
        centres, radii = circles(self.nodes, self.corners, self.sphere)
        return CellIndex(centres, 1.03 * radii, self.sphere)


@dataclass(frozen=True, eq=False)
class CellCentres:
    """Values at the centres of a mesh's cells, numbered as the cells are."""

    mesh: Mesh
    centres: Array | None = None  # (cells, 2); by default the mean of each cell's corners

    def __post_init__(self) -> None:
        if self.centres is not None and len(self.centres) != len(self.mesh.cells):
            raise InputError(
                f"The mesh has {len(self.mesh.cells)} cells, but there are {len(self.centres)} centres. "
                "Give the cells and the positions of the same mesh."
            )

    @cached_property
    def nodes(self) -> Array:
        return self._middles() if self.centres is None else self.centres

    def coords(self, locations: Indices) -> Array:
        return self.nodes[locations]

    def stencil(self, points: Array) -> Stencil:
        """Interpolate in the dual cell: the polygon of the centres round an inner vertex.

        Dual cells stop short of the boundary. Beyond them, take the nearest point on a line from the own
        cell's centre to that of a cell with which it shares a side.
        """
        cells, (dual, neighbours) = self.mesh.locate(points)[0], self._dual
        result, inside = Stencil.outside(len(points), dual.corners.shape[1]), np.flatnonzero(cells >= 0)
        result.put(inside, dual.stencil(points[inside]))
        rest = inside[~result.inside[inside]]
        for piece in pieces(len(rest), CACHE_VALUES // 8):
            own = rest[piece]
            beside = np.column_stack([neighbours[cells[own]], cells[own]])
            seen = tangent_offsets(self.nodes[beside], points[own], self.mesh.sphere)
            share = along(seen[:, -1:], seen, self.mesh.tolerance)
            foot = seen[:, -1:] + share[..., None] * (seen - seen[:, -1:])
            best = np.arange(len(own)), np.nan_to_num(dot(foot, foot), nan=np.inf).argmin(axis=1)
            ends = np.column_stack([cells[own], beside[best]])
            result.put(own, Stencil(ends, np.column_stack([1 - share[best], share[best]])))
        return result

    def _middles(self) -> Array:
        centres, radii = circles(self.mesh.nodes, self.mesh.corners, self.mesh.sphere)
        return np.where(radii[:, None] > 0, from_space(centres, self.mesh.sphere), np.nan)

    @cached_property
    def _dual(self) -> tuple[Mesh, Table]:
        """Return the mesh of the centres, and the cell across each side: at the boundary, the own one."""
        mesh, corners = self.mesh, self.mesh.corners
        cell, side = (index.astype(np.int32) for index in np.nonzero(corners >= 0))
        start, end = corners[cell, side], corners[cell, (side + 1) % corners.shape[1]]
        end = np.where(end >= 0, end, corners[cell, 0])
        keys = np.minimum(start, end).astype(np.int64) * len(mesh.nodes) + np.maximum(start, end)
        order = np.argsort(keys, kind="stable")
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        one, other = order[shared], order[shared + 1]
        across = cell.copy()
        across[one], across[other] = cell[other], cell[one]
        del keys, order, shared, one, other
        neighbours = np.repeat(np.arange(len(corners), dtype=np.int32)[:, None], corners.shape[1], axis=1)
        neighbours[cell, side] = across

        counts = np.bincount(start, minlength=len(mesh.nodes))
        counts[start[across == cell]] = counts[end[across == cell]] = counts[counts > _MOST_AROUND] = 0
        cell, start = cell[counts[start] > 0], start[counts[start] > 0]
        # A circumcentre may lie outside its cell, so the means of the corners give the order round a vertex.
        middles, place = self._middles(), np.empty(len(cell))
        for piece in pieces(len(cell), CACHE_VALUES):
            seen = tangent_offsets(middles[cell[piece], None], mesh.nodes[start[piece]], mesh.sphere)[:, 0]
            place[piece] = 8.0 * start[piece] + np.arctan2(seen[:, 1], seen[:, 0])
        rings = np.full((np.count_nonzero(counts), max(3, counts.max(initial=0))), -1, np.int32)
        rings[np.arange(rings.shape[1]) < counts[counts > 0, None]] = cell[np.argsort(place)]
        return Mesh(self.nodes, rings, mesh.sphere, mesh.precision), neighbours


def mesh_from_bounds(x: Array, y: Array, sphere: bool, precision: float = 0.0) -> Mesh:
    """Make a mesh from CF's (cells, corners) bounds, in which every cell repeats the corners that it shares.

    A cell with fewer corners than the rest repeats one, or has NaN.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    given, cells = np.isfinite(x) & np.isfinite(y), np.full(x.shape, -1, np.int32)
    distinct, cells[given] = np.unique(np.asarray(x[given] + 1j * y[given], complex), return_inverse=True)
    mesh = Mesh(np.column_stack([distinct.real, distinct.imag]), cells, sphere, precision)
    radii = circles(mesh.nodes, mesh.corners, sphere)[1] if given.any() else np.zeros(0)
    blur = 4 * (np.radians(mesh.tolerance) if sphere else mesh.tolerance)
    if not (radii > blur).any():
        return mesh
    # Copies of one vertex may differ by rounding, by 360 degrees, or at a pole by any longitude.
    smallest = radii[radii > blur].min()
    reach = np.clip(blur, 1e-4 * smallest, 0.1 * smallest)
    pairs = tree_of(in_space(mesh.nodes, sphere)).query_pairs(reach, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(distinct),) * 2)
    vertex = connected_components(links, directed=False)[1]
    cells[given] = vertex[cells[given]]
    return Mesh(mesh.nodes[np.unique(vertex, return_index=True)[1]], cells, sphere, precision)
