"""Rows from a user's own function. One rank calls it, and deals the rows out as they come."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf import plugins
from parsmenkf.errors import InputError
from parsmenkf.formats.observations import roles
from parsmenkf.formats.observations.delimited import LINES, TableColumns
from parsmenkf.formats.observations.layout import TableLayout
from parsmenkf.formats.observations.numbers import NumberReader
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.rows import Block
from parsmenkf.kernels.arrays import pieces
from parsmenkf.observations.exchange import Route, deal_in_order
from parsmenkf.observations.set import join_column

_BATCH = 20_000  # rows

Frame = dict[str, NDArray[Any]]


def _is_row(item: Any) -> bool:
    return hasattr(item, "keys") and not any(np.ndim(item[key]) for key in item.keys())  # noqa: SIM118


def _tables(found: Any) -> Iterator[Any]:
    """Yield the mappings and DataFrames, with each run of single rows made into one."""
    items = found if isinstance(found, Iterable) and not hasattr(found, "keys") else [found]
    for is_row, run in groupby(items, _is_row):
        while is_row and (rows := [dict(row) for row in islice(run, _BATCH)]):
            yield {key: [row.get(key) for row in rows] for key in dict.fromkeys(chain.from_iterable(rows))}
        yield from run


def _frames(function: Callable[[Path], Any], name: str, path: Path) -> Iterator[Frame]:
    """Yield some rows at a time, as arrays of one length."""
    with plugins.calling(f"{name}, given {path},"):
        for table in _tables(function(path)):
            if not hasattr(table, "keys"):
                raise InputError(
                    f"{name} gave a {type(table).__name__} for {path}. Return or yield dicts or DataFrames."
                )
            frame = {str(key): np.asanyarray(table[key]) for key in table.keys()}  # noqa: SIM118
            shapes = {column.shape: key for key, column in frame.items() if column.ndim}
            if len(shapes) > 1:
                sizes = ", ".join(f"{key} {shape}" for shape, key in shapes.items())
                raise InputError(f"{name} gave columns of unlike shapes for {path}: {sizes}. Match them.")
            size = int(np.prod(next(iter(shapes), 0)))
            frame = {key: at.ravel() if at.ndim else at.repeat(size) for key, at in frame.items()}
            for rows in pieces(size, _BATCH):  # copied, since a generator may use its arrays again
                yield {key: column[rows].copy() for key, column in frame.items()}


def _batches(frames: Iterator[Frame]) -> Iterator[list[Frame]]:
    batch, size = [], 0
    for frame in frames:
        batch.append(frame)
        if (size := size + len(next(iter(frame.values())))) >= _BATCH:
            yield batch
            batch, size = [], 0
    yield batch


def _text(cell: Any) -> str:
    if isinstance(cell, str | bytes):
        return cell if isinstance(cell, str) else cell.decode(errors="replace")
    return "" if (text := str(cell)) in ("None", "nan", "<NA>", "NaT") else text


def _cells(column: NDArray[Any], numeric: bool) -> Any:
    if numeric and column.dtype.kind in "fiu":
        return np.ma.filled(column.astype(np.float64), np.nan)
    if column.dtype.kind == "f":  # a missing cell makes floats of whole ids, flags and years
        return [_text(cell).removesuffix(".0") for cell in column.tolist()]
    return list(map(_text, (column.astype(str) if column.dtype.kind in "Mm" else column).tolist()))


def read_custom(function: Callable[[Path], Any], name: str, request: Request) -> Iterator[Reading]:
    """Yield this rank's block of the rows that a user's function gives for the request's path.

    `function` returns or yields tables or single rows. `name` begins a message.
    """
    path, source, ranks = request.path, request.source, request.ranks
    batches = _batches(_frames(function, name, path) if ranks.rank == 0 else iter(()))
    batch = next(batches)
    keys = ranks.share(list(dict.fromkeys(chain.from_iterable(batch))))[0]
    if not keys:
        return
    headings = tuple(map(roles.Heading.of, keys))
    place = f"{path}, as its reader gives it" if source.files else str(path)
    layout = TableLayout(None, headings, roles.assign(headings, request.axes, source, place), 0, 0)
    wanted = TableColumns(layout, request, place, f"{path}, row")
    reader, parts, total = NumberReader(None, source.decimal, source.missing, settled=True), [], 0
    while True:
        blocks = []
        for frame in batch:
            late = [roles.Heading.of(key) for key in frame if key not in keys]
            for found in roles.candidates(late, request.axes, source).values():
                raise InputError(
                    f"{place}, row {total + 1}: the first rows had no column {late[found[0]].text!r}. Give "
                    "it from the start, with None where it is missing."
                )
            size = len(next(iter(frame.values())))
            cells = [
                _cells(frame[key], n in wanted.only_numeric) if key in frame else [""] * size
                for n, key in enumerate(keys)
            ]
            blocks.append(Block(range(total + 1, total + size + 1), cells))
            total += size
        columns = wanted.gather(blocks, reader)
        if not any(ranks.share(len(blocks))):
            break
        parts.append(Route(ranks.team, columns[LINES] % ranks.size).send(columns))
        batch = next(batches, [])
    columns = {key: join_column([part.pop(key) for part in parts]) for key in columns}
    yield wanted.reading(deal_in_order(ranks.team, columns, columns[LINES] - 1))
