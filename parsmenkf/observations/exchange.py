"""Rows between ranks: dealing them in order, and finding equal ones with no rank seeing them all."""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Indices
from parsmenkf.observations.set import Columns, Labels, Mask, ObservationSet, join_column, select_column
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team

_NOTHING = np.empty(0, np.uint8)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Route:
    """Takes row i to the rank `targets[i]`, and brings an answer back. Both steps are collective."""

    def __init__(self, team: Team, targets: NDArray[Any]) -> None:
        self._team, self._order = team, np.argsort(targets, kind="stable")
        self._sent = Blocks(np.bincount(targets, minlength=team.size))
        self._received = self._sent

    @classmethod
    def by_key(cls, team: Team, columns: Columns) -> "Route":
        """Bring equal rows to one rank."""
        if team.size == 1:
            return cls(team, np.zeros(_length(columns), np.int8))
        return cls(team, (_hashes(columns) % np.uint64(team.size)).astype(np.intp))

    def send(self, columns: Columns) -> Columns:
        """Return the rows that arrive, in rank order. `columns` is emptied, so that memory is freed early."""
        team, rows = self._team, [self._order[block] for block in self._sent.slices]
        if team.size == 1:
            return columns
        sends = [
            _packed(team.rank, columns, own) if len(own) and rank != team.rank else _NOTHING
            for rank, own in enumerate(rows)
        ]
        parts = dict(_unpacked(team.deliver(sends), columns))
        del sends
        counts = {rank: _length(part) for rank, part in parts.items()} | {team.rank: len(rows[team.rank])}
        self._received = Blocks(counts.get(rank, 0) for rank in range(team.size))
        arrived = {}
        for name in list(columns):
            parts[team.rank] = {name: select_column(columns.pop(name), rows[team.rank])}
            arrived[name] = join_column([parts[rank].pop(name) for rank in sorted(parts)])
        return arrived

    def answer(self, answers: NDArray[Any]) -> NDArray[Any]:
        """Take an answer for each row that came, of one type on all ranks. Return those of the rows sent."""
        if self._team.size == 1:
            return answers
        returned = self._team.deliver([answers[block] for block in self._received.slices])
        result = np.empty_like(returned)
        result[self._order] = returned
        return result


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _packed(rank: int, columns: Columns, rows: Indices) -> NDArray[np.uint8]:
    """Make one message: its sender, rows and length of text, the texts as JSON, and each column's numbers."""
    chosen = [select_column(column, rows) for column in columns.values()]
    texts = json.dumps([column.names if isinstance(column, Labels) else None for column in chosen]).encode()
    arrays: list[Any] = [np.array([rank, len(rows), len(texts)], np.int64), np.frombuffer(texts, np.uint8)]
    arrays += [column.codes if isinstance(column, Labels) else column for column in chosen]
    return np.concatenate([array.ravel().view(np.uint8) for array in arrays])


def _unpacked(messages: NDArray[np.uint8], like: Columns) -> Iterator[tuple[int, Columns]]:
    def take(dtype: Any, *shape: int) -> NDArray[Any]:
        nonlocal messages
        taken, messages = np.split(messages, [np.dtype(dtype).itemsize * int(np.prod(shape))])
        return taken.view(dtype).reshape(shape)

    while len(messages):
        rank, size, length = take(np.int64, 3).tolist()
        texts = json.loads(take(np.uint8, length).tobytes())
        columns: Columns = {}
        for (name, own), names in zip(like.items(), texts, strict=True):
            if names is None:
                columns[name] = take(own.dtype, size, *own.shape[1:])
            else:
                columns[name] = Labels(take(np.int32, size), tuple(names))
        yield rank, columns


def _hashes(columns: Columns) -> NDArray[np.uint64]:
    """Python's own hash of a text differs from process to process."""
    hashes = np.zeros(_length(columns), np.uint64)
    for column in columns.values():
        if isinstance(column, Labels):
            sums = (zlib.crc32(name.encode(errors="replace")) for name in column.names)
            hashes ^= np.fromiter(sums, np.uint64, len(column.names))[column.codes]
        else:  # one bit pattern for all NaNs, and one for both zeros
            hashes ^= np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64)
        hashes *= _MIXER
        hashes ^= hashes >> np.uint64(32)
    return hashes


