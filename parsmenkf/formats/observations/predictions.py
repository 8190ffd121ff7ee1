"""The model's own predictions of the observations: tables or NetCDF files, matched by id."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.observations import roles
from parsmenkf.formats.observations.layout import (
    HEADER_WITHIN,
    SEPARATORS,
    TableLayout,
    is_comment,
    split_line,
)
from parsmenkf.formats.observations.numbers import BadCell, NumberReader
from parsmenkf.formats.observations.reading import FileTeam
from parsmenkf.formats.observations.rows import cell_blocks, own_rows
from parsmenkf.formats.observations.screening import ALWAYS_MISSING, is_code
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.observations.text import first_lines
from parsmenkf.formats.observations.write import unquote_text
from parsmenkf.formats.paths import below_common_folder
from parsmenkf.kernels.arrays import Array, Indices, pieces
from parsmenkf.listener import Warn, ignore
from parsmenkf.observations.exchange import Route, find_repeats
from parsmenkf.observations.set import Columns, Labels, Mask, ObservationSet
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team

_VALUE_NAMES = ("predicted", "prediction", "hofx", "hx", "value")
_ROUND = 100_000  # ids that a rank reads between two exchanges

Block = tuple[int, list[str], Array]  # the first member, the ids, and a column for each member
Opened = tuple[NumberReader, Callable[[], Iterator[tuple[list[str], Array]]]]


def read_predictions(
    table: ObservationSet,
    paths: Sequence[Path],
    labels: Sequence[str],
    owners: Blocks,
    in_order: bool = False,
    warn: Warn = ignore,
    option: str = "--predicted",
) -> tuple[Indices, Array]:
    """Return this rank's used rows that the files list, and their (rows, N) predictions. Collective.

    There is one file for all the members that `labels` name, or one for each, which its owner reads.
    `in_order` says that they are one for each, in the members' order. `option` names them in messages.
    A prediction that a member lacks is NaN. Each id meets its predictions on the rank that its hash picks.
    """
    team, wide = table.team, len(paths) == 1 and not in_order
    if not wide and len(paths) != len(labels):
        raise InputError(
            f"{option} names {len(paths)} files for {len(labels)} members. "
            "Give one for each member, or one with a column for each member."
        )
    files = list(paths)
    if not wide and not in_order:
        names = [str(path.with_suffix("")) for path in below_common_folder(paths)]
        files = [paths[place] for place in _pair(names, labels, option)]

    if wide:  # all ranks share the one file, and each has room for its part of it
        with (ranks := FileTeam(team)).together():
            reader, part = _opened(files[0], labels, ranks)
            held = list(part())
            while reader.revise(ranks):
                held = list(part())
    readers: dict[int, Opened] = {}

    def blocks() -> Iterator[Block]:
        while wide and held:
            yield 0, *held.pop()
        for member in () if wide else owners.items(team.rank):
            if member not in readers:
                readers[member] = _opened(files[member], (), FileTeam(Team()))
            yield from ((member, ids, values) for ids, values in readers[member][1]())

    rows = np.flatnonzero(table.used & ~table.id.equals(""))
    wanted = table.id.select(rows).compact()
    route = Route.by_key(team, {"id": wanted})
    asked = route.send({"id": wanted})["id"]
    values, seen = _collect(team, asked.names, blocks(), files, len(labels))
    while team.any(sum(reader.revise(FileTeam(Team())) for reader, _ in readers.values()) > 0):
        values, seen = _collect(team, asked.names, blocks(), files, len(labels))
    listed = route.answer(seen[asked.codes])
    _check_ids(table, rows[listed], " ".join(map(str, paths[:3])), option, warn)
    values = route.answer(values[asked.codes])
    return rows[listed], values if listed.all() else values[listed]


def lists_any(path: Path, offered: Path) -> bool:
    """Check one member's file, and tell whether it has any id of a table of observations."""

    def ids_in(file: Path) -> Iterator[list[str]]:
        return (ids for ids, _ in _opened(file, (), FileTeam(Team()))[1]())

    found, hashes = False, [np.zeros(0, np.int64)]
    for ids in ids_in(path):
        hashes.append(np.fromiter(map(hash, ids), np.int64))
        found = found or not all(map(set(ids).isdisjoint, ids_in(offered)))
    rising = np.sort(np.concatenate(hashes))
    if twice := set(rising[1:][rising[1:] == rising[:-1]].tolist()) - {hash("")}:
        name = next(name for ids in ids_in(path) for name in ids if hash(name) in twice)
        raise InputError(f"{path} has the id {name!r} twice. Give each prediction once.")
    return found


