"""Pictures of an analysed variable, with the observations on them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parsmenkf.formats.ensemble.planes import Direction, Plane
from parsmenkf.formats.observations.departures import Departures
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.report import canvas
from parsmenkf.report.canvas import BLUE, GREY, ORANGE, Axes, label, panels, png
from parsmenkf.report.page import Section
from parsmenkf.state import units
from parsmenkf.wording import counted

Views = list[tuple[str, Array, dict[str, Any]]]  # four panels' titles, fields and colour scales
Painter = Callable[[Axes, Array, dict[str, Any]], Any]  # draws a field on a colour scale

MOST_MARKS = 1000
_FEW_MARKS, _FEW_POINTS, _PIXELS = 150, 300, (480, 300)


def map_section(plane: Plane, departures: Departures | None, name: str) -> Section:
    plane = _without_seam(plane)
    marks, total, whose = _marks(plane, departures) if departures else ([], 0, "")
    figure = _maps(plane, _change(plane), marks) if len(plane.directions) == 2 else _lines(plane, marks)
    words = [f"At {plane.layer}, where the analysis changed most."] if plane.layer else []
    words.append("The increment is the analysis mean minus the prior mean.")
    if marks:
        shown = f"{len(marks[0]):,} of " * (len(marks[0]) < total)
        words.append(f"Marked: {shown}{counted(total, 'used observation')} {whose}.")
    if len(plane.directions) == 2 and np.isnan(plane.fields["mean"]).any():
        words.append("Land and missing cells are grey.")
    if plane.stride > 1:
        words.append(f"One cell in {plane.stride} along each dimension is drawn.")
    return Section(
        f"{'Analysis' if departures else 'Latest analysis'} of {plane.name}",
        " ".join(words),
        name,
        png(figure),
    )


def truth_section(plane: Plane, cycle: int) -> Section:
    plane, mean = _without_seam(plane), plane.fields["mean"]
    named = {
        "truth": plane.fields["truth"],
        "analysis mean": mean,
        "free run": plane.fields.get("free", np.nan),
    }
    fields = {title: np.where(np.isnan(mean), np.nan, values) for title, values in named.items()}
    if len(plane.directions) == 2:
        scale, error = canvas.over_range(*fields.values()), mean - fields["truth"]
        views = [(title, values, scale) for title, values in fields.items()]
        figure = _maps(plane, [*views, ("analysis - truth", error, canvas.about_zero(error))], [])
    else:
        (along,) = plane.directions
        figure, ((axes,),), order = *panels(1, 1, 3.2), np.argsort(along.values)
        for (title, values), colour in zip(fields.items(), ("black", BLUE, GREY), strict=True):
            axes.plot(along.values[order], values[order], color=colour, label=title)
        axes.set(xlabel=label(along.name, along.units), ylabel=label(plane.name, plane.units))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    free = "has seen no observation" if "free" in plane.fields else "was lost"
    caption = (
        f"The state after cycle {cycle:,}{f', at {plane.layer}' * bool(plane.layer)}. The free run {free}."
    )
    return Section("Truth and analysis", caption, "state", png(figure))


def thinned(rows: Indices, most: int = MOST_MARKS) -> Indices:
    """A random sample, since every k-th row of a gridded product would draw stripes."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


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


def _without_seam(plane: Plane) -> Plane:
    def joined(lon: Array) -> Array:
        if lon.size not in lon.shape or len(plane.directions) > lon.ndim:
            return compact_longitudes(lon)
        axis = np.unwrap(lon.ravel(), period=360).reshape(lon.shape)
        return axis - 360 if axis.max() > 360 and axis.min() > 0 else axis

    directions = [replace(d, values=joined(d.values)) if d.role == "lon" else d for d in plane.directions]
    return replace(plane, directions=directions)


def _marks(plane: Plane, departures: Departures) -> tuple[list[Array], int, str]:
    """Return some observations' coordinates, and how many there are and of what: its own, or else any."""
    columns = [_positions(direction, departures) for direction in plane.directions]
    placed = departures.used & np.isfinite(columns).all(axis=0)
    chosen = placed & departures.variable.equals(plane.name)
    if plane.levels is not None:
        order = np.argsort(plane.levels.values)
        ranked, levels = plane.levels.values[order], _positions(plane.levels, departures)
        nearest = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, levels)]
        chosen &= np.isnan(levels) | (nearest == plane.level)
    rows = np.flatnonzero(chosen if chosen.any() else placed)
    whose = f"of {plane.name}{' near this level' * bool(plane.layer and plane.levels)}"
    marks = [column[thinned(rows)] for column in columns if len(rows)]
    return marks, len(rows), whose if chosen.any() else "of other variables or levels"


def _positions(direction: Direction, departures: Departures) -> Array:
    absent = np.full(len(departures.level), np.nan)
    if direction.role == "level" and direction.name not in departures.position:
        factors = [units.factor(name, direction.units) or 1.0 for name in departures.level_units.names]
        return departures.level * np.array(factors)[departures.level_units.codes]
    values = departures.position.get(direction.name, departures.position.get(direction.role, absent))
    if direction.role != "lon":
        return values
    west = (np.nanmin(direction.values) + np.nanmax(direction.values)) / 2 - 180
    return (values - west) % 360 + west


