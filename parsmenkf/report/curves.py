"""The fit of each observation type by level and over time, for analyses and for cycling runs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.fit import STAGES
from parsmenkf.report import canvas
from parsmenkf.report.canvas import BLUE, GREY, ORANGE, Axes, label, literal, panels, png
from parsmenkf.report.health import FEWEST
from parsmenkf.report.page import Finding, Section, number
from parsmenkf.wording import counted, listed

MOST_PANELS = 12
Types = Mapping[str, Mapping[str, Any]]  # observations.types of summary.json
_LINES = {  # series: legend, colour, line
    "free_rms": ("rms, free run", GREY, "-"),
    "prior_rms": ("rms before", ORANGE, "-"),
    "posterior_rms": ("rms after", BLUE, "-"),
    "expected": ("expected rms before", "black", ":"),
    "prior_bias": ("bias before", ORANGE, "--"),
    "posterior_bias": ("bias after", BLUE, "--"),
}
SERIES = (*_LINES, "count", "prior_spread", "error")
_CAPTION = (
    "Observation minus ensemble mean. The expected rms joins the prior's spread and the observations' "
    "errors, and should match the rms before. Grey bars count the observations."
)


@dataclass(frozen=True)
class Curves:
    name: str
    units: str
    withheld: bool
    edges: Array  # (bins, 2) along the axis
    axis: str  # its label
    series: Mapping[str, Array]  # some of SERIES, with a value for each bin
    downward: bool = False

    @property
    def title(self) -> str:
        return literal(self.name) + ", withheld" * self.withheld


def scored(types: Types) -> Iterator[tuple[str, bool, Mapping[str, Any]]]:
    """Yield the name and the scores of each type's used rows, and of its withheld ones."""
    for name, facts in types.items():
        if facts["used"]:
            yield name, False, {**facts, "count": facts["used"]}
        if "withheld" in facts:
            yield name, True, facts["withheld"]


def level_section(types: Types) -> Section | None:
    found = []
    for name, withheld, scores in scored(types):
        for kind, units in dict.fromkeys((band["kind"], band["units"]) for band in scores["levels"]):
            bands = [band for band in scores["levels"] if (band["kind"], band["units"]) == (kind, units)]
            if len(bands) > 1:
                rows, edges = list(map(flat, bands)), np.array([band["range"] for band in bands])
                series = {key: np.array([row.get(key) for row in rows], float) for key in SERIES}
                down = kind in ("depth", "pressure") or units in ("Pa", "hPa")
                axis = label(kind or "level", units or "as observed")
                found.append(Curves(name, types[name]["units"], withheld, edges, axis, series, down))
    return _section(found, "Fit by level", "fit-levels", upright=True)


def time_section(curves: Sequence[Curves]) -> Section | None:
    return _section(curves, "Fit over time", "fit-times", upright=False)


def withheld_finding(
    name: str, units: str, count: int, before: float, after: float, free: float = math.nan
) -> Finding:
    fact = f"The mean's rms distance from the withheld observations of {name} "
    if not math.isfinite(after):
        return Finding("note", f"{fact}is {number(before)} {units}".strip() + ".")
    fact += f"went from {number(before)} to {number(after)} {units}".strip()
    fact += f", and the free run's is {number(free)}." if math.isfinite(free) else "."
    if count < FEWEST:
        return Finding("note", f"{fact} {counted(count, 'observation')} cannot judge the analysis.")
    if after > 1.02 * before or after > 1.02 * free:
        return Finding("poor", f"{fact} The analysis may overfit: try a shorter radius or larger errors.")
    return Finding("good" if after < 0.98 * np.fmax(before, free) else "note", fact)


def flat(scores: Mapping[str, Any]) -> dict[str, Any]:
    stages = {f"{s}_{key}": own for s in (*STAGES, "free") for key, own in (scores.get(s) or {}).items()}
    return {"count": scores["count"], "error": scores["error"], **stages}


def _section(curves: Sequence[Curves], heading: str, name: str, upright: bool) -> Section | None:
    if not curves:
        return None
    drawn = sorted(curves, key=lambda own: -np.nansum(own.series["count"]))[:MOST_PANELS]
    columns = 3 if upright and len(drawn) != 4 and len(drawn) > 2 else 2 if upright else min(len(drawn), 2)
    rows = -(-len(drawn) // columns)
    figure, grid = panels(rows, columns, 0.5 + rows * (3.8 if upright else 2.6))
    for axes, own in zip(grid.flat, drawn, strict=False):
        _draw(axes, own, upright)
    canvas.finish_grid(figure, grid, len(drawn))
    left = [own.name + " (withheld)" * own.withheld for own in curves if not any(own is d for d in drawn)]
    caption = _CAPTION + f" Not drawn, as they are the fewest: {listed(left, most=30)}." * bool(left)
    return Section(heading, caption, name, png(figure))


def _draw(axes: Axes, curves: Curves, upright: bool) -> None:
    order = np.argsort(curves.edges[:, 0])
    (low, high), series = curves.edges[order].T, {key: own[order] for key, own in curves.series.items()}
    if "error" in series:
        series["expected"] = np.hypot(series["prior_spread"], series["error"])
    middle, counts = (low + high) / 2, axes.twiny() if upright else axes.twinx()
    for key, (legend, colour, line) in _LINES.items():
        if (known := np.isfinite(series.get(key, np.nan))).any():
            pair = [middle[known], series[key][known]][:: -1 if upright else 1]
            axes.plot(*pair, color=colour, linestyle=line, marker="." * int(known.sum() <= 40), label=legend)
    (axes.axvline if upright else axes.axhline)(0, color=GREY, linewidth=0.6)
    (counts.barh if upright else counts.bar)(
        middle, np.nan_to_num(series["count"]), high - low, color="#e6e9ec"
    )
    counts.locator_params("x" if upright else "y", integer=True, nbins=4)
    counts.tick_params(colors=GREY, labelsize=8)
    axes.set(zorder=1, facecolor="none", title=curves.title)
    texts = [curves.axis, label("observation - mean", curves.units)][:: -1 if upright else 1]
    axes.set(xlabel=texts[0], ylabel=texts[1])
    if not upright:
        axes.locator_params("x", integer=bool((middle % 1 == 0).all()), min_n_ticks=1)
        return
    if high[-1] > 30 * max(low[0], 10) and low[0] >= 0:  # the bands widen tenfold with each decade
        axes.set_yscale("symlog", linthresh=10, linscale=0.5)
        axes.set_ylim(low[0], high[-1])
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_inverted(curves.downward)
