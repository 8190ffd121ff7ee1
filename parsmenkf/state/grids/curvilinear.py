"""Grids of four-sided cells with two-dimensional coordinates: rotated, stretched and tripolar ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.state.grids.geometry import Projection, dot, in_space, offsets, rounding, tangent_offsets
from parsmenkf.state.grids.search import CellIndex, circles, tree_of
from parsmenkf.state.grids.stencils import Stencil
from parsmenkf.state.grids.weights import bilinear

_POLAR, _SUBPOLAR = 80, 60  # degrees of latitude
_WIDEST_SEAM = 1.6  # edges are joined if they lie this close, in units of the cells next to them
_WIDEST_HALO = 4  # rows or columns


@dataclass(frozen=True, eq=False)
class Curvilinear:
    nodes: Array  # (rows, columns, 2); NaN where a file gives no position
    sphere: bool
    precision: float = 0.0

    def coords(self, locations: Indices) -> Array:
        return self.nodes.reshape(-1, 2).take(locations, axis=0)

    def stencil(self, points: Array) -> Stencil:
        """Interpolate bilinearly in the coordinates, but near a pole on the tangent plane."""
        result, (cells, index) = Stencil.outside(len(points), 4), self._index
        for project, wanted in self._projections(points, result):
            found, weights = index.find(points[wanted], partial(self._weigh, project), 4)
            result.put(wanted[found >= 0], Stencil(cells[found[found >= 0]], weights[found >= 0]))
        copies, originals = self.halo
        if len(copies):  # a model may mask its halo, or leave it stale
            place = np.searchsorted(copies, result.nodes) % len(copies)
            np.copyto(result.nodes, originals[place], where=copies[place] == result.nodes)
        return result

    def turn(self, stencil: Stencil) -> Array:
        """Return the angle in degrees by which the grid is turned at each point's nearest node.

        A grid is straight if its rows run east, and its columns north or south.
        """
        nearest = stencil.nodes[np.arange(len(stencil.nodes)), stencil.weights.argmax(axis=1)]
        own = self.coords(nearest)
        east, north = np.nan_to_num(self._steps(nearest, own, partial(offsets, sphere=self.sphere))).T
        if self.sphere:
            east = east * np.cos(np.radians(own[:, 1]))
        angles = np.abs([np.arctan2(north[0], east[0]), np.arctan2(east[1], np.abs(north[1]))])
        return np.where(stencil.inside, np.degrees(angles.max(axis=0)), 0.0)

    def directions(self, locations: Indices) -> Array:
        """Return (locations, 2, 2): unit vectors (east, north) towards the next column and the next row."""
        steps = self._steps(locations, self.coords(locations), partial(tangent_offsets, sphere=self.sphere))
        with np.errstate(invalid="ignore"):
            return steps / np.sqrt(dot(steps, steps))[..., None]

    @cached_property
    def halo(self) -> tuple[Indices, Indices]:
        """Return the locations, ascending, that repeat one further from the edges, and those originals."""
        rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in self.nodes.shape[-3:-1])
        near_edge = (rows[:, None] < 2 * _WIDEST_HALO) | (columns < 2 * _WIDEST_HALO)
        # At a pole many nodes coincide, and each has its own east.
        band = np.flatnonzero(near_edge & (np.abs(self.nodes[..., 1]) < (90 if self.sphere else np.inf)))
        if not len(band):
            return band, band
        row, column = np.unravel_index(band, self.nodes.shape[:-1])[-2:]
        depth = np.minimum(rows[row], _WIDEST_HALO) + np.minimum(columns[column], _WIDEST_HALO)
        space = in_space(self.coords(band), self.sphere)
        distances, nearest = tree_of(space).query(space, 8)
        blur = 4 * (np.radians(self._tolerance) if self.sphere else self._tolerance)
        same = distances <= np.minimum(blur, 0.01 * distances[:, -1:])
        depths = np.where(same, depth.take(nearest, mode="clip"), -1)
        copies = np.flatnonzero(depths.max(axis=1) > depth)
        return band[copies], band[nearest[copies, depths[copies].argmax(axis=1)]]

    def _steps(self, locations: Indices, points: Array, project: Projection) -> Array:
        """Return (locations, 2, 2): the offsets of one column and of one row, as seen from the points."""
        rows, columns = self.nodes.shape[-3:-1]
        place = np.stack([locations % columns, locations // columns % rows], axis=1)
        own = locations[:, None]
        after = np.where(place < [columns - 1, rows - 1], own + np.array([1, columns]), own)
        before = np.where(place > 0, own - np.array([1, columns]), own)
        after, before = (np.where(np.isnan(self.coords(end)[..., 0]), own, end) for end in (after, before))
        span = project(self.coords(after), points) - project(self.coords(before), points)
        return span / np.maximum((after - before) // [1, columns], 1)[..., None]

    def _projections(self, points: Array, result: Stencil) -> Iterator[tuple[Projection, Indices]]:
        """Yield each projection in turn, with the points to try in it among those still outside."""
        latitude = np.abs(points[:, 1]) if self.sphere else np.zeros(len(points))
        for project, low, high in (
            (offsets, -1, _POLAR),
            (tangent_offsets, _SUBPOLAR, 90),
            (offsets, _POLAR, 90),
        ):
            wanted = np.flatnonzero((latitude > low) & (latitude <= high) & ~result.inside)
            yield partial(project, sphere=self.sphere), wanted

    def _weigh(self, project: Projection, cells: Indices, points: Array) -> Array:
        seen = project(self.coords(self._index[0][cells]), points)
        if self.sphere:  # a cell around a pole or behind the Earth has no shape in degrees
            seen[np.ptp(seen[..., 0], axis=1) >= 180] = np.nan
        return bilinear(seen, self._tolerance)

    @cached_property
    def _tolerance(self) -> float:
        return rounding(self.nodes, self.precision, self.sphere)

    @cached_property
    def _index(self) -> tuple[Indices, CellIndex]:
        """Return each cell's corners in order round it, and their index."""
        nodes = self.nodes.reshape(-1, 2)
        sheets = list(np.arange(len(nodes), dtype=np.int32).reshape(-1, *self.nodes.shape[-3:-1]))
        if len(sheets) == 1:
            sheets += _seams(sheets[0], nodes, self.sphere) + _seams(sheets[0].T, nodes, self.sphere)
        cells = np.concatenate(
            [np.stack([s[:-1, :-1], s[:-1, 1:], s[1:, 1:], s[1:, :-1]], -1).reshape(-1, 4) for s in sheets]
        )
        centres, radii = circles(nodes, cells, self.sphere)
        if (radii > 0).any():  # a lone placeholder for a position makes huge false cells
            radii[radii > 20 * np.quantile(radii[radii > 0], 0.9)] = 0
        return cells, CellIndex(centres, 1.25 * radii, self.sphere)


def _seams(numbers: Indices, nodes: Array, sphere: bool) -> list[Indices]:
    """Return pairs of rows with cells between them: a periodic grid's two ends, and a tripolar fold."""

    def gap(a: Indices, b: Indices) -> Array:
        return np.linalg.norm(in_space(nodes[a], sphere) - in_space(nodes[b], sphere), axis=1)

    def joined(a: Indices, b: Indices, spacing: Array) -> bool:
        excess = gap(a, b) - _WIDEST_SEAM * spacing
        return bool((excess <= 0).sum() > max(0.8 * np.isfinite(excess).sum(), 0.2 * len(excess)))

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
