"""How the ensemble fits the observations, and which of them were rejected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsmenkf.formats.observations.departures import Departures
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.observations import set as table
from parsmenkf.report import canvas
from parsmenkf.report.canvas import BLUE, GREY, ORANGE, Axes, label, literal, panels, png
from parsmenkf.report.charts import compact_longitudes
from parsmenkf.report.curves import Curves
from parsmenkf.report.maps import thinned
from parsmenkf.report.page import Section, Table
from parsmenkf.wording import counted, listed

_MOST_FIGURES = 8  # types that get histograms
UNWANTED = (table.NOT_SELECTED, table.OUTSIDE_WINDOW)  # the user asked for these rejections
_MOST_ROWS, _MOST_POINTS, _MOST_SLOTS = 100, 5000, 24
_SLOTS = (60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600)  # seconds; beyond them, whole days
_SPHERE = {"lon": "longitude (degrees east)", "lat": "latitude (degrees north)"}
_REASONS = {
    table.MISSING_VALUE: "The value is empty or a fill value.",
    table.MISSING_POSITION: "A coordinate or the level is empty.",
    table.MISSING_TIME: "A window is in use, and the row has no time.",
    table.NOT_SELECTED: "The job file's choice of observations leaves it out.",
    table.QUALITY: "Its quality flag is not an accepted one.",
    table.BAD_ERROR: "The error is not a positive number.",
    table.DUPLICATE: "It repeats an earlier observation.",
    table.NO_SUCH_DATE: "The model's calendar lacks its date.",
    table.OUTSIDE_WINDOW: "Its time is outside the window.",
    table.OUTSIDE_GRID: "It is beyond the grid or its levels. Check the coordinates' order and units.",
    table.ON_LAND: "Its nearest cell is masked or missing, or it is below the sea floor.",
    table.FAR_FROM_GROUND: "The station is further above or below the model's ground than --station-limit.",
    table.NO_PREDICTION: "Some member has no finite prediction of it.",
    table.OUTLIER: "It is further from the prior than --outlier allows. If many are, suspect the prior.",
}


@dataclass(frozen=True)
class Fit:
    """Of one type's used or withheld rows. Departures are observation minus ensemble mean."""

    name: str
    units: str
    rows: Indices
    bias: float  # the mean departure from the prior
    before: float  # its root mean square
    after: float
    spread: float
    error: float
    ratio: float  # the mean of departure^2 / (spread^2 + error^2)


