"""From a table's lines to its rows of cells, a block at a time."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.layout import COMMENT_MARKS, TableLayout, is_comment, split_blanks
from parsmenkf.formats.observations.reading import Request

_BLOCK_CELLS = 50_000
_RULE = re.compile(r"[-=+:|`\s]*|```\w+")
_RULE_MARKS = "-=: \t"
_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|average):?\s*", re.IGNORECASE)
_MARKED_ID = re.compile(r"[#%!]\d")
_BEFORE_COMMENT = frozenset(mark[0] for mark in COMMENT_MARKS) | {" ", "\t"}


@dataclass(frozen=True)
class Block:
    lines: Sequence[int]  # the line on which each row starts
    cells: list[str]  # row after row, each as wide as the header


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
    for number, cells in _records(lines, first, layout, path):
        if len(cells) != width or cells[probe].strip(_RULE_MARKS) in suspect:
            if (fitted := _fitted(cells, layout, f"{path}, line {number}")) is None:
                continue
            cells = fitted
        if len(flat) >= _BLOCK_CELLS:
            yield Block(numbers, flat)
            numbers, flat = [], []
        numbers.append(number)
        flat += cells
    if numbers:
        yield Block(numbers, flat)


def _at_once(lines: list[str], text: str, first: int, layout: TableLayout) -> Block | None:
    """Split lines that are all plain rows in one step, which is several times faster."""
    width, (probe, suspect) = len(layout.headings), _probe(layout)
    if layout.separator is None or any(mark in text for mark in COMMENT_MARKS):
        return None
    if set(map(str.count, lines, repeat(layout.separator))) != {width - 1}:
        return None
    cells = text.split(layout.separator)
    if not suspect.isdisjoint(map(str.strip, cells[probe::width], repeat(_RULE_MARKS))):
        return None
    return Block(range(first, first + len(lines)), cells)


def cell_blocks(chunks: Iterator[list[str]], layout: TableLayout, path: Path) -> Iterator[Block]:
    """`chunks` are the lines below the header."""
    first = layout.skipped + 1
    for lines in chunks:
        text = (layout.separator or " ").join(lines)
        if '"' in text:  # from here on a cell may span lines, and so chunks
            yield from _row_by_row(chain(lines, chain.from_iterable(chunks)), first, layout, path)
            return
        block = _at_once(lines, text, first, layout)
        yield from [block] if block else _row_by_row(lines, first, layout, path)
        first += len(lines)


def _watched(chunks: Iterator[list[str]], layout: TableLayout, request: Request) -> Iterator[list[str]]:
    """Pass the lines on, and warn of the first whose id, such as #12, makes it a comment."""
    first, width = layout.skipped + 1, len(layout.headings)
    for lines in chunks:
        yield lines
        for number, line in enumerate(lines, first):
            if _MARKED_ID.match(line) and len(line.split(layout.separator)) == width:
                request.ranks.warn(
                    f"{request.path}, line {number} is read as a comment, like any that starts with "
                    f"{line[0]}. If it is an observation, put its id in quotation marks."
                )
                yield from chunks
                return
        first += len(lines)


def row_blocks(chunks: Iterator[list[str]], layout: TableLayout, request: Request) -> Iterator[Block]:
    """Yield at least one block. `chunks` are the lines below the header."""
    if layout.columns.get("id") == [0]:
        chunks = _watched(chunks, layout, request)
    blocks, width = cell_blocks(chunks, layout, request.path), len(layout.headings)
    last = next(blocks, Block([], []))
    for block in blocks:
        yield last
        last = block
    labels = last.cells[::width]
    if len(labels) > 1 and _SUMMARY.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1:
        request.ranks.warn(f"{request.path}, line {last.lines[-1]} is a {labels[-1]!r} row, and is left out.")
        last = Block(last.lines[:-1], last.cells[:-width])
    yield last
