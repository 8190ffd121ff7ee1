"""Text tables, read a block of rows at a time so that only the wanted columns are kept."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count, islice
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations import calendars, dates, roles, text
from parsmenkf.formats.observations.layout import (
    COMMENT_MARKS,
    HEADER_WITHIN,
    Layout,
    find_layout,
    is_comment,
    split_blanks,
)
from parsmenkf.formats.observations.numbers import MISSING_WORDS, BadCell, NumberReader, is_number
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.table import LEVEL_KINDS, READERS_REASONS, Labels, ObservationTable
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.kernels.arrays import Array

_BLOCK_CELLS = 50_000
_RULE = re.compile(r"[-=+:|\s]*")
_SUSPECT = frozenset(mark[0] for mark in COMMENT_MARKS) | {" ", "\t"}


def _records(lines: Iterable[str], layout: Layout, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line. A comment is an empty record."""
    width, number = len(layout.headings), layout.skipped + 1
    kept = ("" if line[:1] in _SUSPECT and is_comment(line) else line for line in lines)
    if layout.separator is None:
        for number, line in enumerate(kept, layout.skipped + 1):
            cells = line.split()
            if len(cells) != width or '"' in line:
                cells = split_blanks(line)
            yield number, cells
        return
    reader = csv.reader(kept, delimiter=layout.separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield number, cells
            number = layout.skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {number}: a quotation mark is not closed, or text follows the closing one. "
            "Quote the whole cell, and double any quotation mark inside it."
        ) from None


def _fitted(cells: list[str], layout: Layout, place: str) -> list[str] | None:
    """Return a suspect record as a row of the header's width, or None if it holds no observation."""
    names = [heading.text for heading in layout.headings]
    if _RULE.fullmatch("".join(cells)) or [cell.strip() for cell in cells[: len(names)]] == names:
        return None
    if next((cell for cell in cells if cell.strip()), "").lstrip().startswith("# "):
        return None  # a comment that a spreadsheet has quoted
    extra = [cell.strip() for cell in cells[len(names) :] if cell.strip()]
    if len(cells) >= len(names) and (not extra or extra[0].startswith("#")):
        return cells[: len(names)]
    if len(cells) < len(names):
        advice = "If the file was cut short, fetch it again. Otherwise complete the row, or start it with #."
    elif layout.separator == ",":
        advice = "Quote any cell that holds a comma, or separate the cells with semicolons."
    else:
        advice = "Quote any cell that holds the separator, or name every column in the header."
    raise InputError(f"{place} has {len(cells)} cells, but the header has {len(names)}. {advice}")


def _blocks(lines: Iterable[str], layout: Layout, path: Path) -> Iterator[tuple[list[int], list[str]]]:
    """Yield line numbers and, in one flat list, the cells of those rows."""
    width = len(layout.headings)
    probe = layout.columns.get("value", [0])[0]
    suspect = {"", layout.headings[probe].text}
    numbers: list[int] = []
    flat: list[str] = []
    for number, cells in _records(lines, layout, path):
        if len(cells) != width or (cell := cells[probe].strip()) in suspect or cell[-1] in "-=:":
            if (fitted := _fitted(cells, layout, f"{path}, line {number}")) is None:
                continue
            cells = fitted
        numbers.append(number)
        flat += cells
        if len(flat) >= _BLOCK_CELLS:
            yield numbers, flat
            numbers, flat = [], []
    yield numbers, flat


class _TextColumn:
    """Gathers a column block by block, and keeps each distinct text once."""

    def __init__(self) -> None:
        self._seen: dict[str, int] = defaultdict(count().__next__)
        self._blocks = [np.empty(0, np.int32)]

    def add(self, cells: Iterable[str]) -> None:
        self._blocks.append(np.fromiter(map(self._seen.__getitem__, map(str.strip, cells)), np.int32))

    def labels(self) -> Labels:
        return Labels(np.concatenate(self._blocks), tuple(self._seen))


def _time_units(layout: Layout, request: Request) -> str | None:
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
    if len(cells) == 2 and len(cells[1]) >= 8 and cells[1].startswith(cells[0]):
        return cells[1]  # a full time beside its own date
    return " ".join(cells)


def _read_times(column: Labels, layout: Layout, table: ObservationTable, request: Request) -> Array:
    source, heading = request.source, layout.headings[layout.columns["time"][0]]
    if words := {code for code in source.missing if isinstance(code, str)}:
        column = column.renamed(lambda name: "" if name in words else name)
    if heading.name in ("timestamp", "epoch", "unixtime") and not source.time_format:
        given = [name for name in column.names if name.lower() not in MISSING_WORDS]
        # Ten digits that start with 19 or 20 are more likely a date and an hour.
        if all(re.fullmatch(r"(?:\d|1[0-8])\d{8}(?:\.\d*)?", name) for name in given):
            counts = np.array([float(name) if is_number(name) else np.nan for name in column.names])
            return calendars.convert(counts, "standard", request.calendar)[column.codes]
    if re.fullmatch(
        r"[A-Z]{1,3}[SD]?T|(?i:local.*|(utc|gmt) ?[-+].*)", heading.units
    ) and heading.units not in (
        "GMT",
        "UT",
    ):
        raise InputError(f"{request.path}: its times are in {heading.units}. Convert them to UTC.")
    return dates.read_dates(column, request.calendar, source.time_format, table.place)


