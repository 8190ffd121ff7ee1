"""Pictures of an analysed variable, with the observations on them."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parsmenkf.formats.ensemble.planes import Direction, Plane
from parsmenkf.formats.observations.departures import Departures
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.report import canvas
from parsmenkf.report.canvas import BLUE, GREY, ORANGE, Axes, label, panels, png
from parsmenkf.report.charts import Chart, Charts, without_seam
from parsmenkf.report.page import Section
from parsmenkf.state import units
from parsmenkf.wording import counted

Views = list[tuple[str, Array, dict[str, Any]]]  # panels' titles, fields and colour scales

MOST_MARKS = 400  # as specks they cover under a hundredth of a panel
_FEW_MARKS = 40
_FILTER_MAPS = {  # kind: title, and what it tells
    "inflation": (
        "inflation factor",
        "The inflation multiplies the prior anomalies. It grows where the innovations exceed the spread.",
    ),
    "dfs": (
        "degrees of freedom for signal",
        "The degrees of freedom count how many independent observations a cell's analysis drew on. Where "
        "they near the number of members, shorten the radius.",
    ),
}


def map_section(
    plane: Plane, departures: Departures | None, name: str, charts: Charts | None = None
) -> Section:
    if len(plane.directions) == 2:
        chart = (charts or Charts()).of(plane)
        marks, total, whose = _marks(plane, [chart.x, chart.y], departures) if departures else ([], 0, "")
        figure = _maps(chart, _change(plane), label(plane.name, plane.units))
        for axes, colour in ((figure.axes[1], "black"), (figure.axes[3], "white")) if marks else ():
            _mark(axes, marks, colour)
        if plane.layers and (track := chart.track(plane.fields["increment"])):
            figure.axes[0].plot(track.x.values, track.y.values, "k--", linewidth=0.8)
    else:
        along = without_seam(plane.directions[0], True)
        marks, total, whose = _marks(plane, [along], departures) if departures else ([], 0, "")
        figure = _lines(plane, along, marks)
    _headline(figure, plane)
    words = [f"At {plane.layer}{', where the analysis changed most' * bool(plane.layers)}."] * bool(
        plane.layer
    )
    words.append("The increment is the analysis mean minus the prior mean.")
    if marks:
        shown = f"{len(marks[0]):,} of " * (len(marks[0]) < total)
        words.append(f"Marked: {shown}{counted(total, 'used observation')} {whose}.")
    if len(plane.directions) == 2 and np.isnan(chart.shown(plane.fields["mean"])).any():
        words.append("Grey is land, a missing value or no part of the grid.")
    if plane.stride > 1:
        words.append(f"One cell in {plane.stride} along each dimension is drawn.")
    heading = f"{'Analysis' if departures else 'Latest analysis'} of {plane.name}"
    return Section(heading, " ".join(words), name, png(figure))


def filter_section(plane: Plane, charts: Charts) -> Section | None:
    """Return the local inflation and the degrees of freedom for signal, of those that are stored."""
    kinds = [kind for kind in _FILTER_MAPS if np.isfinite(plane.fields.get(kind, np.nan)).any()]
    if not kinds:
        return None
    views: Views = []
    for kind in kinds:
        least, scale = float(kind == "inflation"), canvas.from_zero(plane.fields[kind])
        ends = {"vmin": least, "vmax": max(scale["vmax"], least + 0.01)}
        views.append((_FILTER_MAPS[kind][0], plane.fields[kind], scale | ends))
    if len(plane.directions) == 2:
        figure = _maps(charts.of(plane), views, "nondimensional")
    else:
        figure, grid = panels(len(views), 1, 0.8 + 1.8 * len(views), sharex=True)
        along = without_seam(plane.directions[0], True)
        for (axes,), (title, values, _) in zip(grid, views, strict=True):
            _line(axes, along, values, color=BLUE)
            axes.set(title=title, xlabel=label(along.name, along.units), ylabel="nondimensional")
    canvas.headline(figure, f"In the analysis of {canvas.literal(plane.name)}", _at(plane))
    heading = " and ".join(title for title, *_ in views).capitalize()
    return Section(heading, " ".join(_FILTER_MAPS[kind][1] for kind in kinds), "-".join(kinds), png(figure))


def truth_section(plane: Plane, cycle: int, charts: Charts | None = None) -> Section:
    mean = plane.fields["mean"]
    named = {
        "truth": plane.fields["truth"],
        "analysis mean": mean,
        "free run": plane.fields.get("free", np.nan),
    }
    fields = {title: np.where(np.isnan(mean), np.nan, values) for title, values in named.items()}
    if len(plane.directions) == 2:
        scale, error = canvas.over_range(*fields.values()), mean - fields["truth"]
        views = [(title, values, scale) for title, values in fields.items()]
        views.append(("analysis - truth", error, canvas.about_zero(error)))
        figure = _maps((charts or Charts()).of(plane), views, label(plane.name, plane.units))
    else:
        along = without_seam(plane.directions[0], True)
        figure, ((axes,),) = panels(1, 1, 3.2)
        for (title, values), colour in zip(fields.items(), ("black", BLUE, GREY), strict=True):
            _line(axes, along, values, color=colour, label=title)
        axes.set(xlabel=label(along.name, along.units), ylabel=label(plane.name, plane.units))
        axes.legend(**canvas.BESIDE)
    _headline(figure, plane)
    free = "has seen no observation" if "free" in plane.fields else "was lost"
    caption = (
        f"The state after cycle {cycle:,}{f', at {plane.layer}' * bool(plane.layer)}. The free run {free}."
    )
    return Section("Truth and analysis", caption, "state", png(figure))


def thinned(rows: Indices, most: int = MOST_MARKS) -> Indices:
    """A random sample, since every k-th row of a gridded product would draw stripes."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _at(plane: Plane) -> str:
    return f"at {plane.layer}" * bool(plane.layer)