def fits_by_type(departures: Departures, chosen: Mask, known_units: Mapping[str, str]) -> list[Fit]:
    """The most observed type comes first. `known_units` are by type or variable."""
    used, normalized = np.flatnonzero(chosen), departures.normalized
    used = used[np.argsort(departures.type.codes[used], kind="stable")]
    fits = []
    for rows in np.split(used, np.flatnonzero(np.diff(departures.type.codes[used])) + 1):
        if len(rows):
            name = departures.type[rows[0]]
            columns = (departures.prior, departures.posterior, departures.prior_spread, departures.error)
            before, after, spread, error = (_rms(column[rows]) for column in columns)
            units = known_units.get(name) or departures.units[rows[0]]
            bias, ratio = float(departures.prior[rows].mean()), _rms(normalized[rows]) ** 2
            fits.append(Fit(name, units, rows, bias, before, after, spread, error, ratio))
    return sorted(fits, key=lambda fit: -len(fit.rows))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def over_time(departures: Departures, fits: Sequence[Fit], seconds: Array, origin: str) -> list[Curves]:
    """Return the fit in slots of time, of the types that span several. `seconds` count from `origin`."""
    curves = []
    for fit in fits:
        rows = fit.rows[np.isfinite(seconds[fit.rows])]
        if not len(rows) or not (span := np.ptp(seconds[rows])):
            continue
        least = span / np.clip(len(rows) // 5, 4, _MOST_SLOTS)
        width = next((slot for slot in _SLOTS if slot >= least), 86400 * np.ceil(least / 86400))
        slots, index, count = np.unique(np.round(seconds[rows] / width), False, True, True)
        if len(slots) > 1:
            terms = {"prior_bias": departures.prior[rows], "posterior_bias": departures.posterior[rows]}
            series: dict[str, Any] = {key: np.bincount(index, own) / count for key, own in terms.items()}
            terms = {key.replace("bias", "rms"): own for key, own in terms.items()}
            terms |= {"prior_spread": departures.prior_spread[rows], "error": departures.error[rows]}
            series |= {key: np.sqrt(np.bincount(index, own**2) / count) for key, own in terms.items()}
            series["count"] = count * 1.0
            unit, size = ("days", 86400) if span > 4 * 86400 else ("hours", 3600)
            edges, withheld = (
                (slots[:, None] + [-0.5, 0.5]) * width / size,
                departures.status[rows[0]] != table.USED,
            )
            axis = f"{unit} from {origin}"
            curves.append(Curves(fit.name, fit.units, withheld, edges, axis, series))
    return curves


def fit_section(departures: Departures, fits: Sequence[Fit], withheld: bool = False) -> Section:
    drawn, normalized = fits[:_MOST_FIGURES], departures.normalized
    figure, grid = panels(len(drawn), 2, 0.3 + 2.2 * len(drawn))
    for (left, right), fit in zip(grid, drawn, strict=True):
        before, after = departures.prior[fit.rows], departures.posterior[fit.rows]
        edges, title = _edges(before, 0.0), literal(fit.name) + ", withheld" * withheld
        _histogram(left, before, edges, color=ORANGE, fill=True, alpha=0.55, label="before")
        if np.isfinite(fit.after):
            _histogram(left, after, edges, color=BLUE, linewidth=1.5, label="after")
        left.set(title=title, xlabel=label("observation - mean", fit.units))
        edges = _edges(normalized[fit.rows], 4.0)
        _histogram(right, normalized[fit.rows], edges, color=ORANGE, fill=True, alpha=0.55, label="before")
        z = np.linspace(-4, 4, 101)
        expected = len(fit.rows) * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        right.plot(z, np.minimum(expected, len(fit.rows)), color="black", linewidth=1, label="expected")
        right.set(title=title, xlabel="innovation / expected size")
        for axes in (left, right):
            axes.set_ylabel("observations")
            axes.legend(loc="upper right")
    which = "withheld" if withheld else "used"
    header = ["type", "units", which, "bias", "rms before", "rms after", "prior spread", "error", "ratio"]
    rows = [
        [f.name, f.units, len(f.rows), f.bias, f.before, f.after, f.spread, f.error, f.ratio]
        for f in fits[:_MOST_ROWS]
    ]
    caption = (
        f"Each {which} observation minus the ensemble mean. The ratio is the mean square of the right-hand "
        "histogram, and should be near 1. The outermost bars include all beyond them."
    )
    if withheld:
        caption = f"The filter did not see these, so they test it independently. {caption}"
    if len(fits) > len(drawn):
        caption += (
            f" Not drawn, as they are the fewest: {listed((f.name for f in fits[len(drawn) :]), most=30)}."
        )
    if len(fits) > len(rows):
        caption += f" The table has {len(rows)} of {len(fits):,} types, and summary.json all."
    heading, name = ("Withheld observations", "withheld") if withheld else ("Fit to the observations", "fit")
    return Section(heading, caption, name, png(figure), Table(header, rows))


def _edges(values: Array, least: float) -> Array:
    limit = max(float(np.quantile(np.abs(values), 0.998)), least) or 1.0
    return np.linspace(-limit, limit, 2 * int(np.clip(np.sqrt(len(values)), 5, 40)) + 2)


def _histogram(axes: Axes, values: Array, edges: Array, **style: object) -> None:
    axes.stairs(np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0], edges, **style)


