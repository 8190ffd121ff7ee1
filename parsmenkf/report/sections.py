"""A variable in the vertical: a section through its largest increments, and the increment of each layer."""

from pathlib import Path

import numpy as np

from parsmenkf.formats.ensemble.planes import Layers, Plane, read_columns
from parsmenkf.kernels.arrays import Array
from parsmenkf.report import canvas
from parsmenkf.report.canvas import BLUE, GREY, label, panels, png
from parsmenkf.report.charts import Chart, corners, paint_cells
from parsmenkf.report.page import Section
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.grids.search import tree_of

_NOTABLE, _BEYOND = 0.01, 2  # of the largest rms increment, and the layers drawn beyond those that have it


def vertical_section(folder: Path, plane: Plane, track: Chart, name: str) -> Section:
    layers = plane.layers
    assert layers
    found = read_columns(folder, plane, np.where(track.cells >= 0, track.cells, track.cells.max()))
    notable = np.flatnonzero(layers.increments >= _NOTABLE * layers.increments.max())
    drawn = np.arange(len(layers.increments))[max(notable[0] - _BEYOND, 0) : notable[-1] + _BEYOND + 1]
    drawn = drawn[np.isfinite(layers.levels.values[drawn])]
    mean, increment = (np.where(track.cells >= 0, found[k][drawn], np.nan) for k in ("mean", "increment"))
    along, text = track.x.values, label(track.x.name, track.x.units)
    if not ((np.diff(along) > 0).all() or (np.diff(along) < 0).all()):
        along, text = np.arange(float(len(along))), "cells along the line"
    edges = corners(np.broadcast_to(along, mean.shape)), corners(_levels(layers, track)[drawn])

    figure, (row,) = panels(1, 3, 3.7, sharey=True, width_ratios=[5, 5, 2])
    views = (("analysis mean", mean, canvas.over_range), ("increment", increment, canvas.about_zero))
    for axes, (title, values, scale) in zip(row, views, strict=False):
        image = paint_cells(axes, *edges, values, scale(values))
        figure.colorbar(image, label=label(plane.name, plane.units), pad=0.02)
        axes.set(title=title, xlabel=text)
        axes.locator_params("x", nbins=5)
    levels = layers.levels
    row[0].set_ylabel(label(levels.name, levels.units))
    row[0].yaxis.set_inverted(levels.downward)
    row[2].plot(layers.increments[drawn], levels.values[drawn], ".-", color=BLUE)
    row[2].axhline(levels.values[layers.shown], color=GREY, linewidth=0.7, linestyle="--")
    row[2].set(title="whole layers", xlabel=label("rms increment", plane.units).replace(" (", "\n(", 1))
    row[2].set_xlim(0, 1.15 * layers.increments.max() or 1)
    low, high = (f"{end:.5g}" for end in (track.y.values.min(), track.y.values.max()))
    where = f"{track.y.name} = {low}{f' to {high}' * (low != high)} {track.y.units}".strip()
    canvas.headline(figure, label(plane.name, plane.units), f"along {where}")

    words = ["Along the dashed line of the map, the row in which its level changed most."]
    if layers.varying is not None:
        words.append(
            f"The {levels.name} is that of the first member, from {layers.varying.shape[1]:,} columns. On "
            f"the right a layer stands at its median {levels.name}."
        )
    if left := len(layers.increments) - len(drawn):
        words.append(f"{left} of {len(layers.increments)} layers hardly changed, and are left out.")
    return Section(f"Section of {plane.name}", " ".join(words), name, png(figure))


def _levels(layers: Layers, track: Chart) -> Array:
    """Return (layers, points): from the nearest columns that have levels, by inverse squared distance."""
    typical = layers.levels.values[:, None]
    if layers.varying is None or layers.places is None:
        return np.broadcast_to(typical, (len(typical), len(track.cells)))
    known = np.isfinite(layers.varying).any(axis=0) & np.isfinite(layers.places).all(axis=1)
    values, sphere = np.where(np.isnan(layers.varying), typical, layers.varying), track.x.role == "lon"
    points = in_space(np.column_stack([track.x.values, track.y.values]), sphere)
    tree = tree_of(in_space(layers.places[known], sphere))
    distance, nearest = tree.query(points, range(1, min(known.sum(), 3) + 1))
    weights = 1 / np.maximum(distance, 1e-12) ** 2
    return np.asarray((values[:, known][:, nearest] * weights).sum(axis=2) / weights.sum(axis=1))