def _lines(plane: Plane, marks: list[Array]) -> Figure:
    (along,), fields = plane.directions, plane.fields
    order = np.argsort(along.values)
    x = along.values[order]
    figure, ((mean,), (increment,), (spread,)) = panels(3, 1, 5.6, sharex=True)
    mean.plot(x, (fields["mean"] - fields["increment"])[order], color=ORANGE, label="prior")
    mean.plot(x, fields["mean"][order], color=BLUE, label="analysis")
    mean.legend(loc="upper left", bbox_to_anchor=(1, 1))
    increment.axhline(0, color=GREY, linewidth=0.6)
    increment.plot(x, fields["increment"][order], color=BLUE)
    limit = max(map(abs, increment.get_ylim()))
    increment.set_ylim(-limit, limit)
    if marks:
        increment.plot(marks[0], np.zeros(len(marks[0])), ".", color="black", markersize=4)
    spread.plot(x, fields["prior_spread"][order], color=ORANGE)
    spread.plot(x, fields["spread"][order], color=BLUE)
    spread.set(xlabel=label(along.name, along.units), ylim=(0, None))
    for axes, text in ((mean, "mean"), (increment, "increment"), (spread, "spread")):
        axes.set_ylabel(label(text, plane.units))
    return figure


def _change(plane: Plane) -> Views:
    fields = plane.fields
    spreads = canvas.from_zero(fields["prior_spread"], fields["spread"])
    return [
        ("analysis mean", fields["mean"], canvas.over_range(fields["mean"])),
        ("increment", fields["increment"], canvas.about_zero(fields["increment"])),
        ("spread before", fields["prior_spread"], spreads),
        ("spread after", fields["spread"], spreads),
    ]


def _maps(plane: Plane, views: Views, marks: list[Array]) -> Figure:
    x, y = plane.directions
    figure, grid = panels(2, 2, 1.1 + 7.4 * _shape(x, y), sharex=True, sharey=True)
    paint = _painter(x, y)
    for axes, (title, values, scale) in zip(grid.flat, views, strict=True):
        image = paint(axes, values, scale)
        figure.colorbar(image, label=label(plane.name, plane.units), pad=0.02)
        if marks and title != "analysis mean":
            _mark(axes, marks, "black" if title == "increment" else "white")
        axes.set(title=title, xlabel=label(x.name, x.units), ylabel=label(y.name, y.units))
        axes.label_outer()
    grid[0, 0].yaxis.set_inverted(y.downward)
    return figure


def _mark(axes: Axes, marks: list[Array], colour: str) -> None:
    """Rings, or specks if they are many, leave the field under them visible."""
    axes.autoscale(False)
    if len(marks[0]) <= _FEW_MARKS:
        axes.scatter(*marks, s=18, facecolors="none", edgecolors=colour, linewidths=0.7)
    else:
        axes.scatter(*marks, s=1.5, c=colour, linewidths=0)


def _shape(x: Direction, y: Direction) -> float:
    """Return a panel's height over its width: the region's own, within limits."""
    width, height = (np.nanmax(d.values) - np.nanmin(d.values) for d in (x, y))
    if y.role == "lat":
        width *= np.cos(np.radians(np.nanmax(y.values) + np.nanmin(y.values)) / 2)
    return 0.55 if y.role == "level" or not width > 0 else float(np.clip(height / width, 0.45, 0.95))


def _painter(x: Direction, y: Direction) -> Painter:
    xs, ys = np.broadcast_arrays(x.values, y.values)
    placed = np.isfinite(xs) & np.isfinite(ys)
    torn = x.role == "lon" and any(np.abs(np.diff(xs, axis=k)).max() > 180 for k in range(xs.ndim))
    if xs.ndim == 2 and placed.all() and not torn:
        corners = _corners(xs), np.clip(_corners(ys), -90, 90) if y.role == "lat" else _corners(ys)
        return lambda axes, values, scale: axes.pcolormesh(*corners, values, **_with_land(scale))
    if placed.sum() <= _FEW_POINTS or not np.ptp(xs[placed]) * np.ptp(ys[placed]):
        return lambda axes, values, scale: axes.scatter(
            xs[placed], ys[placed], s=60, c=values[placed], plotnonfinite=True, **_with_land(scale)
        )
    columns, rows, nearest, covered = _raster(xs[placed], ys[placed], x.role == "lon")

    def paint(axes: Axes, values: Array, scale: dict[str, Any]) -> Any:
        return axes.pcolormesh(
            columns, rows, np.where(covered, values[placed][nearest], np.nan), **_with_land(scale)
        )

    return paint


def _with_land(scale: dict[str, Any]) -> dict[str, Any]:
    return {**scale, "cmap": colormaps[scale["cmap"]].with_extremes(bad=canvas.LAND)}


def _corners(centres: Array) -> Array:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _raster(x: Array, y: Array, sphere: bool) -> tuple[Array, Array, Indices, Array]:
    """Return pixels' columns and rows, each one's nearest point, and whether that is near enough."""
    from scipy.spatial import KDTree

    def space(u: Array, v: Array) -> Array:
        if not sphere:
            return np.stack([u / np.ptp(x), v / np.ptp(y)], axis=-1)
        lon, lat = np.radians(u), np.radians(v)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

    columns, rows = (np.linspace(v.min(), v.max(), n) for v, n in zip((x, y), _PIXELS, strict=True))
    tree = KDTree(space(x, y))
    distance, nearest = tree.query(space(*np.meshgrid(columns, rows)))
    seen, index = np.unique(nearest, return_inverse=True)
    reach = tree.query(tree.data[seen], [9])[0][:, 0]  # a wider gap in a mesh is land
    return columns, rows, nearest, distance <= reach[index].reshape(nearest.shape)
