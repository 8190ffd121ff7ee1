"""The table as CSV in the canonical columns, which reads back to the same table."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TextIO

import numpy as np

from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.observations.calendars import iso_texts
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, ObservationSet

_BLOCK_ROWS = 20_000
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


def _columns(table: ObservationSet, extra: Mapping[str, Array]) -> dict[str, Array | Labels]:
    axes = [axis for axis in ("lon", "lat") if axis in table.position] + list(table.position)
    columns: dict[str, Array | Labels] = {"variable": table.variable}
    columns |= {axis: table.position[axis] for axis in axes}
    if not np.isnan(table.level).all():
        columns |= {"level": table.level}
    if np.isfinite(table.time).any():
        columns["time"] = iso_texts(table.time, table.calendar)
    columns |= {"value": table.value, "error": table.error}
    for name in ("units", "id", *(("level_kind", "level_units") if "level" in columns else ())):
        if not getattr(table, name).equals("").all():
            columns[name] = getattr(table, name)
    return columns | dict(extra) | {"status": table.status}


def _number_cells(numbers: Array) -> list[str]:
    """Return the shortest texts that read back exactly. Spelling is slow, so each is spelt once."""
    distinct, index = np.unique(numbers, return_inverse=True)
    cells = np.array(list(map(repr, distinct.tolist())), object)
    cells[np.isnan(distinct)] = ""
    return cells[index].tolist()


def write_observations(
    target: Path | TextIO, table: ObservationSet, extra: Mapping[str, Array] | None = None
) -> None:
    """Write the columns that hold something, then `extra`, of one number a row, then the status."""
    if isinstance(target, Path):
        with replacing(target) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            write_observations(file, table, extra)
        return
    columns = _columns(table, extra or {})
    spelt = {
        name: np.array(column.names if name == "time" else list(map(quote_text, column.names)), object)
        for name, column in columns.items()
        if isinstance(column, Labels)
    }
    target.write(",".join(map(quote_text, columns)) + "\n")
    for start in range(0, len(table), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        cells = [
            spelt[name][column.codes[rows]].tolist()
            if isinstance(column, Labels)
            else _number_cells(column[rows])
            for name, column in columns.items()
        ]
        target.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")
