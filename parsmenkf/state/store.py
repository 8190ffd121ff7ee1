"""A rank's members: each field in its files' precision, and without the cells that are missing."""

from collections.abc import Callable, Collection, Iterator, Mapping
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array, Mask, Rows, count
from parsmenkf.state.expressions import Points, Values
from parsmenkf.state.fields import StateLayout
from parsmenkf.state.runs import Runs
from parsmenkf.state.tiles import TiledArray, whole_rows

Allocate = Callable[[int, int, Any], Any]  # rows, members and type to zeros: an array, or a scratch file


def kept_rows(layout: StateLayout, missing: Runs, single: Collection[str]) -> Mapping[Any, Runs]:
    """Return the rows to keep in each precision. `single` names the fields that float32 holds exactly."""
    narrow = Runs.union(Runs.of(layout.rows(f)).edges for f in layout.fields if f.name in single)
    return {np.float32: narrow - missing, np.float64: Runs.of(slice(0, layout.size)) - narrow - missing}


def kept_bytes(layout: StateLayout, missing: Runs, single: Collection[str]) -> int:
    """Return the bytes that those rows take for one member."""
    return sum(
        len(runs) * np.dtype(kind).itemsize for kind, runs in kept_rows(layout, missing, single).items()
    )


class MemberStore:
    """A (state rows, own members) matrix that gives and takes float64. A missing row reads as zeros."""

    def __init__(
        self, layout: StateLayout, missing: Runs, kept: Mapping[Any, Runs], members: int, allocate: Allocate
    ) -> None:
        self.layout, self.shape = layout, (layout.size, members)
        self.missing = missing  # it may grow, by rows that are then set to zero
        made = [(runs, allocate(len(runs), members, kind)) for kind, runs in kept.items() if len(runs)]
        self.on_disk = any(not isinstance(values, np.ndarray) for _, values in made)
        self._parts = [(runs, TiledArray(own) if isinstance(own, np.ndarray) else own) for runs, own in made]

    def head(self, n_rows: int) -> "MemberStore":
        """Return the first rows, as a view."""
        view = copy(self)
        view.shape = (n_rows, self.shape[1])
        return view

    def __getitem__(self, rows: Rows) -> Array:
        return self.get(rows)

    def __setitem__(self, rows: Rows, block: Array) -> None:
        self.set(rows, block)

    def get(self, rows: Rows, members: slice | None = None) -> Array:
        """Naming the members tells the store that they are taken a few at a time."""
        if members is not None:
            block = np.zeros((count(members), count(rows)))
            for values, chosen, places in self._find(rows) if block.size else ():
                block[:, slice(None) if chosen is None else chosen] = _of_members(values, members, places)
            return block.T
        blocks = []
        for values, chosen, places in self._find(rows) if self.shape[1] else ():
            blocks.append(found := values[places])
            if chosen is not None:
                blocks[-1] = np.zeros((len(chosen), self.shape[1]), found.dtype)
                whole_rows(blocks[-1])[chosen] = whole_rows(found)
        return (
            np.asarray(reduce(np.add, blocks), np.float64)
            if blocks
            else np.zeros((count(rows), self.shape[1]))
        )

    @np.errstate(over="ignore")  # writing the files refuses what float32 cannot hold
    def set(self, rows: Rows, block: NDArray[Any], members: slice | None = None) -> None:
        for values, chosen, places in self._find(rows) if block.size else ():
            given = np.ascontiguousarray(block if members is None else block.T, values.dtype)
            if members is not None:
                values.move_members(
                    given if chosen is None else columns_of(given, chosen), members, places, True
                )
            elif chosen is None:
                values[places] = given
            else:
                values[places] = whole_rows(given)[chosen].view(values.dtype).reshape(-1, self.shape[1])

    def occupied(self, rows: slice) -> Rows:
        """Return the rows, or those that are not missing if it pays to list them."""
        if 3 * self.missing.count(rows) <= count(rows):
            return rows
        return rows.start + np.flatnonzero(~self.missing[rows])

    def held(self, rows: Rows) -> Mask:
        """Tell which of a field's rows have room here."""
        for _, chosen, _ in self._find(rows):
            return np.ones(count(rows), bool) if chosen is None else chosen
        return np.zeros(count(rows), bool)

    def get_held(self, rows: Rows, members: slice) -> NDArray[Any]:
        """Return (members, held rows) of one field, in the precision in which they are kept."""
        for values, _, places in self._find(rows):
            return _of_members(values, members, places)
        return np.zeros((count(members), 0))

    def set_held(self, rows: Rows, members: slice, block: NDArray[Any]) -> None:
        """Undo `get_held`."""
        for values, _, places in self._find(rows):
            values.move_members(np.ascontiguousarray(block, values.dtype), members, places, True)

    def read(self, name: str, points: Points) -> Values:
        """Return a field at some points, for formulas."""
        rows = self.layout.rows_at(name, points)
        numbers = self[rows.ravel()].reshape(*rows.shape, self.shape[1])
        return Values(numbers, self.missing[rows][..., None])

    def _find(self, rows: Rows) -> Iterator[tuple[Any, Mask | None, Rows]]:
        """Yield each part that has any of the rows, which it has (None for all), and their places in it."""
        for runs, values in self._parts:
            chosen, places = (None, rows) if len(runs) == self.layout.size else runs.find(rows)
            if count(places):
                yield values, chosen, places


def columns_of(block: NDArray[Any], chosen: Mask) -> NDArray[Any]:
    """As block[:, chosen], but contiguous. A flat mask is copied in runs, which is much faster."""
    return block.reshape(-1)[chosen if len(block) == 1 else np.tile(chosen, len(block))].reshape(
        len(block), -1
    )


def _of_members(values: Any, members: slice, places: Rows) -> NDArray[Any]:
    block = np.empty((count(members), count(places)), values.dtype)
    values.move_members(block, members, places, False)
    return block