def _rounds(team: Team, blocks: Iterator[Block], width: int) -> Iterator[Columns]:
    """Yield the predictions that come to this rank, until all ranks have read theirs."""
    fault, more = None, True
    while more:
        ids: list[str] = []
        members, values = [np.empty(0, np.intp)], [np.empty((0, width))]
        try:
            while len(ids) * width < _ROUND and (block := next(blocks, None)):
                ids += block[1]
                members.append(np.full(len(block[1]), block[0]))
                values.append(block[2])
        except Exception as cause:  # it waits, since an earlier file or line may have a fault too
            fault = cause
        more = team.any(len(ids) * width >= _ROUND)
        key: Columns = {"id": Labels(np.arange(len(ids), dtype=np.int32), tuple(ids))}
        yield Route.by_key(team, key).send(key | {"member": np.hstack(members), "values": np.vstack(values)})
    with team.together():
        if fault:
            raise fault


def _collect(
    team: Team, ids: Sequence[str], blocks: Iterator[Block], files: Sequence[Path], size: int
) -> tuple[Array, Mask]:
    """Return the predictions of the ids that this rank looks after, and which of them any file lists."""
    places = {name: place for place, name in enumerate(ids)}
    values = np.full((len(ids) * len(files), size // len(files)), np.nan)  # a row for each id in each file
    seen, twice = np.zeros(len(values), bool), []
    for arrived in _rounds(team, blocks, values.shape[1]):
        names = arrived["id"].names
        own = np.fromiter(map(places.get, names, itertools.repeat(-1)), np.intp, len(names))[
            arrived["id"].codes
        ]
        rows, numbers = (own * len(files) + arrived["member"])[own >= 0], arrived["values"][own >= 0]
        distinct, counts = np.unique(rows, return_counts=True)
        if repeated := distinct[(counts > 1) | seen[distinct]].tolist():
            twice.append(min((row % len(files), ids[row // len(files)]) for row in repeated))
        seen[rows], values[rows] = True, np.where(is_code(numbers, ALWAYS_MISSING), np.nan, numbers)
    if twice := sorted(item for found in team.allgather(sorted(twice)[:1]) for item in found):
        raise InputError(f"{files[twice[0][0]]} has the id {twice[0][1]!r} twice. Give each prediction once.")
    return values.reshape(len(ids), size), np.asarray(seen.reshape(len(ids), len(files)).any(axis=1))


def _check_ids(table: ObservationSet, rows: Indices, files: str, option: str, warn: Warn) -> None:
    team, among = table.team, np.zeros(len(table), bool)
    among[rows] = True
    used, listed = team.reduce(np.array([table.used.sum(), len(rows)])).tolist()
    repeats = np.flatnonzero(find_repeats(team, {"id": table.id}, among))
    with team.together():
        if not listed and table.used.any():
            raise InputError(
                f"No id in {files} matches an observation's, such as that of "
                f"{table.place(table.used.argmax())}. Give both a column called id, spelt alike."
            )
        if len(repeats):
            raise InputError(
                f"{table.place(repeats[0])}: the id {table.id[repeats[0]]!r} belongs to an earlier "
                f"observation too, so {option} cannot tell them apart. Give each observation an id of "
                "its own."
            )
    if listed < used:
        warn(
            f"{used - listed} of {used} observations are not listed in the files of {option}, so the members "
            "are interpolated to them. Check the ids if that is not meant."
        )


def _numbers(names: Sequence[str]) -> list[int]:
    """Return the numbers that tell the names apart, if any do."""
    found = [[int(digits) for digits in re.findall("[0-9]{1,18}", name)] for name in names]
    return next((list(column) for column in zip(*found, strict=False) if len(set(column)) == len(names)), [])


def _pair(names: Sequence[str], labels: Sequence[str], place: str) -> list[int]:
    """Return each member's place among the names: by the numbers that they carry, or else in order."""
    own, theirs = _numbers(names), _numbers(labels)
    if len(shifts := {a - b for a, b in zip(sorted(own), sorted(theirs), strict=False)}) == 1:
        shift = shifts.pop()  # one may count from 0, and the other from 1
        return [own.index(number + shift) for number in theirs]
    lacking = [label for label, number in zip(labels, theirs, strict=False) if number not in own]
    if 0 < 2 * len(lacking) < len(labels):
        stray = next(name for name, number in zip(names, own, strict=True) if number not in theirs)
        raise InputError(
            f"{place} has predictions for {stray}, which is no member, and none for {lacking[0]}. Number the "
            "predictions as the members are."
        )
    return list(range(len(labels)))


def _layout(lines: Sequence[str], path: Path) -> TableLayout:
    """Find the header. A title or a comment may hold the word id too."""
    found = []
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        separator = max((mark for mark in SEPARATORS if mark in line), key=line.count, default=None)
        names = split_line(line.rstrip(f"{separator or ''} "), separator) if "id" in line.lower() else []
        if (lower := [name.lower() for name in names]).count("id") == 1:
            headings = tuple(map(roles.Heading.of, names))
            layout = TableLayout(separator, headings, {"id": [lower.index("id")]}, number, number)
            found.append(((is_comment(line), separator is None), layout))
    if not found:
        raise InputError(f"{path} has no header with one column called id, to match predictions by. Add it.")
    return min(found, key=lambda pair: pair[0])[1]


def _opened(path: Path, members: Sequence[str], ranks: FileTeam) -> Opened:
    """Return a file's reader of numbers, and a function that yields this rank's ids and values.

    `members` is empty for a file of one member.
    """
    if netcdf.is_netcdf(path):
        return NumberReader(None, ".", ()), partial(_netcdf_blocks, path, members, ranks)
    layout = _layout(first_lines(path), path)
    columns, part = _value_columns(layout, path, members), own_rows(path, layout, ranks)
    reader = NumberReader(layout.separator, None, ())

    def blocks() -> Iterator[tuple[list[str], Array]]:
        for block in cell_blocks(part, layout):
            cells = list(
                itertools.chain.from_iterable(zip(*(block.columns[n] for n in columns), strict=True))
            )
            try:
                values = reader.read("value", cells)
            except BadCell as bad:
                raise InputError(
                    f"{path}, line {block.lines[bad.index // len(columns)]}: "
                    f"{cells[bad.index].strip()[:40]!r} is not a plain number. Write it with a decimal "
                    "point, or leave it empty."
                ) from None
            ids = block.columns[layout.columns["id"][0]]
            yield [unquote_text(name.strip()) for name in ids], values.reshape(-1, len(columns))

    return reader, blocks


def _value_columns(layout: TableLayout, path: Path, members: Sequence[str]) -> list[int]:
    header = [heading.text.lower() for heading in layout.headings]
    others = [column for column, name in enumerate(header) if name != "id"]
    if not members:
        named = [header.index(name) for name in _VALUE_NAMES if name in header]
        if not named and len(others) != 1:
            raise InputError(
                f"{path} has no column called predicted or value. Give the predictions one of those names."
            )
        return (named or others)[:1]
    numbered = [column for column in others if re.search("[0-9]", header[column])]
    described = [n for found in roles.candidates(layout.headings, (), Source(())).values() for n in found]
    others = numbered or [column for column in others if column not in described]
    if len(others) != len(members):
        raise InputError(
            f"{path} has {len(others)} columns of predictions for {len(members)} members. "
            "Give id and a column for each member, or a file for each member."
        )
    order = _pair([header[column] for column in others], members, str(path))
    return [others[place] for place in order]


def _netcdf_blocks(path: Path, members: Sequence[str], ranks: FileTeam) -> Iterator[tuple[list[str], Array]]:
    with netcdf.open_dataset(path) as dataset:
        if "id" not in dataset.variables or not dataset["id"].ndim:
            raise InputError(
                f"{path} has no variable id along the observations, to match predictions by. Add it."
            )
        dim = dataset["id"].dimensions[0]
        ids, size = dataset["id"], len(dataset.dimensions[dim])
        is_chars = ids.dtype == np.dtype("S1") and ids.ndim > 1
        shape = [len(members)] if members else []
        fitting = [
            variable
            for name, variable in dataset.variables.items()
            if name not in ("id", dim) and netcdf.is_numeric(variable) and dim in variable.dimensions
            if [n for d, n in netcdf.lengths_of(variable).items() if d != dim and n > 1] == shape
        ]
        fitting = [v for name in _VALUE_NAMES for v in fitting if v.name.lower() == name][:1] or fitting
        if len(fitting) != 1 or math.prod(ids.shape[1 : ids.ndim - is_chars]) != 1:
            along = f"{dim} and the {len(members)} members" if members else dim
            raise InputError(
                f"{path} needs one id for each {dim}, and a variable called predicted along {along}. Add "
                "them."
            )
        variable = fitting[0]
        netcdf.check_size(variable)
        netcdf.check_size(ids)
        own, axis = Blocks.even(size, ranks.size).items(ranks.rank), variable.dimensions.index(dim)
        for piece in pieces(len(own), _ROUND // (len(members) or 1)):
            rows = slice(own[piece].start, own[piece].stop)
            raw = netcdf.read_raw(ids, rows).reshape(len(own[piece]), -1)
            if netcdf.is_numeric(ids):
                names = [str(item).removesuffix(".0") for item in raw.ravel().tolist()]
            else:
                names = netcdf.texts_of(raw)
            values = netcdf.read_values(variable, (*[slice(None)] * axis, rows))
            yield names, np.moveaxis(values, axis, 0).reshape(len(names), -1)
