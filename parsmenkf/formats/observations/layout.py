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
SEPARATORS = (",", ";", "\t", "|")
_WORD = re.compile(
    r'"((?:[^"]|"")*)"'
    r"|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: UTC| [AP]M)?|\S+(?: [(\[][^()\[\]]*[)\]])?)"
)
_UNIT = re.compile(r"deg\w*|°\w?|k|m|h?pa|utc|m/s|m s-1|\w+ since .*", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    separator: str | None  # None is any run of blanks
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


def split_line(line: str, separator: str | None) -> list[str]:
    if is_comment(line):
        line = line.lstrip().lstrip("#%!/")
    if separator is None:
        return split_blanks(line)
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _rank(line: str, separator: str | None, axes: Sequence[str], source: Source) -> tuple[bool, int, bool]:
    """Say how good a header a line makes. A comment that lists the columns yields to a real header."""
    headings = [Heading.of(cell) for cell in split_line(line, separator)]
    named = {role for role, names in source.columns.items() if any(roles.locate(n, headings) for n in names)}
    found = roles.candidates(headings, axes, source)
    score = 2 * len(named) + len(found)
    if score == 1 and any(is_number(heading.text) for heading in headings):
        score = 0  # a row of data, such as one of the variable z
    plain = not is_comment(line)
    return plain and score > 2 and "value" in {*named, *found}, score, plain


def _is_row(line: str, separator: str | None, width: int) -> bool:
    cells = split_line(line, separator)
    return not is_comment(line) and len(cells) >= width - 1 and any(map(is_number, cells))


def _find_header(lines: Sequence[str], axes: Sequence[str], source: Source) -> tuple[int, str | None] | None:
    """Return the line and the separator that name the most roles, above the first row of data."""
    best, best_rank, width = None, (False, 0, False), 0
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        if best and best_rank[1] > 2 and (best_rank[0] or best[1]) and _is_row(line, best[1], width):
            break
        separators = [mark for mark in SEPARATORS if mark in line]
        ranks = {mark: _rank(line, mark, axes, source) for mark in (*separators, None)}
        if any(ranks[mark][1] > 1 for mark in separators):
            del ranks[None]  # names may hold blanks
        separator = max(ranks, key=ranks.__getitem__)
        repeated = best is not None and split_line(line, best[1]) == split_line(lines[best[0]], best[1])
        if ranks[separator][1] and ranks[separator] >= best_rank and not repeated:
            # Tabs that align columns leave gaps among the names.
            aligned = separator == "\t" and "\t\t" in line.strip() and " " not in line.strip()
            best, best_rank = (index, None if aligned else separator), ranks[separator]
            width = len(split_line(line, best[1]))
    return best


def _refuse_rows_above(lines: Sequence[str], layout: TableLayout, path: Path) -> None:
    """What stands above the header is passed over as a title, so it must not be data."""
    numeric = [found[0] for role, found in layout.columns.items() if role not in (*roles.TEXT_ROLES, "time")]
    for number, line in enumerate(lines[: layout.header_line - 1], 1):
        cells = [] if is_comment(line) else split_line(line, layout.separator)
        if len(numeric) > 1 and all(n < len(cells) and is_number(cells[n]) for n in numeric):
            raise InputError(
                f"{path}, line {number} looks like data, but the header is below it, on line "
                f"{layout.header_line}. Move the header up, or start the line with #."
            )


def _holds_units(cells: Sequence[str], layout: TableLayout, commented: bool) -> bool:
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


def find_layout(lines: Sequence[str], path: Path, axes: Sequence[str], source: Source) -> TableLayout:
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
    names = split_line(lines[index], separator)
    while not names[-1]:
        names.pop()
    headings = tuple(map(Heading.of, names))
    columns = roles.assign(headings, axes, source, f"{path}, line {index + 1}")
    layout = TableLayout(separator, headings, columns, index + 1, index + 1)
    _refuse_rows_above(lines, layout, path)
    for below, line in enumerate(lines[index + 1 : index + HEADER_WITHIN], index + 2):
        cells = split_line(line, separator)
        while len(cells) > len(names) and not cells[-1]:
            cells.pop()
        if cells != names and _holds_units(cells, layout, is_comment(line)):
            units = [cell.strip("()[] ") for cell in cells] + [""] * len(names)
            headings = tuple(replace(h, units=u or h.units) for h, u in zip(headings, units, strict=False))
            return replace(layout, headings=headings, skipped=below)
        if not is_comment(line) and any(cell.strip("-=: ") for cell in cells):
            break
    return layout
