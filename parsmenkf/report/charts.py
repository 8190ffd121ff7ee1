"""How a grid's cells come onto a picture: as quadrilaterals, as dots, or by the cell under each pixel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps

from parsmenkf.formats.ensemble.planes import Direction, Plane
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.report import canvas
from parsmenkf.report.canvas import Axes, label
from parsmenkf.state.grids.choice import grid_through
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.grids.mesh import CellCentres, Mesh
from parsmenkf.state.grids.search import tree_of

_FEW_POINTS, _PIXELS = 300, 440
_SHADES = 41  # more would only make the pictures larger


@dataclass(frozen=True)
class Chart:
    """A field is drawn as field.flat[cells], at the positions x and y. All three have one shape."""

    x: Direction
    y: Direction
    cells: Indices  # (rows, columns), with -1 where the grid has none; or (dots,)

    def shown(self, field: Array) -> Array:
        return np.where(self.cells >= 0, field.ravel()[self.cells], np.nan)

    def paint(self, axes: Axes, field: Array, scale: dict[str, Any]) -> Any:
        x, y = self.x, self.y
        axes.set(xlabel=label(x.name, x.units), ylabel=label(y.name, y.units))
        axes.yaxis.set_inverted(y.downward)
        if self.cells.ndim == 2:
            rows = np.clip(corners(y.values), -90, 90) if y.role == "lat" else corners(y.values)
            return paint_cells(axes, corners(x.values), rows, self.shown(field), scale)
        dots = {"s": 60, "plotnonfinite": True, "edgecolors": canvas.GREY, "linewidths": 0.3}
        return axes.scatter(x.values, y.values, c=self.shown(field), **dots, **_with_land(scale))

    @property
    def shape(self) -> float:
        """A panel's height over its width: the region's own, within limits."""
        return _shape(self.x, self.y)

    def track(self, field: Array) -> "Chart | None":
        """Return the row of cells, roughly along x, in which the field is largest, from shore to shore."""
        if self.cells.ndim != 2:
            return None
        shown, x = self.shown(field), self.x.values
        along = int(np.abs(np.diff(x, axis=1)).sum() >= np.abs(np.diff(x, axis=0)).sum())
        length = np.cos(np.radians(self.y.values)) if self.y.role == "lat" else 1
        # A row of land must lose against one that did not change.
        row = int(np.argmax(np.nansum(length * shown**2 + 1e-300, axis=along)))
        known = np.flatnonzero(np.isfinite(shown.take(row, 1 - along)))
        if len(known) < 2:
            return None
        span = slice(known[0], known[-1] + 1)
        line = (row, span) if along else (span, row)
        x, y, cells = x[line], self.y.values[line], self.cells[line]
        return Chart(replace(self.x, values=x), replace(self.y, values=y), cells)


class Charts:
    """Finding the cell under each pixel is slow, so fields on one grid share the result."""

    def __init__(self) -> None:
        self._made: dict[Any, Chart] = {}

    def of(self, plane: Plane) -> Chart:
        key = (*((d.name, d.dims, d.values.shape) for d in plane.directions), type(plane.cells))
        if key not in self._made:
            self._made[key] = _chart(plane)
        return self._made[key]


def paint_cells(axes: Axes, x: Array, y: Array, values: Array, scale: dict[str, Any]) -> Any:
    """White is no change, so what lies outside the grid is as grey as land."""
    axes.set_facecolor(canvas.LAND)
    return axes.pcolormesh(x, y, values, **_with_land(scale))


def corners(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def compact_longitudes(lon: Array) -> Array:
    """Return longitudes whose one jump lies in their widest gap, so that a region is drawn in one piece."""
    ring = np.unique(lon[np.isfinite(lon)] % 360)
    if len(ring) < 2:
        return lon
    gaps = np.diff(ring, append=ring[0] + 360)
    west, span = ring[(gaps.argmax() + 1) % len(ring)], 360 - gaps.max()
    if np.nanmax(lon) - np.nanmin(lon) <= min(span + 30, 360):
        return lon
    return (lon % 360 - west) % 360 + (west - 360 if west + span > 360 else west)


def without_seam(direction: Direction, is_axis: bool) -> Direction:
    if direction.role != "lon":
        return direction
    lon = direction.values
    if not is_axis:
        return replace(direction, values=compact_longitudes(lon))
    axis = np.unwrap(lon.ravel(), period=360).reshape(lon.shape)
    return replace(direction, values=axis - 360 if axis.max() > 360 and axis.min() > 0 else axis)


def _chart(plane: Plane) -> Chart:
    (x, y), shape = plane.directions, plane.fields["mean"].shape
    sphere, separate = (x.role, y.role) == ("lon", "lat"), len(x.dims) == 1 and x.dims != y.dims
    cells = np.arange(math.prod(shape)).reshape(shape)
    if cells.ndim == 3:
        cells = np.moveaxis(cells, int(np.argmin(shape)), 0)
    xs, ys = (
        np.broadcast_to(own.values, shape).ravel()[cells]
        for own in (without_seam(x, True) if separate else x, y)
    )
    grid = None if separate else plane.cells or grid_through(xs, ys, sphere, 1e-7)
    if isinstance(grid, Curvilinear):  # it knows which positions are made up
        xs, ys = grid.nodes[..., 0], grid.nodes[..., 1]
    x = replace(x, values=xs) if separate else without_seam(replace(x, values=xs), False)
    y, placed = replace(y, values=ys), np.isfinite(xs) & np.isfinite(ys)
    torn = sphere and any(np.abs(np.diff(x.values, axis=k)).max() > 90 for k in range(xs.ndim))
    if grid is None or (cells.ndim == 2 and placed.all() and not torn):
        return Chart(x, y, cells)
    x, y = (replace(own, values=own.values[placed]) for own in (x, y))
    loose = cells.ndim == 1 and plane.cells is None
    if (loose and placed.sum() <= _FEW_POINTS) or not (placed.any() and np.ptp(x.values) * np.ptp(y.values)):
        return Chart(x, y, cells[placed])
    columns, rows = _pixels(x, y, grid.mesh if isinstance(grid, CellCentres) else None)
    points, under = np.column_stack([columns.ravel(), rows.ravel()]), np.full(columns.size, -1)
    if isinstance(grid, CellCentres):
        under = grid.mesh.locate(points)[0]
    else:
        wanted = _near(np.column_stack([x.values, y.values]), points, sphere) if loose else slice(None)
        stencil = grid.stencil(points[wanted])
        heaviest = np.take_along_axis(stencil.nodes, stencil.weights.argmax(axis=1)[:, None], 1)[:, 0]
        under[wanted] = np.where(stencil.inside, cells.ravel()[heaviest], -1)
    return Chart(replace(x, values=columns), replace(y, values=rows), under.reshape(columns.shape))


def _pixels(x: Direction, y: Direction, mesh: Mesh | None) -> list[Array]:
    """Return their centres. Cells reach beyond their own centres, by about the mean spacing."""
    margin, centres = 1 / math.sqrt(x.values.size), []
    for own, count in ((x, _PIXELS), (y, round(_PIXELS * _shape(x, y)))):
        low, high = own.values.min(), own.values.max()
        pad = (high - low) * margin * (2 if mesh else 1)
        if own.role == "lon":
            pad = min(pad, (360 - (high - low)) / 2)
        ends = np.clip([low - pad, high + pad], -90, 90) if own.role == "lat" else (low - pad, high + pad)
        centres.append(np.linspace(ends[0], ends[1], 2 * count + 1)[1::2])
    return list(np.meshgrid(*centres))


def _near(nodes: Array, points: Array, sphere: bool) -> Indices:
    """A search for a triangle costs most where there is none, so leave out what is far from all nodes."""
    tree = tree_of(in_space(nodes, sphere))
    distance, nearest = tree.query(in_space(points, sphere))
    seen, index = np.unique(nearest, return_inverse=True)
    return np.flatnonzero(distance <= tree.query(tree.data[seen], [9])[0][index, 0])


def _shape(x: Direction, y: Direction) -> float:
    width, height = (np.ptp(d.values) if d.values.size else 0 for d in (x, y))
    if y.role == "lat" and width:
        width *= np.cos(np.radians(y.values.max() + y.values.min()) / 2)
    return 0.55 if y.role == "level" or not width > 0 else float(np.clip(height / width, 0.45, 0.95))


def _with_land(scale: dict[str, Any]) -> dict[str, Any]:
    return {**scale, "cmap": colormaps[scale["cmap"]].resampled(_SHADES).with_extremes(bad=canvas.LAND)}
