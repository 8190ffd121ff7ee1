"""A rank's members: each field in its files' precision, and without the cells that are missing."""

from collections.abc import Callable, Collection, Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array, Rows, count
from parsmenkf.state.expressions import Points, Values
from parsmenkf.state.fields import StateLayout
from parsmenkf.state.runs import Runs

Allocate = Callable[[int, int, Any], Any]  # rows, members and type to zeros: an array, or a scratch file


def kept_rows(layout: StateLayout, missing: Runs, single: Collection[str]) -> Mapping[Any, Runs]:
    """Return the rows to keep in each precision. `single` names the fields that float32 holds exactly."""
    narrow = Runs.union(Runs.of(layout.rows(f)).edges for f in layout.fields if f.name in single)
    return {np.float32: narrow - missing, np.float64: Runs.of(slice(0, layout.size)) - narrow - missing}


class MemberStore:
    """A (state rows, own members) matrix that gives and takes float64. A missing row reads as zeros."""

    def __init__(
        self, layout: StateLayout, missing: Runs, kept: Mapping[Any, Runs], members: int, allocate: Allocate
    ) -> None:
        self.layout, self.shape = layout, (layout.size, members)
        self.missing = missing  # it may grow, by rows that are then set to zero
        self._parts = [(runs, allocate(len(runs), members, kind)) for kind, runs in kept.items() if len(runs)]
        self.on_disk = any(not isinstance(values, np.ndarray) for _, values in self._parts)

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
        """Naming the members tells a scratch file that they are taken a few at a time."""
        block = np.zeros((count(rows), self.shape[1] if members is None else count(members)), order="F")
        for values, chosen, places in self._find(rows) if block.size else ():
            found = values[places] if members is None else values.T[members, places].T
            if chosen is None:
                return np.asarray(found, np.float64)
            block[chosen] = found
        return block

    @np.errstate(over="ignore")  # writing the files refuses what float32 cannot hold
    def set(self, rows: Rows, block: Array, members: slice | None = None) -> None:
        for values, chosen, places in self._find(rows) if block.size else ():
            given = block if chosen is None else block[chosen]
            if members is None:
                values[places] = given
            else:
                values.T[members, places] = given.T

    def read(self, name: str, points: Points) -> Values:
        """Return a field at some points, for formulas."""
        rows = self.layout.rows_at(name, points)
        numbers = self[rows.ravel()].reshape(*rows.shape, self.shape[1])
        return Values(numbers, self.missing[rows][..., None])

    def _find(self, rows: Rows) -> Iterator[tuple[Any, Any, Rows]]:
        """Yield each part, which of the rows it holds (None for all), and their places in it."""
        for runs, values in self._parts:
            if isinstance(rows, slice):
                span = slice(*runs.below(np.array([rows.start, rows.stop])).tolist())
                if count(span):
                    yield values, None if count(span) == count(rows) else runs[rows], span
            elif len(runs) == self.layout.size:
                yield values, None, rows
            elif (chosen := runs[rows]).any():
                yield values, None if chosen.all() else chosen, runs.below(rows[chosen])
