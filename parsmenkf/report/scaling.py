"""The page of a scaling study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from parsmenkf.report.canvas import BLUE, GREEN, GREY, LAND, ORANGE, PURPLE, Axes, log_y, panels, png
from parsmenkf.report.page import Finding, Page, Section, Table, number
from parsmenkf.wording import counted

Rows = Sequence[Mapping[str, Any]]
_COLOURS = {"columns": BLUE, "rows": ORANGE}
_PHASES = {
    "forecast": GREEN,
    "read": PURPLE,
    "observe": PURPLE,
    "solve": BLUE,
    "analysis": BLUE,
    "arithmetic": BLUE,
}
_PHASES |= {"apply": ORANGE, "write": ORANGE, "files": ORANGE, "communication": "#d55e00", "other": GREY}


def scaling_page(summary: Mapping[str, Any]) -> Page:
    """A study of release 1 has no job, machines, core-hours or messages."""
    settings, rows, prediction = summary["settings"], summary["table"], summary["prediction"]
    first, work = min(rows, key=lambda row: row["ranks"]), "One analysis"
    if settings["twin"]:
        work = f"{counted(settings['cycles'], 'cycle')} of {settings['twin']}"
    elif settings.get("job"):
        work = f"One cycle (the mean of {settings['cycles']})" if settings["cycles"] else work
        work += f" of {settings['job']}"
    subtitle = (
        f"{work} with {settings['filter']}. On {counted(first['ranks'], 'rank')}: {first['state']:,} values, "
        f"{first['observations']:,} observations and {first['members']:,} members."
    )
    findings = [Finding("poor", fault) for fault in summary["faults"]] + _findings(rows)
    notes = [summary.get("cost"), " ".join(prediction["text"])]
    findings += [Finding("note", text) for text in notes if text]
    sections = [_measured(rows, settings["mode"]), _phases(rows), _resources(rows)]
    if prediction["rows"]:
        sections.append(_predicted(rows, prediction))
    subtitle = " ".join([subtitle, *summary.get("machines", ())])
    return Page(f"{settings['mode'].capitalize()} scaling", subtitle, findings, sections, settings)


def _seconds(row: Mapping[str, Any], prefix: str = "seconds_") -> dict[str, float]:
    """Return a row's phases. A name with an underscore is a part of its first word."""
    found = {key.removeprefix(prefix): value for key, value in row.items() if key.startswith(prefix)}
    return {name: value for name, value in found.items() if name not in ("min", "max")}


def _table(rows: Rows, names: Mapping[str, str]) -> Table:
    kept = [key for key in names if any(row.get(key) is not None for row in rows)]
    cells = [[np.nan if row.get(key) is None else row[key] for key in kept] for row in rows]
    return Table([names[key] for key in kept], cells)


def _stack(axes: Axes, labels: Sequence[str], phases: Sequence[Mapping[str, float]]) -> None:
    below = np.zeros(len(phases))
    for group in dict.fromkeys(name.partition("_")[0] for name in phases[0]):
        parts = [sum(s for name, s in own.items() if name.partition("_")[0] == group) for own in phases]
        if any(parts):
            shares = 100 * np.array(parts) / [sum(own.values()) for own in phases]
            axes.bar(labels, shares, bottom=below, color=_PHASES.get(group, LAND), label=group)
            below += shares
    axes.set(xlabel="ranks", ylim=(0, 100))


def _sound(row: Mapping[str, Any]) -> bool:
    return not (row["oversubscribed"] or "idle ranks" in row["note"])


def _by_layout(rows: Rows) -> dict[str, Rows]:
    return {name: own for name in _COLOURS if (own := [row for row in rows if row["layout"] == name])}


def _findings(rows: Rows) -> list[Finding]:
    findings = []
    for layout, own in _by_layout(rows).items():
        if _sound(own[0]) and (last := [row for row in own if _sound(row)][-1]) is not own[0]:
            text = (
                f"From {own[0]['ranks']} to {last['ranks']} ranks, {layout} has a speed-up of "
                f"{number(last['speedup'])} and an efficiency of {last['efficiency']:.0%}."
            )
            findings.append(Finding("note", text))
    if marked := sum(not _sound(row) for row in rows):
        text = "had idle ranks or more ranks than cores. Such times mean little, and are drawn hollow."
        findings.append(Finding("poor", f"{counted(marked, 'run')} {text}"))
    if any("other forecasts" in row["note"] for row in rows):
        text = "The model's forecasts differ between the runs, so their results cannot be compared."
        findings.append(Finding("note", text))
    elif len(rows) > 1 and not any("disagrees" in row["note"] for row in rows):
        largest = max(row["difference"] for row in rows)
        findings.append(Finding("good", f"All runs give the same result, to {largest:.0e} of its size."))
    return findings


def _draw(axes: Axes, rows: Rows, key: str, unit: float = 1) -> None:
    for layout, own in _by_layout(rows).items():
        x, y, colour = [row["ranks"] for row in own], [row[key] / unit for row in own], _COLOURS[layout]
        axes.plot(x, y, color=colour, label=layout)
        faces = [colour if _sound(row) else "white" for row in own]
        axes.scatter(x, y, c=faces, edgecolors=colour, zorder=3)
    _rank_axis(axes, rows)