def positions_section(departures: Departures) -> Section | None:
    columns = dict(departures.position) or {"level": departures.level}
    columns = dict(list(columns.items())[:2])
    placed = np.isfinite(list(columns.values())).all(axis=0)
    unwanted = np.any([departures.status.equals(reason) for reason in UNWANTED], axis=0)
    placed &= ~unwanted  # a month's observations would bury those of one day's window
    if "lat" in columns:
        placed &= (np.abs(columns["lat"]) <= 90) & (np.abs(columns.get("lon", 0)) <= 720)
    if not placed.any():
        return None
    if "lon" in columns:
        columns["lon"] = compact_longitudes(np.where(placed, columns["lon"], np.nan))
    normalized, text = departures.normalized, "innovation / expected size"
    x, y = (*columns.values(), np.nan_to_num(normalized))[:2]
    figure, ((axes,),) = panels(1, 1, 4.8 if len(columns) == 2 else 3.2)
    shown, dots, colours = 0, None, {"cmap": canvas.DIVERGING, "vmin": -4, "vmax": 4, "linewidths": 0.3}
    size = float(np.clip(20_000 / placed.sum(), 8, 50))
    for chosen, most, style in (
        (departures.used, _MOST_POINTS, {"edgecolors": GREY}),
        (departures.withheld, _MOST_POINTS // 5, {"edgecolors": "black", "marker": "s", "label": "withheld"}),
    ):
        if len(rows := thinned(np.flatnonzero(placed & chosen), most)):
            dots = axes.scatter(x[rows], y[rows], s=size, c=normalized[rows], **colours, **style)
            shown += len(rows)
    if dots:
        figure.colorbar(dots, label=text, extend="both", pad=0.02)
    reasons = [name for name in departures.status.counts() if name not in (table.USED, table.WITHHELD)]
    for number, reason in enumerate(reasons):
        rows = thinned(np.flatnonzero(placed & departures.status.equals(reason)), 300)
        if len(rows):
            colour = ("black", canvas.GREEN, canvas.PURPLE)[number % 3]
            axes.scatter(
                x[rows],
                y[rows],
                s=30,
                c=colour,
                marker="x+12"[number % 4],
                linewidths=1,
                label=literal(reason),
            )
            shown += len(rows)
    if axes.get_legend_handles_labels()[0]:
        for handle in figure.legend(loc="outside upper center", ncols=5).legend_handles:
            if handle and handle.get_label() == table.WITHHELD:
                handle.set(array=None, facecolor="white")
    names = [_SPHERE.get(name, literal(name)) for name in columns]
    axes.set(xlabel=names[0], ylabel=(*names, text)[1])
    caption = (
        "All types and levels together. Red observations lie above the prior, and blue ones below. A patch "
        "of one colour is a bias."
    )
    if shown < placed.sum():
        caption += f" A random {shown:,} of {counted(int(placed.sum()), 'observation')} are drawn."
    if unwanted.any():
        caption += " Those that the window or the selection left out are not drawn."
    return Section("Where the observations are", caption, "observations", png(figure))


def rejected_section(departures: Departures) -> Section:
    rows = []
    for reason, count in sorted(departures.status.counts().items(), key=lambda item: -item[1]):
        if reason not in (table.USED, table.WITHHELD):
            counts = np.bincount(departures.type.codes[departures.status.equals(reason)])
            most = [code for code in np.argsort(-counts, kind="stable") if counts[code]]
            names = [f"{departures.type.names[code] or 'unnamed'} ({counts[code]:,})" for code in most[:5]]
            which = ", ".join(names + ["..."] * (len(most) > len(names)))
            rows.append([reason, count, 100 * count / len(departures.level), which, _REASONS.get(reason, "")])
    if not rows:
        return Section("Rejected observations", "None was rejected.")
    caption = "The status column of observations.csv gives the reason for each one."
    return Section("Rejected observations", caption, table=Table(["reason", "count", "%", "of", "why"], rows))
