"""The page of a twin experiment or a cycling run, from its history."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from parsmenkf.formats.history import History, Snapshots
from parsmenkf.kernels.arrays import Array
from parsmenkf.report import canvas, curves
from parsmenkf.report.canvas import BESIDE, BLUE, GREY, ORANGE, Axes, label, panels, png
from parsmenkf.report.curves import Curves, Types
from parsmenkf.report.health import TOLERANCE, cycling_findings, judged_cycles, mean
from parsmenkf.report.page import Finding, Page, Section, Table
from parsmenkf.wording import counted, listed

_MOST_POINTS, _MOST_BARS, _MOST_CURVES, _MOST_PANELS = 400, 43, 10, 24
_BY_VARIABLE = "spread_forecast_"
_SCORED = "rmse_analysis_"
_CURVES = {  # series: legend, colour, line
    "rmse_free": ("free run error", GREY, "-"),
    "rmse_forecast": ("forecast error", ORANGE, "-"),
    "rmse_analysis": ("analysis error", BLUE, "-"),
    "spread_forecast": ("forecast spread", ORANGE, "--"),
    "spread_analysis": ("analysis spread", BLUE, "--"),
}
_FIELDS = {"truth": ("truth", "black"), "analysis": ("analysis mean", BLUE), "free": ("free run", GREY)}


def cycling_page(history: History, summary: Mapping[str, Any] | None) -> Page:
    """`summary` is None while the job has not finished."""
    settings, judged = history.settings, judged_cycles(history)
    members = (summary or settings).get("members")
    facts = [str(settings.get("filter")), counted(members, "member") if members else ""]
    facts += [counted(history.cycles, "cycle"), counted(summary["ranks"], "rank") if summary else ""]
    subtitle = ", ".join(filter(None, facts)) + "."
    findings = []
    if summary is None:
        done = f"{history.cycles:,} of {counted(settings['cycles'], 'cycle')}"
        findings.append(Finding("note", f"The job is still running, or was stopped. This page has {done}."))
    if history.cycles:
        subtitle += f" The means below cover cycles {judged.start + 1:,} to {judged.stop:,}."
        findings += cycling_findings(history) if "observations_used" in history.series else []
        findings += _scores_findings(history, summary)
    title = f"{'Twin experiment' if history.command == 'twin' else 'Cycling run'}: {history.title}"
    sections = list(_sections(history, summary)) if history.cycles else []
    return Page(title, subtitle, findings, sections, summary["settings"] if summary else settings)


def _sections(history: History, summary: Mapping[str, Any] | None) -> Iterator[Section]:
    if "observations_used" in history.series:  # a nature run has only the model
        yield from _filter_sections(history, summary)
    yield canvas.time_section(phase_seconds(history, summary), history.settings)


def _filter_sections(history: History, summary: Mapping[str, Any] | None) -> Iterator[Section]:
    figure, ((axes,),) = panels(1, 1, 3.4)
    draw_errors(axes, history)
    if "rmse_analysis" in history.series:
        caption = (
            "The error is the root-mean-square distance of the ensemble mean from the truth. A healthy "
            "filter stays well below the free run, with a spread close to its error."
        )
        yield Section("Error and spread", caption, "error", png(figure))
    else:
        caption = "Each analysis takes spread away. In a healthy run the next forecast gives it back."
        yield Section("Spread", caption, "spread", png(figure))
    if len(_named(history, _SCORED)) > 1:
        yield _scores(history, summary)
    if len(_named(history, _BY_VARIABLE)) > 1:
        yield _spreads(history)
    if history.snapshots and history.snapshots.cycles:
        yield _states(history.snapshots)
    if np.nansum(history.series["observations_used"]):
        yield _innovations(history)
    types = summary["observations"].get("types", {}) if summary and history.command == "run" else {}
    fits = [curves.time_section(list(_type_curves(history, types))), curves.level_section(types)]
    yield from filter(None, [_types_table(types), *fits])
    if "rank_histogram" in history.series and (counts := rank_counts(history)).any():
        yield _rank_histogram(counts, "truth" if history.command == "twin" else "observations")


def draw_errors(axes: Axes, history: History) -> None:
    _draw_curves(axes, history, "")
    what = "error in" if "rmse_analysis" in history.series else "spread of"
    axes.set_ylabel(label(f"{what} {history.quantity}" if history.quantity else "spread", history.units))
    axes.legend(**BESIDE)


def _draw_curves(axes: Axes, history: History, suffix: str) -> None:
    drawn = [
        _curve(axes, history.series[name + suffix], label=legend, color=colour, linestyle=line)
        for name, (legend, colour, line) in _CURVES.items()
        if name + suffix in history.series
    ]
    canvas.log_if_wide(axes, *drawn)
    _cycle_axis(axes, history)


def _named(history: History, prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): s for name, s in history.series.items() if name.startswith(prefix)}


def _score_rows(history: History, summary: Mapping[str, Any] | None) -> list[list[Any]]:
    """Return for each variable of the truth its name, its units, and the mean of each of _CURVES."""
    units = {name.replace("/", "."): own["units"] for name, own in (summary or {}).get("scores", {}).items()}
    judged, absent = judged_cycles(history), np.full(history.cycles, np.nan)
    return [
        [
            name,
            units.get(name, ""),
            *(mean(history.series.get(f"{k}_{name}", absent)[judged]) for k in _CURVES),
        ]
        for name in _named(history, _SCORED)
    ]


def _scores(history: History, summary: Mapping[str, Any] | None) -> Section:
    rows = _score_rows(history, summary)
    erring = [row for row in rows if row[4] > 0]
    drawn = erring[:_MOST_PANELS] or rows[:1]
    columns = 2 if len(drawn) in (2, 4) else min(len(drawn), 3)
    figure, grid = panels(height := -(-len(drawn) // columns), columns, 0.5 + 2.3 * height)
    for axes, (name, units, *_) in zip(grid.flat, drawn, strict=False):
        _draw_curves(axes, history, f"_{name}")
        axes.set(title=canvas.literal(name), ylabel=label("rms", units))
    canvas.finish_grid(figure, grid, len(drawn))
    caption = "Each variable that the truth holds, over all its cells and levels. The table has the means."
    if len(drawn) < len(rows):
        caption += f" Not drawn: {listed((row[0] for row in rows if row not in drawn), most=30)}."
    table = Table(["variable", "units", *(legend for legend, *_ in _CURVES.values())], rows)
    return Section("Error of each variable", caption, "scores", png(figure), table)


def _scores_findings(history: History, summary: Mapping[str, Any] | None) -> Iterator[Finding]:
    rows = [row for row in _score_rows(history, summary) if row[2] > 0]
    if worse := [name for name, _, free, _, analysis, *_ in rows if analysis > 1.02 * free and rows[1:]]:
        yield Finding(
            "poor",
            f"The analysis is further from the truth than the free run in {listed(worse, most=12)}. Try more "
            "members or a shorter --radius, or keep observations off them with updates.",
        )
    types = summary["observations"].get("types", {}) if summary and history.command == "run" else {}
    for own in _type_curves(history, types):
        count = np.nan_to_num(own.series["count"])
        if own.withheld and count.any():
            rms = [
                math.sqrt(mean(count * own.series.get(f"{stage}_rms", np.nan) ** 2) / count[count > 0].mean())
                for stage in ("prior", "posterior", "free")
            ]
            yield curves.withheld_finding(own.name, own.units, int(count.sum()), *rms)


def _type_curves(history: History, types: Types) -> Iterator[Curves]:
    """A long run is pooled in blocks of cycles. The series are named as in "sst: withheld_count"."""
    starts = np.arange(0, history.cycles, _block(history.cycles))
    edges = np.column_stack([starts, np.append(starts[1:], history.cycles)]) + 0.5
    for key, counts in history.series.items():
        name, _, what = key.rpartition(": ")
        if what in ("used", "withheld_count"):
            named, series = _named(history, f"{name}: {'withheld_' * (what != 'used')}"), {}
            for own in named.keys() & curves.SERIES:
                power = 1 if own.endswith("bias") else 2
                weights = np.where(np.isnan(named[own]), 0, np.nan_to_num(counts))
                total = np.add.reduceat(np.nan_to_num(named[own]) ** power * weights, starts)
                series[own] = (total / np.add.reduceat(weights, starts)) ** (1 / power)
            series["count"] = np.add.reduceat(np.nan_to_num(counts), starts)
            known = (n for n, facts in types.items() if name in (n, f"{n} {facts['variable']}"))
            name = next(known, name)
            yield Curves(name, types.get(name, {}).get("units", ""), what != "used", edges, "cycle", series)


def _types_table(types: Types) -> Section | None:
    keys = ("count", "prior_bias", "prior_rms", "posterior_rms", "free_rms", "prior_spread", "error")
    rows = [
        [
            name,
            types[name]["units"],
            "withheld" if held else "used",
            *(own.get(key, math.nan) for key in keys),
        ]
        for name, held, scores in curves.scored(types)
        for own in [curves.flat(scores)]
    ]
    header = [
        "type",
        "units",
        "rows",
        "count",
        "bias",
        "rms before",
        "rms after",
        "free run",
        "spread",
        "error",
    ]
    caption = "Observation minus ensemble mean, over all cycles. The filter never saw the withheld rows."
    return Section("Fit to the observations", caption, table=Table(header, rows)) if rows else None


def _spreads(history: History) -> Section:
    figure, ((axes,),) = panels(1, 1, 3.0)
    ratios = {name: own / own[0] for name, own in _named(history, _BY_VARIABLE).items() if own[0] > 0}
    names = sorted(ratios, key=lambda name: -abs(np.nan_to_num(np.log(ratios[name][-1]))))
    drawn = [_curve(axes, ratios[name]) for name in names[:_MOST_CURVES]]
    canvas.log_if_wide(axes, np.ones(1), *drawn)
    axes.set_ylabel("forecast spread / that of cycle 1")
    axes.legend(axes.lines, list(map(canvas.literal, names[:_MOST_CURVES])), **BESIDE)
    _cycle_axis(axes, history)
    caption = "A variable whose spread keeps falling or growing needs other inflation than it gets."
    if left := names[_MOST_CURVES:]:
        caption += f" Not drawn, as their spread changed least: {listed(left, most=30)}."
    return Section("Spread by variable", caption, "variables", png(figure))


def _curve(axes: Axes, values: Array, **style: Any) -> Array:
    """Draw a series, averaged over blocks of cycles if it is long. Return what was drawn."""
    starts = np.arange(0, len(values), _block(len(values)))
    defined = np.isfinite(values)
    means = np.add.reduceat(np.where(defined, values, 0), starts) / np.add.reduceat(defined * 1.0, starts)
    middles = (starts + 1 + np.append(starts[1:], len(values))) / 2
    axes.plot(middles, means, marker="." if len(values) <= 40 or not defined.all() else "", **style)
    return means


def _block(cycles: int) -> int:
    return -(-cycles // _MOST_POINTS)


def _cycle_axis(axes: Axes, history: History) -> None:
    block = _block(history.cycles)
    axes.set(xlabel="cycle" + f" (means of {block})" * (block > 1), xlim=(0.5, history.cycles + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if start := judged_cycles(history).start:
        axes.axvspan(0.5, start + 0.5, color="#eef0f2", zorder=0, label="not scored")


def _states(snapshots: Snapshots) -> Section:
    if len(snapshots.axes) == 2:
        figure, (row,) = panels(1, len(snapshots.fields) + 1, 3.3, sharex=True, sharey=True)
        draw_fields(row[:-1], snapshots, "bottom")
        error = snapshots.fields["analysis"][-1] - snapshots.fields["truth"][-1]
        image = _draw_field(row[-1], snapshots, error, "analysis - truth", canvas.about_zero(error))
        figure.colorbar(image, location="bottom", label=label("error", snapshots.units), aspect=14)
    else:
        figure, (above, below) = panels(2, 1, 4.6, sharex=True, height_ratios=[2, 1])
        _draw_lines(above[0], below[0], snapshots)
    caption = f"The state after cycle {snapshots.cycles[-1]:,}. The free run has seen no observation."
    return Section("Truth and analysis", caption, "state", png(figure))


def draw_fields(row: Axes, snapshots: Snapshots, bar: str) -> None:
    """Draw the latest truth, analysis and free run on one scale, with its `bar` on the given side."""
    scale = canvas.over_range(*(snapshots.fields[name][-1] for name in _FIELDS))
    for axes, (name, (title, _)) in zip(row, _FIELDS.items(), strict=True):
        image = _draw_field(axes, snapshots, snapshots.fields[name][-1], title, scale)
    row[0].set_ylabel(label(next(iter(snapshots.axes)), snapshots.axis_units))
    text, aspect = label(snapshots.quantity, snapshots.units), 45 if bar == "bottom" else 20
    row[0].figure.colorbar(image, ax=row, location=bar, label=text, aspect=aspect)


def _draw_field(axes: Axes, snapshots: Snapshots, values: Array, title: str, scale: dict[str, Any]) -> Any:
    (_, y), (across, x) = snapshots.axes.items()
    axes.set(title=title, xlabel=label(across, snapshots.axis_units), box_aspect=1)
    return axes.pcolormesh(x, y, values, **scale)


def _draw_lines(above: Axes, below: Axes, snapshots: Snapshots) -> None:
    ((along, x),) = snapshots.axes.items()
    latest = {name: fields[-1][:200] for name, fields in snapshots.fields.items()}
    shown = x[: len(latest["truth"])]
    above.plot(shown, latest["truth"], color="black", label="truth")
    above.plot(shown, latest["analysis"], "o", color=BLUE, markersize=3.5, label="analysis mean")
    above.plot(shown, latest["free"], color=GREY, linewidth=0.8, alpha=0.7, zorder=1, label="free run")
    above.set_ylabel(label(snapshots.quantity, snapshots.units))
    above.legend(**BESIDE)
    below.axhline(0, color=GREY, linewidth=0.6)
    below.plot(shown, latest["analysis"] - latest["truth"], color=BLUE)
    part = f" (the first {len(shown)} of {len(x):,})" * (len(shown) < len(x))
    below.set(ylabel="analysis - truth", xlabel=canvas.literal(along) + part)


def _innovations(history: History) -> Section:
    series = history.series
    varying = {
        text: series[name]
        for name, text in (
            ("observations_used", "observations used"),
            ("inflation", "inflation factor"),
            ("members", "members"),
        )
        if name in series and len(np.unique(series[name][np.isfinite(series[name])])) > 1
    }
    # Release 1 kept one fit for all types.
    pooled = "residual_rms" in series and not any(name.endswith(": used") for name in series)
    rows = [2] + [1] * (len(varying) + pooled)
    figure, grid = panels(len(rows), 1, 0.5 + 1.2 * sum(rows), sharex=True, height_ratios=rows)
    top = grid[0, 0]
    top.axhspan(1 / TOLERANCE, TOLERANCE, color=canvas.GREEN, alpha=0.12, linewidth=0, label="healthy")
    top.axhline(1, color=canvas.GREEN, linewidth=0.8)
    drawn = _curve(top, series["innovation_ratio"], color=BLUE, label="innovation ratio")
    canvas.log_if_wide(top, drawn, np.ones(1))
    top.set_ylabel("actual / predicted")
    for (axes,), (text, values) in zip(grid[1:], varying.items(), strict=False):
        _curve(axes, values, color=GREY)
        axes.set_ylabel(text)
    if pooled:
        fit = grid[-1, 0]
        _curve(fit, series["innovation_rms"], color=ORANGE, label="from the forecast")
        _curve(fit, series["residual_rms"], color=BLUE, label="from the analysis")
        fit.set(ylabel="rms distance of\nthe observations", ylim=(0, None))
        fit.legend(**BESIDE)
    for (axes,) in grid:
        _cycle_axis(axes, history)
        axes.label_outer()
    top.legend(**BESIDE)
    caption = (
        "An innovation is an observation minus the forecast mean. The ratio is the mean of its square over "
        "the forecast variance plus the observation's. Above 1 the filter is too sure of itself."
    )
    return Section("Innovation consistency", caption, "innovations", png(figure))


def rank_counts(history: History) -> Array:
    """Sum the judged cycles' histograms. Those from before a member was lost have other ranks."""
    series = {name: values[judged_cycles(history)] for name, values in history.series.items()}
    counts = series["rank_histogram"]
    if "members" in series:
        counts = counts[series["members"] == series["members"][-1], : int(series["members"][-1]) + 1]
    return counts.sum(axis=0)


def _rank_histogram(counts: Array, subject: str) -> Section:
    edges = np.linspace(0, len(counts), min(len(counts), _MOST_BARS) + 1).round().astype(int)
    heights = np.add.reduceat(counts, edges[:-1]) / np.diff(edges) / counts.mean()
    figure, ((axes,),) = panels(1, 1, 2.6)
    axes.bar(edges[:-1] - 0.5, heights, np.diff(edges), align="edge", color=BLUE, edgecolor="white")
    axes.axhline(1, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel=f"forecast members below the {subject}", ylabel="frequency / expected")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.margins(x=0.01)
    caption = "Flat is ideal. A U means too little spread, a dome too much, and a slope a bias."
    return Section("Rank histogram", caption, "ranks", png(figure))


def phase_seconds(history: History, summary: Mapping[str, Any] | None) -> dict[str, float]:
    """Return phases that do not overlap. seconds_A_B is a part of seconds_A."""
    phases = canvas.leaves({name: float(np.nansum(own)) for name, own in _named(history, "seconds_").items()})
    if summary:
        phases["start-up, scores, output"] = max(summary["seconds"]["total"] - sum(phases.values()), 0.0)
    return phases
