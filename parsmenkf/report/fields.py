"""Which variables an analysis changed, and their pictures. Those that get none are named."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.ensemble.comparison import latest_comparison
from parsmenkf.formats.ensemble.planes import analysed_names, read_compared, read_planes
from parsmenkf.formats.observations.departures import Departures
from parsmenkf.report.charts import Charts
from parsmenkf.report.maps import filter_section, map_section, truth_section
from parsmenkf.report.page import Finding, Section, Table
from parsmenkf.report.sections import vertical_section
from parsmenkf.wording import counted, listed

MOST_MAPS = 12
_MOST_NAMED = 12  # in a sentence. The table has them all.
_UNCHANGED, _SINGLE, _UNDRAWN = "none: unchanged", "none: a single value", "none: ask with --variables"
Variables = Mapping[str, Mapping[str, Any]]  # as in summary.json. Release 1 does not say which changed.


class Fields:
    """`variables` may be empty, as while a job runs. The `wanted` are drawn whether they changed or not."""

    def __init__(self, folder: Path, variables: Variables, wanted: Sequence[str]) -> None:
        self._folder, self._wanted, self._charts = folder, wanted, Charts()
        self._variables = variables or {name: {} for name in analysed_names(folder)}
        for name in wanted:
            if name not in self._variables:
                raise InputError(f"--variables: {name!r} was not analysed. {suggest(name, self._variables)}")
        self._changed = {
            n: facts["changed"] > 0 for n, facts in self._variables.items() if "changed" in facts
        }
        self._pictures = {
            name: _UNDRAWN if self._changed.get(name, True) else _UNCHANGED for name in self._variables
        }
        self.units: dict[str, str] = {}

    def sections(self, departures: Departures | None, observed: Collection[str]) -> Iterator[Section]:
        """The observed variables come first, and then those that moved furthest against their spread."""

        def precedence(name: str) -> tuple[bool, float]:
            facts = self._variables[name]
            return name not in observed, -(facts.get("increment") or 0) / (facts.get("prior_spread") or 1)

        names = sorted((name for name, why in self._pictures.items() if why != _UNCHANGED), key=precedence)
        place = 0
        for plane in read_planes(self._folder, list(dict.fromkeys(self._wanted)) or names):
            self.units[plane.name] = plane.units
            changed = self._changed.setdefault(plane.name, plane.changed)
            if not plane.directions or not (changed or self._wanted):
                self._pictures[plane.name] = _SINGLE if changed else _UNCHANGED
                continue
            place += 1
            stem = f"{place}-{re.sub('[^A-Za-z0-9_]', '_', plane.name)[:40]}"
            yield map_section(plane, departures, f"map-{stem}", self._charts)
            self._pictures[plane.name] = "map"
            chart = self._charts.of(plane) if plane.layers and plane.directions[1:] else None
            if chart and (track := chart.track(plane.fields["increment"])):
                yield vertical_section(self._folder, plane, track, f"section-{stem}")
                self._pictures[plane.name] = "map, section"
            if place == 1 and (section := filter_section(plane, self._charts)):
                yield section
            if place == MOST_MAPS and not self._wanted:
                return

    def truths(self) -> list[Section]:
        latest = latest_comparison(self._folder)
        if latest and (plane := read_compared(latest[1])).directions:
            return [truth_section(plane, latest[0], self._charts)]
        return []

    def finding(self, subject: str) -> Finding:
        """Call it after `sections`."""
        changed, same = ([n for n in self._variables if self._changed.get(n) is way] for way in (True, False))
        undrawn = [name for name, why in self._pictures.items() if why == _UNDRAWN]
        if len(self._changed) < len(self._variables):
            subject = f"Of the variables that were read, {subject.lower()}"
        text = f"{subject} changed {listed(changed, most=_MOST_NAMED) or 'no variable'}."
        if changed and same:
            text += f" It left {listed(same, most=_MOST_NAMED)} as {'they were' if same[1:] else 'it was'}."
        if undrawn and not self._wanted:
            text += (
                f" {MOST_MAPS} are drawn, but not {listed(undrawn, most=_MOST_NAMED)}. Choose others with "
                "--variables."
            )
        return Finding("note", text)

    def table(self) -> Section:
        columns = {"cells": "cells", "missing": "missing", "changed": "changed", "increment": "rms increment"}
        columns |= {"prior_spread": "spread before", "spread": "spread after"}
        keys = [key for key in columns if any(key in facts for facts in self._variables.values())]
        rows: list[list[Any]] = [
            [name, *(math.nan if facts.get(key) is None else facts[key] for key in keys)]
            for name, facts in self._variables.items()
        ]
        header = ["variable", *(columns[key] for key in keys)]
        if "prior_spread" not in keys or "spread" in keys:  # no dry run
            header, rows = [*header, "pictures"], [[*row, self._pictures[row[0]]] for row in rows]
        caption = (
            f"The state has {counted(len(rows), 'variable')}. Increments and spreads are in their units."
        )
        return Section("Variables", caption, table=Table(header, rows))
