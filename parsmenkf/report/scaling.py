"""The page of a scaling study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from parsmenkf.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, Axes, log_y, panels, png
from parsmenkf.report.page import Finding, Page, Section, Table, number
from parsmenkf.wording import counted

Rows = Sequence[Mapping[str, Any]]
_COLOURS = {"columns": BLUE, "rows": ORANGE}
_PHASES = {"forecast": GREEN, "observe": PURPLE, "solve": BLUE, "apply": ORANGE, "other": GREY}


def scaling_page(summary: Mapping[str, Any]) -> Page:
    settings, rows, prediction = summary["settings"], summary["table"], summary["prediction"]
    first = min(rows, key=lambda row: row["ranks"])
    work = (
        f"{counted(settings['cycles'], 'cycle')} of {settings['twin']}"
        if settings["twin"]
        else "One analysis"
    )
    subtitle = (
        f"{work} with {settings['filter']}. On {counted(first['ranks'], 'rank')}: {first['state']:,} values, "
        f"{first['observations']:,} observations and {first['members']:,} members."
    )
    findings = [Finding("poor", fault) for fault in summary["faults"]] + _findings(rows)
    findings.append(Finding("note", " ".join(prediction["text"])))
    sections = [_measured(rows, settings["mode"]), _phases(rows), _resources(rows)]
    if prediction["rows"]:
        sections.append(_predicted(rows, prediction))
    return Page(f"{settings['mode'].capitalize()} scaling", subtitle, findings, sections, settings)


def _sound(row: Mapping[str, Any]) -> bool:
    return not (row["oversubscribed"] or row["idle_ranks"])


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
    if len(rows) > 1 and not any("disagrees" in row["note"] for row in rows):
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
    names |= {"speedup": "speed-up", "efficiency": "efficiency", "difference": "difference", "note": "note"}
    cells = [[np.nan if row[key] is None else row[key] for key in names] for row in rows]
    caption = "The median of the repeats, with their range. Speed-up is over the layout's smallest run."
    return Section("Measured times", caption, "scaling", png(figure), Table(list(names.values()), cells))


def _phases(rows: Rows) -> Section:
    layouts = _by_layout(rows)
    figure, (row_of_axes,) = panels(1, len(layouts), 3.0, sharey=True)
    for axes, (layout, own) in zip(row_of_axes, layouts.items(), strict=True):
        names, below = [f"{row['ranks']}{'' if _sound(row) else '*'}" for row in own], np.zeros(len(own))
        for phase, colour in _PHASES.items():
            if any(row[f"seconds_{phase}"] for row in rows):
                shares = np.array([100 * row[f"seconds_{phase}"] / row["seconds"] for row in own])
                axes.bar(names, shares, bottom=below, color=colour, label=phase)
                below += shares
        axes.set(title=layout, xlabel="ranks")
    row_of_axes[0].set_ylabel("share of the wall time (%)")
    row_of_axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    caption = "Each phase includes its messages and its waiting. A star marks a run whose times mean little."
    return Section("Where the time went", caption, "phases", png(figure))


def _resources(rows: Rows) -> Section:
    figure, ((sent, memory),) = panels(1, 2, 3.0)
    _draw(sent, rows, "bytes_sent", 2**20)
    _draw(memory, rows, "peak_rss_mb")
    sent.set(ylabel="sent by all ranks (MB)", ylim=(0, None))
    memory.set(ylabel="largest peak of a rank (MB)", ylim=(0, 1.1 * max(row["peak_rss_mb"] for row in rows)))
    sent.legend()
    return Section("Traffic and memory", "Memory includes the interpreter's own.", "resources", png(figure))


def _predicted(rows: Rows, prediction: Mapping[str, Any]) -> Section:
    figure, ((seconds, share),) = panels(1, 2, 3.8, width_ratios=[3, 2])
    for layout, own in _by_layout(prediction["rows"]).items():
        ranks, total = [row["ranks"] for row in own], np.array([row["predicted_seconds"] for row in own])
        seconds.plot(ranks, total, "--", color=_COLOURS[layout], label=f"{layout}, predicted")
        talking = np.array([row["predicted_seconds_communication"] for row in own])
        share.plot(ranks, 100 * talking / total, "--", color=_COLOURS[layout])
    for row in filter(_sound, rows):
        seconds.plot(row["ranks"], row["seconds"], "o", color=_COLOURS[row["layout"]])
    handles = [
        *seconds.get_legend_handles_labels()[0],
        Line2D([], [], c=GREY, marker="o", ls="", label="measured"),
    ]
    if (ahead := prediction["rows_overtakes_at"] or 0) > 1:
        handles.append(seconds.axvline(ahead, color=GREY, linestyle=":", label="rows overtakes"))
    seconds.legend(handles=handles)
    seconds.set_ylabel("wall time (s)")
    share.set(ylabel="predicted share of communication (%)", ylim=(0, 100))
    log_y(seconds)
    for axes in (seconds, share):
        _rank_axis(axes, prediction["rows"])
    figure.suptitle("Prediction from a model, not a measurement")
    return Section("Prediction", " ".join(prediction["text"]), "prediction", png(figure))
