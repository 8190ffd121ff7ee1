"""The page of one analysis of the user's files."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.comparison import latest_comparison
from parsmenkf.formats.ensemble.planes import Plane, analysed_names, read_compared, read_planes
from parsmenkf.formats.observations.departures import Departures, read_departures
from parsmenkf.observations.set import WITHHELD
from parsmenkf.report.canvas import time_section
from parsmenkf.report.fit import (
    MOST_FIGURES,
    UNWANTED,
    Fit,
    fit_section,
    fits_by_variable,
    positions_section,
    rejected_section,
)
from parsmenkf.report.health import innovation_finding
from parsmenkf.report.maps import map_section, truth_section
from parsmenkf.report.page import Finding, Page, Section, Table, number
from parsmenkf.wording import counted

_MANY_REJECTED = 0.2


def analysis_page(folder: Path, summary: Mapping[str, Any]) -> Page:
    settings, departures = summary["settings"], read_departures(folder, summary["observations"]["read"])
    observed = departures.variable.counts()
    names = sorted(summary["variables"], key=lambda name: -observed.get(name, 0))[:MOST_FIGURES]
    planes = [] if settings["dry_run"] else list(read_planes(folder, names))
    fits = fits_by_variable(departures, {plane.name: plane.units for plane in planes})
    sections = [
        *field_sections(planes, departures),
        fit_section(departures, fits) if fits else None,
        positions_section(departures),
        rejected_section(departures),
        _variables(summary["variables"]),
        time_section(_phases(summary["seconds"]), settings),
    ]
    facts = [settings["filter"], counted(summary["members"], "member"), counted(summary["ranks"], "rank")]
    title = "Dry run" if settings["dry_run"] else "Analysis"
    return Page(
        f"{title} at {summary['time']}" if summary["time"] else title,
        f"{', '.join(facts)}. In the folder {folder.resolve().name}.",
        sorted(_findings(summary, fits), key=lambda finding: finding.grade != "poor"),
        [section for section in sections if section],
        settings,
    )


def field_sections(planes: Sequence[Plane], departures: Departures | None) -> Iterator[Section]:
    for place, plane in enumerate(planes, 1):
        if plane.directions:
            yield map_section(
                plane, departures, f"map-{place}-{re.sub('[^A-Za-z0-9_]', '_', plane.name)[:40]}"
            )


def _findings(summary: Mapping[str, Any], fits: Sequence[Fit]) -> Iterator[Finding]:
    counts, settings = summary["observations"], summary["settings"]
    unwanted = sum(counts["rejected"].get(reason, 0) for reason in UNWANTED)
    wanted = counts["read"] - unwanted - counts["rejected"].get(WITHHELD, 0)
    fact = f"{counts['used']:,} of {counted(wanted, 'observation')} could be used."
    if unwanted:
        fact += f" The window or the selection left out another {unwanted:,}."
    if counts["used"] and counts["used"] >= (1 - _MANY_REJECTED) * wanted:
        yield Finding("good", fact)
    else:
        yield Finding("poor", fact + " The table of rejected observations says why." * bool(counts["read"]))
    if settings["dry_run"]:
        yield Finding("note", "A dry run only compares the prior with the observations, so it has no maps.")
    elif fits:
        changes = [f"from {number(fit.before)} to {number(fit.after)} for {fit.name}" for fit in fits[:4]]
        fact = f"The mean's rms distance from the observations went {', and '.join(changes)}."
        worse = [fit.name for fit in fits if fit.after > 1.02 * fit.before]
        remedy = f" It grew for {', '.join(worse[:4])}: try a local filter, a shorter radius or more members."
        yield Finding("poor", fact + remedy) if worse else Finding("good", fact)
    for fit in fits[:MOST_FIGURES]:
        yield innovation_finding(fit.ratio, len(fit.rows), settings, f" of {fit.name}")
        # An ensemble's own errors are correlated, so a shift as large as its spread is no surprise.
        if abs(fit.bias) > 2 * fit.spread + 3 * fit.error / math.sqrt(len(fit.rows)):
            side = "above" if fit.bias > 0 else "below"
            amount = f"{number(abs(fit.bias))} {fit.units}".strip()
            yield Finding(
                "poor",
                f"The observations of {fit.name} lie {amount} {side} the prior on average, where its spread "
                f"is {number(fit.spread)}. Check their units and offset: a filter does not remove a bias.",
            )
    for warning in summary["warnings"]:
        if "squared innovations" not in warning:  # said above, for each variable
            yield Finding("poor", warning)


def _variables(variables: Mapping[str, Mapping[str, Any]]) -> Section:
    keys = ("cells", "missing", "prior_spread", "spread")
    rows = [
        [name, *(math.nan if facts.get(key) is None else facts[key] for key in keys)]
        for name, facts in variables.items()
    ]
    caption = "The root-mean-square spread of each variable in the state, in its own units."
    if len(rows) > MOST_FIGURES:
        caption += f" Only the {MOST_FIGURES} most observed have maps."
    header = ["variable", "cells", "missing", "spread before", "spread after"]
    return Section("Variables", caption, table=Table(header, rows))


def _phases(seconds: Mapping[str, float]) -> dict[str, float]:
    phases = {
        "reading members": seconds["read"],
        **{name.replace("_", ": ", 1): s for name, s in seconds.items() if name.startswith("analysis_")},
        "writing members": seconds["write"],
    }
    return phases | {"observation files, other": max(seconds["total"] - sum(phases.values()), 0.0)}


def latest_fields(folder: Path, finished: bool) -> list[Section]:
    """Return the maps of a cycling run's latest analysis."""
    try:
        planes = list(read_planes(folder, analysed_names(folder)[:MOST_FIGURES]))
        latest = latest_comparison(folder)
        compared = [(read_compared(latest[1]), latest[0])] if latest else []
    except InputError:
        if finished:
            raise
        return []  # the job has not written the file yet, or is replacing it
    truths = [truth_section(plane, cycle) for plane, cycle in compared if plane.directions]
    return [*truths, *field_sections(planes, None)]