def deal_in_order(team: Team, columns: Columns, numbers: Indices) -> Columns:
    """Return this rank's even block of the rows, which `numbers` count from 0 over all ranks. Collective."""
    if team.size == 1:
        return columns
    blocks = Blocks.even(sum(team.allgather(len(numbers))), team.size)
    columns[""] = numbers
    arrived = Route(team, np.searchsorted(blocks.starts[1:], numbers, "right")).send(columns)
    order = np.argsort(arrived.pop(""), kind="stable")
    return {name: select_column(arrived.pop(name), order) for name in list(arrived)}


def _own_repeats(columns: Columns, rows: Indices) -> Indices:
    group = np.zeros(len(rows), np.int64)
    for column in columns.values():
        # Split the groups of equal rows by one more column, and forget the rows left alone.
        values = (column.codes if isinstance(column, Labels) else column)[rows]
        distinct, index = np.unique(values, return_inverse=True)
        if len(distinct) > 1:
            _, group, sizes = np.unique(
                group * len(distinct) + index, return_inverse=True, return_counts=True
            )
            rows, group = rows[sizes[group] > 1], group[sizes[group] > 1]
    return np.delete(rows, np.unique(group, return_index=True)[1])


def _is_shared(hashes: NDArray[np.uint64]) -> Mask:
    ordered = np.sort(hashes)
    return np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])


def find_repeats(team: Team, columns: Columns, among: Mask) -> Mask:
    """Mark each row of `among` that equals an earlier one, of any rank, in every column. Collective."""
    hashes, rows = _hashes(columns), np.flatnonzero(among)
    repeats = np.zeros(len(among), bool)
    repeats[_own_repeats(columns, rows[_is_shared(hashes[rows])])] = True
    if team.size > 1:
        # Only the hashes travel at first. The few rows whose hash another has follow, to be compared.
        rows = rows[~repeats[rows]]
        route = Route.by_key(team, {"hash": hashes[rows]})
        rows = rows[route.answer(_is_shared(route.send({"hash": hashes[rows]})["hash"]))]
        route = Route.by_key(team, {"hash": hashes[rows]})
        arrived = route.send({name: select_column(column, rows) for name, column in columns.items()})
        found = np.zeros(_length(arrived), bool)
        found[_own_repeats(arrived, np.arange(len(found)))] = True
        repeats[rows] = route.answer(found)
    return repeats


def _totals(team: Team, ids: Labels, masks: Mapping[str, Mask]) -> Columns:
    """Return for each row how many rows of each mask, on all ranks, have its id."""
    size = len(ids.names)
    names: Columns = {"": Labels(np.arange(size, dtype=np.int32), ids.names)}
    route = Route.by_key(team, names)
    arrived = route.send(
        names | {k: np.bincount(ids.codes[mask], minlength=size) for k, mask in masks.items()}
    )
    codes = arrived.pop("").codes
    return {
        k: route.answer(np.bincount(codes, own).astype(np.int64)[codes])[ids.codes]
        for k, own in arrived.items()
    }


def with_own_ids(table: ObservationSet) -> ObservationSet:
    """Return the table with an id of its own in every row. Collective.

    An id stays if no other row has it, or if the others are all rejected. Any other row's id, or "obs",
    gains the row's number over all ranks, behind more underscores than end any id that stays.
    """
    team, ids, used = table.team, table.id, table.used
    totals = _totals(team, ids, {"all": np.ones(len(table), bool), "used": used})
    kept = ((totals["all"] == 1) | (used & (totals["used"] == 1))) & ~ids.equals("")
    ends = re.findall(r"_+(?=\d+$)", "\n".join(ids.select(kept).compact().names), re.MULTILINE)
    mark = "_" * (1 + max(team.allgather(max(map(len, ends), default=0))))
    rows = zip(ids.tolist(), kept.tolist(), table.blocks().items(team.rank), strict=True)
    names = (name if keep else f"{name or 'obs'}{mark}{number + 1}" for name, keep, number in rows)
    return replace(table, id=Labels(np.arange(len(table), dtype=np.int32), tuple(names)))