def _rank_axis(axes: Axes, rows: Rows) -> None:
    ranks = sorted({row["ranks"] for row in rows})
    ticks = ranks[:: -(-len(ranks) // 7)]
    axes.set(xscale="log", xlabel="ranks")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())


def _measured(rows: Rows, mode: str) -> Section:
    figure, ((seconds, speedup, efficiency),) = panels(1, 3, 3.3)
    _draw(seconds, rows, "seconds")
    for row in rows:
        seconds.vlines(row["ranks"], row["seconds_min"], row["seconds_max"], _COLOURS[row["layout"]], lw=0.8)
    _draw(speedup, rows, "speedup")
    _draw(efficiency, rows, "efficiency", 0.01)
    ranks = np.unique([row["ranks"] for row in rows])
    speedup.plot(ranks, ranks / ranks[0], ":", color=GREY, label="ideal")
    efficiency.axhline(100, linestyle=":", color=GREY)
    seconds.set_ylabel("wall time (s)")
    speedup.set_ylabel("scaled speed-up" if mode == "weak" else "speed-up")
    efficiency.set(ylabel="efficiency (%)", ylim=(0, None))
    log_y(seconds)
    log_y(speedup)
    speedup.legend()
    names = {"layout": "layout", "ranks": "ranks", "hosts": "hosts", "seconds": "seconds"}
    names |= {"speedup": "speed-up", "efficiency": "efficiency", "core_hours_per_cycle": "core-hours a cycle"}
    names |= {"difference": "difference", "note": "note"}
    caption = "The median of the repeats, with their range. Speed-up is over the layout's smallest run."
    return Section("Measured times", caption, "scaling", png(figure), _table(rows, names))


def _phases(rows: Rows) -> Section:
    layouts = _by_layout(rows)
    figure, (row_of_axes,) = panels(1, len(layouts), 3.0, sharey=True)
    for axes, (layout, own) in zip(row_of_axes, layouts.items(), strict=True):
        _stack(axes, [f"{row['ranks']}{'' if _sound(row) else '*'}" for row in own], [*map(_seconds, own)])
        axes.set_title(layout if len(layouts) > 1 else "")
    row_of_axes[0].set_ylabel("share of the wall time (%)")
    row_of_axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    cells = [
        [name.replace("_", ": ", 1), *seconds]
        for name in _seconds(rows[0])
        if any(seconds := [float(row[f"seconds_{name}"]) for row in rows])
    ]
    table = Table(["seconds", *(f"{row['layout']} on {row['ranks']}" for row in rows)], cells)
    caption = "Each phase includes its messages and its waiting. A star marks a run whose times mean little."
    return Section("Where the time went", caption, "phases", png(figure), table)


def _resources(rows: Rows) -> Section:
    figure, ((sent, memory),) = panels(1, 2, 3.0)
    _draw(sent, rows, "bytes_sent", 2**20)
    _draw(memory, rows, "peak_rss_mb")
    sent.set(ylabel="sent by all ranks (MB)", ylim=(0, None))
    memory.set(ylabel="largest peak of a rank (MB)", ylim=(0, 1.1 * max(row["peak_rss_mb"] for row in rows)))
    sent.legend()
    names = {"layout": "layout", "ranks": "ranks", "bytes_sent": "bytes, counted"}
    names |= {"predicted_bytes_sent": "predicted", "messages": "messages, counted"}
    table = _table(rows, names | {"predicted_messages": "predicted"})
    caption = "Memory includes the interpreter's own."
    if any(row.get("predicted_messages") for row in rows):
        caption += (
            " The predicted counts start from the smallest run on several ranks, so that one is no check."
        )
    return Section("Traffic and memory", caption, "resources", png(figure), table)


def _widen(pair: Axes) -> None:
    """Give the left of two panels the room of both."""
    place = pair[0].get_subplotspec()
    pair[1].remove()
    pair[0].set_subplotspec(place.get_gridspec()[place.rowspan.start, :])


def _predicted(rows: Rows, prediction: Mapping[str, Any]) -> Section:
    layouts = _by_layout(prediction["rows"])
    costed = "predicted_core_hours_per_cycle" in prediction["rows"][0]
    figure, (upper, lower) = panels(2, 2, 6.6)
    curves = {"seconds": "wall time (s)", "core_hours_per_cycle": "core-hours a cycle"}
    for axes, (key, name) in list(zip(upper, curves.items(), strict=True))[: 1 + costed]:
        for layout, own in layouts.items():
            ranks, values = ([row[column] for row in own] for column in ("ranks", f"predicted_{key}"))
            axes.plot(ranks, values, "--", color=_COLOURS[layout], label=f"{layout}, predicted")
        for row in filter(_sound, rows):
            axes.plot(row["ranks"], row[key], "o", color=_COLOURS[row["layout"]])
        axes.set_ylabel(name)
        log_y(axes)
        _rank_axis(axes, prediction["rows"])
    if not costed:
        _widen(upper)
    handles = [
        *upper[0].get_legend_handles_labels()[0],
        Line2D([], [], c=GREY, marker="o", ls="", label="measured"),
    ]
    if (ahead := prediction["rows_overtakes_at"] or 0) > 1:
        handles.append(upper[0].axvline(ahead, color=GREY, linestyle=":", label="rows overtakes"))
    upper[0].legend(handles=handles)
    if len(layouts) == 1:
        _widen(lower)
    for axes, (layout, own) in zip(lower, layouts.items(), strict=False):
        _stack(axes, [str(row["ranks"]) for row in own], [_seconds(row, "predicted_seconds_") for row in own])
        axes.set_title(layout if len(layouts) > 1 else "")
        axes.set_xticks(axes.get_xticks()[:: len(layouts)])
    lower[0].set_ylabel("predicted share of the time (%)")
    lower[len(layouts) - 1].legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    figure.suptitle("Prediction from a model, not a measurement")
    names = {"layout": "layout", "ranks": "ranks", "predicted_seconds": "predicted seconds"}
    table = _table(
        prediction["rows"], names | {"predicted_core_hours_per_cycle": "predicted core-hours a cycle"}
    )
    return Section("Prediction", " ".join(prediction["text"]), "prediction", png(figure), table)