def _require_columns(layout: Layout, request: Request) -> None:
    given = {*layout.columns, *request.source.constants}
    needs = {
        "value": 'name it in a job file, as columns.value = "NAME"',
        "variable": 'give variable = "NAME" in a job file',
        "error": "give error = STD or columns.error in a job file",
    }
    if "error_variance" in given:
        given.add("error")
    for role, remedy in needs.items():
        if role not in given:
            names = ", ".join(heading.text[:40] for heading in layout.headings[:12])
            raise InputError(
                f"{request.path}, line {layout.header_line}: the header has no column {role!r}, "
                f"only {names}{' and more' * (len(layout.headings) > 12)}. Add one, or {remedy}."
            )


def _gather(
    lines: Iterable[str],
    layout: Layout,
    request: Request,
    numeric: dict[str, int],
    textual: dict[str, list[int]],
) -> tuple[ObservationTable, dict[str, Array], dict[str, Labels]]:
    source, width = request.source, len(layout.headings)
    reader = NumberReader(layout.separator, source.decimal, (c for c in source.missing if isinstance(c, str)))
    arrays: dict[str, list[Array]] = {role: [] for role in numeric}
    texts = {role: _TextColumn() for role in textual}
    line_numbers = []
    for numbers, flat in _blocks(lines, layout, request.path):
        line_numbers.append(np.array(numbers, np.int64))
        block = {role: flat[column::width] for role, column in numeric.items()}
        reader.study(block)
        for role, cells in block.items():
            try:
                arrays[role].append(reader.read(role, cells))
            except BadCell as bad:
                place = f"{request.path}, line {numbers[bad.index]}"
                name, cell = layout.headings[numeric[role]].text, cells[bad.index].strip()[:60]
                raise InputError(f"{place}: {name} is {cell!r}. {bad}") from None
        for role, columns in textual.items():
            parts = [flat[column::width] for column in columns]
            texts[role].add(parts[0] if len(parts) == 1 else map(_joined_time, *parts))
    number = np.concatenate(line_numbers)
    table = ObservationTable.blank(len(number), request.calendar)
    table.number, table.origin = number, Labels.constant(f"{request.path}, line", len(number))
    joined = {role: np.concatenate(arrays.pop(role)) for role in numeric}
    return table, joined, {role: column.labels() for role, column in texts.items()}


def _set_texts(table: ObservationTable, texts: dict[str, Labels]) -> None:
    for role in ("variable", "level_kind", "level_units", "units", "id"):
        if role in texts:
            guarded = any(name[:1] == "'" for name in texts[role].names)
            setattr(table, role, texts[role].renamed(unquote_text) if guarded else texts[role])
    for role in ("level_units", "units"):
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


def _head(lines: Iterator[str]) -> Sequence[str]:
    head, size = [], 0
    for line in islice(lines, 2 * HEADER_WITHIN):
        head.append(line)
        if (size := size + len(line)) > 10 * text.LONGEST_LINE:
            break
    return head


def read_delimited(request: Request) -> Reading:
    path, source = request.path, request.source
    with text.open_text(path) as file:
        lines = chain.from_iterable(text.line_blocks(file, path))
        head = _head(lines)
        layout = find_layout(head, path, request.axes, source)
        _require_columns(layout, request)
        time_units = _time_units(layout, request)
        as_text = (*roles.TEXT_ROLES, *(() if time_units else ("time",)))
        numeric = {role: found[0] for role, found in layout.columns.items() if role not in as_text}
        textual = {role: found for role, found in layout.columns.items() if role in as_text}
        header = f"{path}, line {layout.header_line}"
        for test in source.quality:
            textual[f"flag {test.column}"] = [
                roles.named_column(test.column, layout.headings, source, header)
            ]
        table, arrays, texts = _gather(
            chain(head[layout.skipped :], lines), layout, request, numeric, textual
        )

    if "time" in texts:
        arrays["time"] = _read_times(texts["time"], layout, table, request)
    elif time_units:
        arrays["time"] = dates.read_counts(
            arrays["time"], time_units, "standard", request.calendar, str(path)
        )
    elif source.time_format or source.time_units:
        source.refuse(("time_format", "time_units"), path, "a table with no time column")
    if "level" in numeric:
        table.level_kind = Labels.constant(layout.headings[numeric["level"]].level_kind, len(table))
    reading = Reading(table, {test.column: texts[f"flag {test.column}"] for test in source.quality})
    reading.legible = True
    for role, values in arrays.items():
        reading.set_numbers(role, values, _declared(layout.headings[layout.columns[role][0]].units))
    _set_texts(table, texts)
    return reading
