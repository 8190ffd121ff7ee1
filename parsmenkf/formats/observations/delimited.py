"""Text tables, read a block of rows at a time so that only the wanted columns are kept."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import count

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations import calendars, dates, roles, text, zones
from parsmenkf.formats.observations.layout import TableLayout, find_layout
from parsmenkf.formats.observations.numbers import MISSING_WORDS, BadCell, NumberReader, is_number
from parsmenkf.formats.observations.reading import FileTeam, Reading, Request
from parsmenkf.formats.observations.rows import Block, own_rows, row_blocks
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import LEVEL_KINDS, READERS_REASONS, Columns, Labels, ObservationSet

LINES = "(lines)"
_OPTIONAL = {"depth": "level", "level": "level", "time": "time"}
_DATED = re.compile(r"\d{4}[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d{4}")
_LOCAL_ZONE = re.compile(r"(?!GMT|UT)[A-Z]{1,3}T|(?i:local.*|(utc|gmt) ?[-+][0:]*[1-9].*)")


class _TextColumn:
    """Gathers a column block by block, and keeps each distinct text once."""

    def __init__(self) -> None:
        self._seen: dict[str, int] = defaultdict(count().__next__)
        self._blocks = [np.empty(0, np.int32)]

    def add(self, cells: Iterable[str]) -> None:
        self._blocks.append(np.fromiter(map(self._seen.__getitem__, map(str.strip, cells)), np.int32))

    def labels(self) -> Labels:
        return Labels(np.concatenate(self._blocks), tuple(self._seen))


def _time_units(layout: TableLayout, request: Request) -> str | None:
    """Return the units of a time column that holds numbers, or None if it holds dates."""
    if "time" not in layout.columns or request.source.time_format:
        return None
    heading = layout.headings[layout.columns["time"][0]]
    if request.source.time_units and len(layout.columns["time"]) > 1:
        raise InputError(f"{request.source.place}: time_units needs one column. Name it with columns.time.")
    return request.source.time_units or (heading.units if calendars.split_units(heading.units) else None)


def _joined_time(*parts: str) -> str:
    cells = [part.strip() for part in parts]
    if any(cell.lower() in MISSING_WORDS for cell in cells):
        return ""
    if _DATED.match(cells[-1]):
        return cells[-1]  # a full time beside its own date
    return " ".join(cells)


def _padded_clocks(column: Labels, ranks: FileTeam) -> Labels:
    """Give back the leading zeros that clocks stored as whole numbers lose: beside 1200, 15 is 00:15."""
    clocks = [name.rpartition(" ")[2] for name in column.names if name]
    digits, lengths = zip(
        *ranks.share((all(map(str.isdigit, clocks)), max(map(len, clocks), default=0))), strict=True
    )
    if not all(digits) or not 2 < (longest := max(lengths)) <= 6:
        return column
    width = longest + longest % 2
    return column.renamed(lambda name: re.sub(r"(?<= )\d+$", lambda clock: clock[0].zfill(width), name))


def _read_times(texts: Columns, layout: TableLayout, table: ObservationSet, request: Request) -> Array:
    column, source, heading = texts["time"], request.source, layout.headings[layout.columns["time"][0]]
    if words := {code for code in source.missing if isinstance(code, str)}:
        column = column.renamed(lambda name: "" if name in words else name)
    if len(layout.columns["time"]) > 1 and "time" in layout.headings[layout.columns["time"][-1]].name:
        column = _padded_clocks(column, request.ranks)
    if heading.name in ("timestamp", "epoch", "unixtime") and not source.time_format:
        given = [name for name in column.names if name.lower() not in MISSING_WORDS]
        # Ten digits that start with 19 or 20 are more likely a date and an hour.
        if all(request.ranks.share(all(re.fullmatch(r"(?:\d|1[0-8])\d{8}(?:\.\d*)?", n) for n in given))):
            counts = np.array([float(name) if is_number(name) else np.nan for name in column.names])
            return calendars.convert(counts, "standard", request.calendar)[column.codes]
    if _LOCAL_ZONE.fullmatch(heading.units):
        raise InputError(f"{request.path}: its times are in {heading.units}. Convert them to UTC.")
    times = dates.read_dates(column, request.calendar, source.time_format, table.place, request.ranks)
    if "zone" not in texts or re.search("utc|gmt", heading.whole):
        return times
    request.ranks.meet()
    name = "" if source.columns.get("zone") else layout.headings[layout.columns["zone"][0]].name
    return zones.to_utc(times, ~column.where(zones.has_zone), texts["zone"], name, table)


def _require_columns(layout: TableLayout, request: Request, place: str) -> None:
    given = {*layout.columns, *request.source.constants}
    needs = {
        "value": 'name it in a job file, as columns.value = "NAME"',
        "variable": 'give variable = "NAME" in a job file',
        "error": "give error = STD or columns.error in a job file. analyze and simulate also take --error",
    }
    if "error_variance" in given or request.source.errors:
        given.add("error")
    if not request.source.needs_value:
        given.add("value")
    for role, remedy in needs.items():
        if role not in given:
            names = ", ".join(heading.text[:40] for heading in layout.headings[:12])
            raise InputError(
                f"{place}: the header has no column {role!r}, "
                f"only {names}{' and more' * (len(layout.headings) > 12)}. Add one, or {remedy}."
            )
    # Rows may lack these, so a slip would put a profile at the surface, or a month at one moment.
    taken = {n for columns in layout.columns.values() for n in columns}
    for heading in (own for n, own in enumerate(layout.headings) if n not in taken):
        for name in get_close_matches(heading.name, _OPTIONAL, 1, 0.8):
            if (role := _OPTIONAL[name]) not in {*given, *request.source.columns}:
                request.ranks.warn(
                    f"{place}: the column {heading.text!r} is not read, so the rows have no {role}. If it is "
                    f"their {name}, call it so, or give columns.{role} = {heading.text!r} in a job file.",
                    f"unread {role}",
                )


def _set_texts(table: ObservationSet, texts: dict[str, Labels]) -> None:
    for role in roles.TEXT_COLUMNS:
        if role in texts:
            guarded = any(name[:1] == "'" for name in texts[role].names)
            setattr(table, role, texts[role].renamed(unquote_text) if guarded else texts[role])
    for role in ("level_units", "units", "error_units", "position_units"):
        setattr(table, role, getattr(table, role).renamed(_declared))
    table.level_kind = table.level_kind.renamed(lambda name: _declared(name).lower())
    if (unknown := table.level_kind.where(lambda kind: kind not in ("", *LEVEL_KINDS))).any():
        row = unknown.argmax()
        kind = table.level_kind[row]
        raise InputError(f"{table.place(row)}: {kind!r} is no level_kind. {suggest(kind, LEVEL_KINDS)}")
    # A table that we wrote keeps the verdicts on its data. Those of a grid or a job are made anew.
    for reason in READERS_REASONS if "status" in texts else ():
        table.reject(texts["status"].equals(reason), reason)


def _declared(units: str) -> str:
    return "" if units.lower() in MISSING_WORDS and units != "mm" else units


class TableColumns:
    """The columns of a table that play a role. `place` names its header, and `origin` its rows."""

    def __init__(self, layout: TableLayout, request: Request, place: str, origin: str) -> None:
        _require_columns(layout, request, place)
        request.source.refuse(("add", "subtract"), request.path, "a table")
        self._layout, self._request, self._origin = layout, request, origin
        self._time_units, source = _time_units(layout, request), request.source
        as_text = (*roles.TEXT_ROLES, *(() if self._time_units else ("time",)))
        self._numeric = {role: found[0] for role, found in layout.columns.items() if role not in as_text}
        self._textual = {role: found for role, found in layout.columns.items() if role in as_text}
        for test in source.quality:
            self._textual[f"flag {test.column}"] = [
                roles.named_column(test.column, layout.headings, source, place)
            ]
        self.only_numeric = set(self._numeric.values()).difference(*self._textual.values())

    def gather(self, blocks: Iterable[Block], reader: NumberReader) -> Columns:
        """Return each role's column, and the rows' lines under LINES."""
        arrays: dict[str, list[Array]] = {role: [np.empty(0)] for role in self._numeric}
        texts, lines = {role: _TextColumn() for role in self._textual}, [np.empty(0, np.int64)]
        for block in blocks:
            at, faults = block.lines, []
            lines.append(np.arange(at.start, at.stop) if isinstance(at, range) else np.array(at, np.int64))
            for role, column in self._numeric.items():
                try:
                    arrays[role].append(reader.read(role, block.columns[column]))
                except BadCell as bad:
                    faults.append((bad.index, column, str(bad)))
            if faults:
                row, column, cause = min(faults)
                name, cell = self._layout.headings[column].text, block.columns[column][row].strip()[:60]
                raise InputError(f"{self._origin} {at[row]}: {name} is {cell!r}. {cause}")
            for role, columns in self._textual.items():
                parts = [block.columns[column] for column in columns]
                texts[role].add(parts[0] if len(parts) == 1 else map(_joined_time, *parts))
        found: Columns = {role: np.concatenate(arrays.pop(role)) for role in self._numeric}
        return found | {role: own.labels() for role, own in texts.items()} | {LINES: np.concatenate(lines)}

    def reading(self, columns: Columns) -> Reading:
        layout, request, source = self._layout, self._request, self._request.source
        table = ObservationSet.blank(len(columns[LINES]), request.calendar)
        table.number, table.origin = columns.pop(LINES), Labels.constant(self._origin, len(table))
        texts = {role: columns.pop(role) for role in self._textual}
        if "time" in texts:
            columns["time"] = _read_times(texts, layout, table, request)
        elif units := self._time_units:
            columns["time"] = dates.read_counts(
                columns["time"], units, "standard", request.calendar, str(request.path)
            )
        else:
            source.refuse(("time_format", "time_units"), request.path, "a table with no time column")
        request.ranks.meet()
        if "level" in columns:
            table.level_kind = Labels.constant(layout.headings[self._numeric["level"]].level_kind, len(table))
        reading = Reading(table, {test.column: texts[f"flag {test.column}"] for test in source.quality})
        reading.legible = True
        for role, values in columns.items():
            reading.set_numbers(role, values, _declared(layout.headings[layout.columns[role][0]].units))
        _set_texts(table, texts)
        return reading


def read_delimited(request: Request) -> Iterator[Reading]:
    path, source, ranks = request.path, request.source, request.ranks
    layout = find_layout(text.first_lines(path), path, request.axes, source)
    wanted = TableColumns(layout, request, f"{path}, line {layout.header_line}", f"{path}, line")
    part = own_rows(path, layout, ranks)
    columns: Columns = {}
    reader = NumberReader(layout.separator, source.decimal, source.missing)
    while not columns or reader.revise(ranks):
        columns.clear()
        columns = wanted.gather(
            row_blocks(part, layout, ranks, wanted.only_numeric if reader.takes_arrays else ()), reader
        )
    yield wanted.reading(columns)
