"""What all figures share: the style, safe labels and colour scales. Nothing here needs a display."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from parsmenkf.kernels.arrays import Array
from parsmenkf.report.page import Section, number
from parsmenkf.settings.filters import FILTERS

Axes = Any  # matplotlib's stubs cannot tell the shape of a grid of axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#6b757e"
LAND = "#b9b4a8"
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend's place
WIDTH = 10.0  # inches
_LONGEST_LABEL, _LARGE_BYTES = 40, 300_000
_STYLE = {
    "font.size": 9.5,
    "figure.titlesize": 11.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 6),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "savefig.dpi": 120,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in our style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the name in full
        yield


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Axes]:
    """Return a figure of the page's width, and its axes as a (rows, columns) array."""
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def finish_grid(figure: Figure, grid: Axes, used: int) -> None:
    """Hide the panels that are left over, and put one legend above all."""
    for axes in grid.flat[used:]:
        axes.set_visible(False)
    lines = {line.get_label(): line for axes in grid.flat for line in axes.lines}
    named = {text: line for text, line in lines.items() if not text.startswith("_")}
    figure.legend(named.values(), named.keys(), loc="outside upper center", ncols=6)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    if image.tell() > _LARGE_BYTES:  # a palette takes two thirds off a map of fine detail
        pixels, image = Image.open(image).convert("RGB"), io.BytesIO()
        pixels.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(image, "png")
    return image.getvalue()


def headline(figure: Figure, subject: str, where: str) -> None:
    """Say on the figure itself what it shows, since it may be copied without its caption."""
    figure.suptitle(f"{subject} {literal(where, 100)}".strip(), wrap=True)


def literal(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Make a user's text a label: short, on one line, and never read as a formula."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def label(name: str, units: str) -> str:
    """CF's unit of a nondimensional number is 1."""
    unit = "nondimensional" if units == "1" else units
    return f"{literal(name)} ({literal(unit)})" if unit else literal(name)


def about_zero(*fields: Array) -> dict[str, Any]:
    """Return a diverging colour scale that is centred on zero."""
    limit = _extent(np.abs(_finite(fields)))[1] or 1.0
    return {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}


def from_zero(*fields: Array) -> dict[str, Any]:
    return {"cmap": SEQUENTIAL, "vmin": 0.0, "vmax": _extent(_finite(fields))[1] or 1.0}


def over_range(*fields: Array) -> dict[str, Any]:
    """A field that is about as negative as it is positive gets the diverging scale."""
    low, high = _extent(_finite(fields))
    if min(-low, high) > (high - low) / 5:
        return about_zero(*fields)
    pad = 0.0 if high > low else abs(low) / 100 or 1.0
    return {"cmap": SEQUENTIAL, "vmin": low - pad, "vmax": high + pad}


def log_y(axes: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers. Call it after drawing."""
    axes.set_yscale("log", nonpositive="mask")
    low, high = axes.get_ylim()
    if high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(6))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def log_if_wide(axes: Axes, *series: Array) -> None:
    """Use a logarithmic y axis for positive values that span a wide range, else one that starts at 0."""
    values = _finite(series)
    values = values[values > 0]
    if len(values) and values.max() > 12 * values.min():
        log_y(axes)
    else:
        axes.set_ylim(bottom=0)


def time_section(seconds: Mapping[str, float], settings: Mapping[str, Any]) -> Section:
    """Return a bar for each phase."""
    caption = "On the first rank, waiting included."
    if (algorithm := FILTERS.get(settings.get("filter", ""))) and algorithm.takes_radius:
        caption += (
            " The analysis includes loading this filter's compiled code, and on first use compiling it."
        )
    total = sum(seconds.values()) or 1.0
    figure, ((axes,),) = panels(1, 1, 0.8 + 0.3 * len(seconds))
    bars = axes.barh(list(map(literal, seconds)), list(seconds.values()), color=BLUE)
    axes.bar_label(bars, [f"{number(s)} s ({s / total:.0%})" for s in seconds.values()], padding=4)
    axes.set(xlabel="wall time (s)", xlim=(0, 1.2 * (max(seconds.values()) or 1)))
    axes.invert_yaxis()
    return Section("Where the time went", caption, "time", png(figure))


def leaves(seconds: Mapping[str, float]) -> dict[str, float]:
    """Return phases that do not overlap. A_B is a part of A."""
    phases: dict[str, float] = {}
    for name in sorted((name for name in seconds if "_" not in name), key=lambda name: name != "forecast"):
        parts = {part.replace("_", ": ", 1): s for part, s in seconds.items() if part.startswith(f"{name}_")}
        phases |= dict(sorted(parts.items(), key=lambda item: -item[1]))
        phases[f"{name}: other" if parts else name] = max(seconds[name] - sum(parts.values()), 0.0)
    return phases


def _finite(fields: tuple[Array, ...]) -> Array:
    values = np.concatenate([np.ravel(field) for field in fields])
    return values[np.isfinite(values)]


def _extent(values: Array) -> tuple[float, float]:
    """Leave out the few most extreme values, unless nothing else varies."""
    if not len(values):
        return 0.0, 0.0
    low, high = np.quantile(values, [0.001, 0.999])
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))