def _headline(figure: Figure, plane: Plane) -> None:
    meaning = f", {canvas.literal(plane.meaning)}," * bool(plane.meaning)
    subject = label(plane.name, plane.units) + meaning
    canvas.headline(figure, subject if plane.layer else subject.removesuffix(","), _at(plane))


def _marks(plane: Plane, along: list[Direction], departures: Departures) -> tuple[list[Array], int, str]:
    """Return some observations' coordinates, and how many there are and of what: its own, or else any."""
    columns = [_positions(direction, departures) for direction in along]
    placed = departures.used & np.isfinite(columns).all(axis=0)
    chosen, whose = placed & departures.variable.equals(plane.name), f"of {plane.name}"
    if (layers := plane.layers) and layers.varying is None and layers.levels.role == "level":
        order = np.argsort(layers.levels.values)
        ranked, levels = layers.levels.values[order], _positions(layers.levels, departures)
        nearest = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, levels)]
        chosen, whose = chosen & (np.isnan(levels) | (nearest == layers.shown)), f"{whose} near this level"
    elif layers:
        whose += " at any level"
    rows = np.flatnonzero(chosen if chosen.any() else placed)
    marks = [column[thinned(rows)] for column in columns if len(rows)]
    return marks, len(rows), whose if chosen.any() else "of any variable and level"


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


def _line(axes: Axes, along: Direction, values: Array, **style: Any) -> None:
    order = np.argsort(along.values)
    axes.plot(along.values[order], values[order], **style)


def _lines(plane: Plane, along: Direction, marks: list[Array]) -> Figure:
    fields = plane.fields
    figure, ((mean,), (increment,), (spread,)) = panels(3, 1, 5.8, sharex=True)
    _line(mean, along, fields["mean"] - fields["increment"], color=ORANGE, label="prior")
    _line(mean, along, fields["mean"], color=BLUE, label="analysis")
    mean.legend(**canvas.BESIDE)
    increment.axhline(0, color=GREY, linewidth=0.6)
    _line(increment, along, fields["increment"], color=BLUE)
    limit = max(map(abs, increment.get_ylim()))
    increment.set_ylim(-limit, limit)
    if marks:
        increment.plot(marks[0], np.full(len(marks[0]), -0.94 * limit), "|", color="black", markersize=5)
    _line(spread, along, fields["prior_spread"], color=ORANGE)
    _line(spread, along, fields["spread"], color=BLUE)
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


def _maps(chart: Chart, views: Views, quantity: str) -> Figure:
    rows = -(-len(views) // 2)
    figure, grid = panels(rows, 2, 0.85 + rows * (0.3 + 3.7 * chart.shape), sharex=True, sharey=True)
    for axes, (title, values, scale) in zip(grid.flat, views, strict=False):
        figure.colorbar(chart.paint(axes, values, scale), label=quantity, pad=0.02)
        axes.set_title(title)
        axes.locator_params("x", nbins=6)
        axes.label_outer()
    for axes in grid.flat[len(views) :]:
        axes.set_visible(False)
    return figure


def _mark(axes: Axes, marks: list[Array], colour: str) -> None:
    """Rings, or specks if they are many, leave the field under them visible."""
    axes.autoscale(False)
    if len(marks[0]) <= _FEW_MARKS:
        axes.scatter(*marks, s=16, facecolors="none", edgecolors=colour, linewidths=0.6)
    else:
        axes.scatter(*marks, s=1.2, c=colour, linewidths=0)
