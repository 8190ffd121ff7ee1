"""Sets of state rows as runs, whose size follows the length of the coast and not that of the state."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from parsmenkf.kernels.arrays import Indices, Mask, Rows, count


@dataclass(frozen=True, eq=False)
class Runs:
    edges: Indices  # strictly rising: each run's first row, and then the row after its last

    @classmethod
    def of(cls, rows: Rows, chosen: Mask | None = None) -> "Runs":
        """Return rising rows, or those of them that are chosen."""
        if not isinstance(rows, slice):
            kept = rows if chosen is None else rows[chosen]
            return cls.union([np.stack([kept, kept + 1], axis=1)])
        if chosen is None:
            return cls(np.array([rows.start, rows.stop] if rows.stop > rows.start else [], np.intp))
        return cls(rows.start + np.flatnonzero(np.diff(chosen, prepend=False, append=False)))

    @classmethod
    def union(cls, edges: Iterable[Indices]) -> "Runs":
        """Take pairs of starts and stops, in any order and with any overlap."""
        starts, stops = np.sort(
            np.concatenate([np.zeros(0, np.intp), *map(np.ravel, edges)]).reshape(-1, 2).T
        )
        apart = starts[1:] > stops[:-1]
        keep = np.stack([np.append(True, apart), np.append(apart, True)], axis=1)[: len(starts)]
        pairs = np.stack([starts, stops], axis=1)[keep].reshape(-1, 2)
        return cls(pairs[pairs[:, 1] > pairs[:, 0]].ravel())

    def __len__(self) -> int:
        return int(self._before[-1])

    def __or__(self, other: "Runs") -> "Runs":
        return Runs.union([self.edges, other.edges])

    def __sub__(self, other: "Runs") -> "Runs":
        edges = np.union1d(self.edges, other.edges)
        return Runs(edges[np.diff(self[edges] & ~other[edges], prepend=False)])

    def __getitem__(self, rows: Rows) -> Mask:
        """Tell which of some rows are in the set."""
        if not isinstance(rows, slice):
            return (self.edges.searchsorted(rows, "right") & 1).astype(bool)
        first, last = self.edges.searchsorted([rows.start, rows.stop], "right")
        sizes = np.diff(self.edges[first:last], prepend=rows.start, append=rows.stop)
        return np.repeat(np.arange(first, last + 1) % 2 == 1, sizes)

    def find(self, rows: Rows) -> tuple[Mask | None, Rows]:
        """Tell which of some rows are in the set (None for all), and return their places in it."""
        if isinstance(rows, slice):
            span = slice(*self.below(np.array([rows.start, rows.stop])).tolist())
            return None if count(span) == count(rows) else _mask(self, rows.start, rows.stop), span
        passed = self.edges.searchsorted(rows, "right")
        chosen, places = (passed & 1).astype(bool), rows - self._skipped.take(passed >> 1)
        return (None, places) if chosen.all() else (chosen, places[chosen])

    def below(self, rows: Indices) -> Indices:
        """Count the set's rows below each of these. For a row of the set, that is its place in it."""
        passed = self.edges.searchsorted(rows, "right")
        return self._before[passed // 2] + (passed & 1) * (rows - self._starts[passed // 2])

    def count(self, rows: Rows) -> int:
        if not isinstance(rows, slice):
            return int(np.count_nonzero(self[rows]))
        return int(np.diff(self.below(np.array([rows.start, rows.stop])))[0])

    def rows(self, places: Indices) -> Indices:
        """Undo `below`."""
        run = self._before.searchsorted(places, "right") - 1
        return self._starts[run] + places - self._before[run]

    def within(self, rows: slice) -> "Runs":
        """Return the part that lies in some rows, counted from their start."""
        first, last = self.edges.searchsorted([rows.start, rows.stop], "right")
        near = self.edges[first - first % 2 : last + last % 2]
        return Runs.union([np.clip(near, rows.start, rows.stop) - rows.start])

    @cached_property
    def _starts(self) -> Indices:
        return np.append(self.edges[::2], 0)

    @cached_property
    def _before(self) -> Indices:
        return np.append(0, np.cumsum(self.edges[1::2] - self.edges[::2]))

    @cached_property
    def _skipped(self) -> Indices:
        return self._starts - self._before


@lru_cache(8)
def _mask(runs: Runs, start: int, stop: int) -> Mask:
    """The members' files ask for the same few boxes in turn."""
    mask = runs[slice(start, stop)]
    mask.flags.writeable = False
    return mask
