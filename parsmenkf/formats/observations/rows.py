"""From a table's lines to its rows of cells, a block at a time."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.layout import COMMENT_MARKS, TableLayout, is_comment, split_blanks
from parsmenkf.formats.observations.numbers import is_number
from parsmenkf.formats.observations.reading import FileTeam
from parsmenkf.formats.observations.text import END, Part, line_blocks, own_part, text_blocks

_BLOCK_CELLS = 20_000
_TRIES = 3  # blocks in a row that NumPy may fail to read, before it is asked no more
_RULE = re.compile(r"[-=+:|`\s]*|```\w+")
_RULE_MARKS = "-=: \t"
_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|average):?\s*", re.IGNORECASE)
_MARKED_ID = re.compile(r"[#%!]\d")
_BEFORE_COMMENT = frozenset(mark[0] for mark in COMMENT_MARKS) | {" ", "\t"}


@dataclass(frozen=True)
class Block:
    lines: Sequence[int]  # the line on which each row starts
    columns: Sequence[Any]  # for each heading a list of cells, or an array if they are numbers already

    @classmethod
    def of(cls, lines: Sequence[int], cells: list[str], width: int) -> "Block":
        return cls(lines, [cells[column::width] for column in range(width)])


def _records(
    lines: Iterable[str], first: int, layout: TableLayout, path: Path
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line. A comment is an empty record."""
    width, number = len(layout.headings), first
    kept = ("" if line[:1] in _BEFORE_COMMENT and is_comment(line) else line + "\n" for line in lines)
    if layout.separator is None:
        for number, line in enumerate(kept, first):
            cells = line.split()
            yield number, cells if len(cells) == width and '"' not in line else split_blanks(line)
        return
    reader = csv.reader(kept, delimiter=layout.separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield number, cells
            number = first + reader.line_num
    except csv.Error:
        raise InputError(
            f"{path}, line {number}: a quotation mark is not closed, or text follows the closing one. "
            "Quote the whole cell, and double any quotation mark inside it."
        ) from None


def _fitted(cells: list[str], layout: TableLayout, place: str) -> list[str] | None:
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


def _probe(layout: TableLayout) -> tuple[int, frozenset[str]]:
    """Return a column, and the stripped cells there that may mean an empty row, a rule or another header."""
    column = layout.columns.get("value", [0])[0]
    return column, frozenset(("", layout.headings[column].text.strip(_RULE_MARKS)))


def _row_by_row(lines: Iterable[str], first: int, layout: TableLayout, path: Path) -> Iterator[Block]:
    width, (probe, suspect) = len(layout.headings), _probe(layout)
    numbers: list[int] = []
    flat: list[str] = []
    fault = None
    try:
        for number, cells in _records(lines, first, layout, path):
            if len(cells) != width or cells[probe].strip(_RULE_MARKS) in suspect:
                if (fitted := _fitted(cells, layout, f"{path}, line {number}")) is None:
                    continue
                cells = fitted
            if len(flat) >= _BLOCK_CELLS:
                yield Block.of(numbers, flat, width)
                numbers, flat = [], []
            numbers.append(number)
            flat += cells
    except InputError as cause:
        fault = cause
    if numbers:
        yield Block.of(numbers, flat, width)
    if fault:
        raise fault


def _as_numbers(lines: list[str], first: int, layout: TableLayout, numeric: Collection[int]) -> Block | None:
    """Let NumPy read rows whose numbers are all plain. It rounds as Python does, and counts the cells."""
    kinds = [(str(n), np.float64 if n in numeric else object) for n in range(len(layout.headings))]
    try:
        rows = np.loadtxt(lines, kinds, comments=None, delimiter=layout.separator, ndmin=1)
    except ValueError:
        return None
    columns = [rows[name].tolist() if kind is object else rows[name].copy() for name, kind in kinds]
    return Block(range(first, first + len(lines)), columns) if len(rows) == len(lines) else None


def _at_once(lines: list[str], text: str, first: int, layout: TableLayout) -> Block | None:
    """Split lines that are all plain rows in one step, which is several times faster."""
    width, (probe, suspect) = len(layout.headings), _probe(layout)
    if layout.separator is None:
        return None
    if set(map(str.count, lines, repeat(layout.separator))) != {width - 1}:
        return None
    cells = text.split(layout.separator)
    if not suspect.isdisjoint(map(str.strip, cells[probe::width], repeat(_RULE_MARKS))):
        return None
    return Block.of(range(first, first + len(lines)), cells, width)


def cell_blocks(part: Part, layout: TableLayout, numeric: Collection[int] = ()) -> Iterator[Block]:
    """Yield the rows of some lines below the header. The columns in `numeric` may come as arrays."""
    first, chunks, probe = part.first, line_blocks(part), _probe(layout)[0]
    # With a number for its value, a row is no rule and no header.
    tries = _TRIES * (probe in numeric and not is_number(layout.headings[probe].text))
    for lines in chunks:
        text, block = (layout.separator or " ").join(lines), None
        if '"' in text:  # from here on a cell may span lines, and so chunks
            yield from _row_by_row(chain(lines, chain.from_iterable(chunks)), first, layout, part.path)
            return
        if not any(mark[0] in text and mark in text for mark in COMMENT_MARKS):
            if tries and any(map(str.strip, lines)):
                block = _as_numbers(lines, first, layout, numeric)
                tries = _TRIES if block else tries - 1
            block = block or _at_once(lines, text, first, layout)
        yield from [block] if block else _row_by_row(lines, first, layout, part.path)
        first += len(lines)


def _record_starts(part: Part, layout: TableLayout) -> Iterator[int]:
    lines = chain.from_iterable(line_blocks(part))
    return (number for number, _ in _records(lines, part.first, layout, part.path))


def _is_closed(part: Part, layout: TableLayout) -> bool:
    """Say whether lines that start with a record end with one, and not inside a quoted cell."""
    try:
        if part.stop < END and any('"' in "".join(lines) for lines in line_blocks(part)):
            max(_record_starts(part, layout))
    except InputError:
        return False
    return True


def own_rows(path: Path, layout: TableLayout, ranks: FileTeam) -> Part:
    """Return this rank's share of the lines below the header, which holds whole records."""
    part, body = own_part(path, ranks), Part(path, layout.skipped + 1)
    part = replace(part, first=max(part.first, body.first))
    if not layout.separator or all(ranks.share(_is_closed(part, layout))):
        return part
    # A quoted cell runs from one share into the next. Only a pass from the top shows where records start.
    first = END if ranks.rank else body.first
    with suppress(InputError):  # the rank before reads on, and meets the fault
        first = next((n for n in _record_starts(body, layout) if n >= part.first), END)
    starts = [body.first, *ranks.share(first)[1:], END]
    return replace(part, first=starts[ranks.rank], stop=starts[ranks.rank + 1])


def _warn_of_marked_ids(part: Part, layout: TableLayout, ranks: FileTeam) -> None:
    """Warn of the first line whose id, such as #12, makes it a comment."""
    if not any(mark in text for text in text_blocks(part) for mark in "#%!"):
        return
    width = len(layout.headings)
    for number, line in enumerate(chain.from_iterable(line_blocks(part)), part.first):
        if line[:1] in "#%!" and _MARKED_ID.match(line) and len(line.split(layout.separator)) == width:
            warning = (
                f"{part.path}, line {number} is read as a comment, like any that starts with "
                f"{line[0]}. If it is an observation, put its id in quotation marks."
            )
            ranks.warn(warning, "marked id")
            return


def row_blocks(part: Part, layout: TableLayout, ranks: FileTeam, numeric: Collection[int]) -> Iterator[Block]:
    """Yield the rows as `cell_blocks` does, but for a table's last if that is a total."""

    @cache
    def total_line(label: str) -> int | None:
        """Return the line of the file's last row, if it alone has this label and is not the only row."""
        rows, last = 0, None
        with suppress(InputError):
            for block in cell_blocks(Part(part.path, layout.skipped + 1), layout):
                if last or label in block.columns[0][:-1]:
                    return None
                rows += len(block.lines)
                last = block.lines[-1] if block.columns[0][-1] == label else None
            return last if rows > 1 else None
        return None

    for block in cell_blocks(part, layout, numeric):
        label = block.columns[0][-1]
        if isinstance(label, str) and _SUMMARY.fullmatch(label) and total_line(label):
            ranks.warn(f"{part.path}, line {block.lines[-1]} is a {label!r} row, and is left out.", "total")
            block = Block(block.lines[:-1], [column[:-1] for column in block.columns])
        yield block
    if layout.columns.get("id") == [0]:
        _warn_of_marked_ids(part, layout, ranks)
