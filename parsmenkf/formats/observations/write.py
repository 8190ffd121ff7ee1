"""The table as CSV in the canonical columns, which reads back to the same table."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import orjson

from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.observations.calendars import iso_texts
from parsmenkf.kernels.arrays import Array, pieces
from parsmenkf.observations.set import Labels, ObservationSet

_BLOCK_ROWS = 2_500
_BLOCK_BYTES = 2**20
_FORMULA = re.compile(r"['\s]*[-=+@]")
_NEEDS_QUOTES = re.compile(r'[,;"|]|^\s*(?:[#%!]|//)')
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_ORDINARY = re.compile(r"\w[\w .:/+-]*")


def quote_text(text: str) -> str:
    """Return a CSV cell that a spreadsheet shows as text and never runs as a formula."""
    if _ORDINARY.fullmatch(text):
        return text
    text = _CONTROL.sub(" ", text)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def unquote_text(text: str) -> str:
    """Take off the apostrophe that `quote_text` adds."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def table_columns(table: ObservationSet, extra: Mapping[str, Array]) -> dict[str, Array | Labels]:
    """Return the columns that hold something on any rank. Collective."""
    of_level = ["level_kind", "level_units", "datum"]
    texts = ["units", "error_units", "position_units", "id"]
    filled = {name for name in ("type", *texts, *of_level) if not getattr(table, name).equals("").all()}
    filled |= {name for name in ("level", "time") if not np.isnan(getattr(table, name)).all()}
    filled = filled.union(("variable", "value", "error"), *table.team.allgather(filled))

    def held(*names: str) -> dict[str, Array | Labels]:
        return {name: getattr(table, name) for name in names if name in filled}

    axes = [axis for axis in ("lon", "lat") if axis in table.position] + list(table.position)
    columns = held("variable", "type") | {axis: table.position[axis] for axis in axes}
    columns |= held("level", "time", "value", "error", *texts, *of_level * ("level" in filled))
    if "time" in columns:
        columns["time"] = iso_texts(table.time, table.calendar)
    return columns | dict(extra) | {"status": table.status}


def _number_cells(numbers: Array) -> list[str]:
    """Return the cells of each row of a matrix, as the shortest texts that read back exactly."""
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY).decode()  # many times as fast as repr
    lines = (text.replace("null", "") if "n" in text else text)[2:-2].split("],[")
    for row in np.flatnonzero(np.isinf(numbers)) // numbers.shape[1]:  # JSON has no word for these
        lines[row] = ",".join(map(repr, numbers[row].tolist())).replace("nan", "")
    return lines


def _lines(columns: Mapping[str, Array | Labels]) -> Iterator[str]:
    spelt = {
        name: np.array(column.names if name == "time" else list(map(quote_text, column.names)), object)
        for name, column in columns.items()
        if isinstance(column, Labels)
    }
    for rows in pieces(len(columns["status"]), _BLOCK_ROWS):
        cells: list[list[str]] = []
        for are_texts, names in groupby(columns, spelt.__contains__):
            own: dict[str, Any] = {name: columns[name] for name in names}
            if are_texts:
                cells += [spelt[name][labels.codes[rows]].tolist() for name, labels in own.items()]
            else:
                cells.append(_number_cells(np.stack([c[rows] for c in own.values()], 1, dtype=np.float64)))
        yield "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"


def write_observations(
    target: Path | TextIO, table: ObservationSet, extra: Mapping[str, Array] | None = None
) -> None:
    """Write the columns that hold something, then `extra`, of one number a row, then the status.

    Collective. Each rank spells its own rows, and the root writes them to its `target` a block at a time.
    """
    team, columns, own = table.team, table_columns(table, extra or {}), bytearray()
    with ExitStack() as stack:
        with team.together():
            if team.is_root:
                if isinstance(target, Path):
                    temporary = stack.enter_context(replacing(target))
                    target = stack.enter_context(temporary.open("w", encoding="utf-8", newline=""))
                write = target.write
                write(",".join(map(quote_text, columns)) + "\n")
            for lines in _lines(columns):
                if team.is_root:
                    write(lines)
                else:
                    own += lines.encode()
        held, data = team.blocks(len(own)), np.frombuffer(own, np.uint8)
        decoder = codecs.getincrementaldecoder("utf-8")()
        for span in pieces(held.total, _BLOCK_BYTES):
            block = team.deliver([data[held.overlap(team.rank, span)], *[data[:0]] * (team.size - 1)])
            with team.together():
                if team.is_root:
                    write(decoder.decode(block.tobytes()))
        with team.together():
            stack.close()
