"""How a text table is laid out: its separator, its header and its line of units."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import roles
from parsmenkf.formats.observations.numbers import MISSING_WORDS, is_number
from parsmenkf.formats.observations.roles import Heading
from parsmenkf.formats.observations.source import Source

HEADER_WITHIN = 1000  # lines
COMMENT_MARKS = ("#", "%", "!", "//")
_SEPARATORS = (",", ";", "\t", "|", None)  # None is any run of blanks
_WORD = re.compile(
    r'"((?:[^"]|"")*)"'
    r"|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: UTC| [AP]M)?|\S+(?: [(\[][^()\[\]]*[)\]])?)"
)
_UNIT = re.compile(r"deg\w*|°\w?|k|m|h?pa|utc|m/s|m s-1|\w+ since .*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    separator: str | None
    headings: tuple[Heading, ...]
    columns: dict[str, list[int]]  # by role
    header_line: int  # from 1
    skipped: int  # the lines above the data


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not text.startswith("#N/A")


def split_blanks(line: str) -> list[str]:
    """Split at blanks, but keep together a quoted cell, a date and its clock, and a name and its units."""
    return [quoted.replace('""', '"') or word for quoted, word in _WORD.findall(line)]


def _split(line: str, separator: str | None) -> list[str]:
    if is_comment(line):
        line = line.lstrip().lstrip("#%!/")
    if separator is None:
        return split_blanks(line)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _score(headings: Sequence[Heading], axes: Sequence[str], source: Source) -> int:
    named = [name for names in source.columns.values() for name in names]
    found = sum(bool(roles.locate(name, headings)) for name in named)
    return 2 * found + len(roles.candidates(headings, axes, source))


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells))


def _find_header(lines: Sequence[str], axes: Sequence[str], source: Source) -> tuple[int, str | None] | None:
    """Return the line and the separator that name the most roles, above the first row of data."""
    best, best_rank, width = None, (0, False), 0
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        if best and best_rank[0] > 2 and not is_comment(line):
            cells = _split(line, best[1])
            if len(cells) == width and _is_data(cells):
                break
        for separator in _SEPARATORS:
            if separator is not None and separator not in line:
                continue
            cells = _split(line, separator)
            if separator is None and any(mark in line for mark in ",;|") and best and best[0] == index:
                continue
            rank = _score([Heading.of(cell) for cell in cells], axes, source), not is_comment(line)
            if rank[0] and (rank > best_rank or (rank == best_rank and best and best[0] < index)):
                # Tabs that align columns leave gaps among the names.
                aligned = separator == "\t" and "\t\t" in line.strip() and " " not in line.strip()
                best, best_rank = (index, None if aligned else separator), rank
                width = len(_split(line, best[1]))
    return best


def _holds_units(cells: Sequence[str], layout: Layout, commented: bool) -> bool:
    columns = [n for role, found in layout.columns.items() if role not in roles.TEXT_ROLES for n in found]
    if not 0 < len(cells) <= len(layout.headings) or (
        len(cells) < len(layout.headings) and not layout.separator
    ):
        return False
    words = [cells[n].strip("()[] ") for n in columns if n < len(cells)]
    known = any(_UNIT.fullmatch(word) for word in words)
    if any(re.match(r"\W?\d", word) and not (known and word in ("1", "1e-3", "0.001")) for word in words):
        return False
    if commented:
        return known and len(cells) == len(layout.headings)
    return any(word.lower() not in MISSING_WORDS for word in words)


def find_layout(lines: Sequence[str], path: Path, axes: Sequence[str], source: Source) -> Layout:
    found = _find_header(lines, axes, source)
    if found is None:
        cause = (
            f"has no header in its first {HEADER_WITHIN} lines" if any(map(str.strip, lines)) else "is empty"
        )
        raise InputError(
            f"{path} {cause}. Start it with a line such as variable,lon,lat,value,error, "
            'or name its own columns in a job file, as columns = { value = "WTMP" }.'
        )
    index, separator = found
    names = _split(lines[index], separator)
    while not names[-1]:
        names.pop()
    headings = tuple(map(Heading.of, names))
    columns = roles.assign(headings, axes, source, f"{path}, line {index + 1}")
    layout = Layout(separator, headings, columns, index + 1, index + 1)
    for below, line in enumerate(lines[index + 1 : index + HEADER_WITHIN], index + 2):
        cells = _split(line, separator)
        while len(cells) > len(names) and not cells[-1]:
            cells.pop()
        if cells != names and _holds_units(cells, layout, is_comment(line)):
            units = [cell.strip("()[] ") for cell in cells] + [""] * len(names)
            headings = tuple(replace(h, units=u or h.units) for h, u in zip(headings, units, strict=False))
            return replace(layout, headings=headings, skipped=below)
        if not is_comment(line) and any(cell.strip("-=: ") for cell in cells):
            break
    return layout
