"""The page of one analysis of the user's files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.formats.observations.departures import Departures, iso_seconds, read_departures
from parsmenkf.observations.set import WITHHELD
from parsmenkf.report import canvas, curves
from parsmenkf.report.fields import Fields
from parsmenkf.report.fit import (
    UNWANTED,
    Fit,
    fit_section,
    fits_by_type,
    over_time,
    positions_section,
    rejected_section,
)
from parsmenkf.report.health import FEWEST, innovation_finding
from parsmenkf.report.page import Finding, Page, Section, number
from parsmenkf.wording import counted, listed

_MANY_REJECTED = 0.2


def analysis_page(folder: Path, summary: Mapping[str, Any], wanted: Sequence[str]) -> Page:
    settings, departures = summary["settings"], read_departures(folder, summary["observations"]["read"])
    fields, types = Fields(folder, summary["variables"], wanted), summary["observations"].get("types", {})
    maps = [] if settings["dry_run"] else list(fields.sections(departures, departures.variable.counts()))
    units = fields.units | {name: facts["units"] for name, facts in types.items()}
    fits, withheld = (
        fits_by_type(departures, rows, units) for rows in (departures.used, departures.withheld)
    )
    sections = [
        *maps,
        fit_section(departures, fits) if fits else None,
        fit_section(departures, withheld, withheld=True) if withheld else None,
        curves.level_section(types),
        _fit_over_time(summary, departures, [*fits, *withheld]),
        positions_section(departures),
        rejected_section(departures),
        fields.table(),
        canvas.time_section(_phases(summary["seconds"]), settings),
    ]
    findings = [
        *_findings(summary, fits, withheld),
        *[fields.finding("The analysis")] * (not settings["dry_run"]),
    ]
    facts = [settings["filter"], counted(summary["members"], "member"), counted(summary["ranks"], "rank")]
    title = "Dry run" if settings["dry_run"] else "Analysis"
    return Page(
        f"{title} at {summary['time']}" if summary["time"] else title,
        f"{', '.join(facts)}. In the folder {folder.resolve().name}.",
        sorted(findings, key=lambda finding: finding.grade != "poor"),
        [section for section in sections if section],
        settings,
    )


def _fit_over_time(summary: Mapping[str, Any], departures: Departures, fits: Sequence[Fit]) -> Section | None:
    calendar = summary.get("calendar", "standard")
    seconds = departures.seconds(calendar)
    if np.isnan(seconds).all():
        return None
    origin = summary["time"] or departures.time[int(np.nanargmin(seconds))]
    seconds -= iso_seconds([origin], calendar)
    return curves.time_section(over_time(departures, fits, seconds, origin))


def _findings(summary: Mapping[str, Any], fits: Sequence[Fit], withheld: Sequence[Fit]) -> Iterator[Finding]:
    counts, settings = summary["observations"], summary["settings"]
    unwanted = sum(counts["rejected"].get(reason, 0) for reason in UNWANTED)
    held = counts["rejected"].get(WITHHELD, 0)
    # A row that is withheld gets that status only if it could be compared.
    usable, wanted = counts["used"] + held, counts["read"] - unwanted
    fact = f"{usable:,} of {counted(wanted, 'observation')} could be {'compared' if held else 'used'}."
    if held:
        fact += (
            f" Of those {held:,} were withheld." if counts["used"] else " All were withheld from the filter."
        )
    if unwanted:
        fact += f" The window or the selection left out another {unwanted:,}."
    if usable and usable >= (1 - _MANY_REJECTED) * wanted:
        yield Finding("good", fact)
    else:
        yield Finding("poor", fact + " The table of rejected observations says why." * bool(counts["read"]))
    if settings["dry_run"]:
        yield Finding("note", "A dry run only compares the prior with the observations, so it has no maps.")
    elif fits:
        changes = [f"from {number(fit.before)} to {number(fit.after)} for {fit.name}" for fit in fits]
        fact = f"The mean's rms distance from the observations went {listed(changes, most=5)}."
        worse = [fit.name for fit in fits if fit.after > 1.02 * fit.before]
        remedy = (
            f" It grew for {listed(worse, most=4)}: try a local filter, a shorter radius or more members."
        )
        yield Finding("poor", fact + remedy) if worse else Finding("good", fact)
    for place, fit in enumerate(withheld):
        after = fit.after if fits else math.nan
        finding = curves.withheld_finding(fit.name, fit.units, len(fit.rows), fit.before, after)
        yield from _if_telling(finding, fit, place)
    for place, fit in enumerate(fits or withheld):
        finding = innovation_finding(fit.ratio, len(fit.rows), settings, f" of {fit.name}")
        yield from _if_telling(finding, fit, place)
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


def _if_telling(finding: Finding, fit: Fit, place: int) -> list[Finding]:
    """Every fault is told. Of the minor types the tables say enough."""
    return [finding] * (finding.grade == "poor" or not place or (place < 4 and len(fit.rows) >= FEWEST))


def _phases(seconds: Mapping[str, float]) -> dict[str, float]:
    phases = canvas.leaves({name: own for name, own in seconds.items() if name != "total"})
    phases["other"] = seconds["total"] - sum(phases.values())
    return {name: own for name, own in phases.items() if own > 1e-6}
