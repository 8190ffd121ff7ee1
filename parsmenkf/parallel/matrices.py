"""A matrix with one column a member, distributed over the ranks, and its slabs.

A slab is some rows with all members. Slabs move in rounds: a round names the rows that each rank gets.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from parsmenkf.kernels.arrays import Array, Readable, Rows, Store, count, pieces
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team

Round = Sequence[Rows]  # one entry a rank
Cut = Callable[[int], int]  # moves a cut between rows up to the next place where one is allowed

SLAB_VALUES = 2**18
MESSAGE_VALUES = 2**12  # slabs grow with the ranks where their messages would be shorter than this
_SHORTEST_MESSAGE = 2**8
NO_ROWS = slice(0, 0)

# glibc keeps freed memory up to twice the largest block that it has seen freed. Without this one it returns
# each round's slabs to the system, and their page faults then cost as much as their arithmetic.
np.empty(4 * SLAB_VALUES)


def batch_rows(team: Team, width: int) -> int:
    """Return how many rows of observations a rank works on, or deals to the others, at a time."""
    return max(max(SLAB_VALUES // 2, MESSAGE_VALUES * team.size) // width, 1)


class DistributedEnsemble(ABC):
    """Row numbers count along `local`, so they are a rank's own where the rows are split."""

    def __init__(self, team: Team, local: Readable, n_rows: int, n_members: int) -> None:
        self.team, self.local, self.n_rows, self.n_members = team, local, n_rows, n_members
        self.first_row = 0  # the global number of local's first row
        self.own_members = range(n_members)  # the members in local's columns

    @property
    def store(self) -> Store:
        """`local`, for a matrix that can be written."""
        return cast(Store, self.local)

    def even_slab_rows(self, values: int) -> int:
        """As slab_rows, but lowered so that all ranks get a share of every round."""
        share = max(-(-self.n_rows // self._takers()), 1)
        rounds = -(-share // self.slab_rows(values))
        return -(-share // rounds)

    def _takers(self) -> int:
        return self.team.size

    @abstractmethod
    def like(self, local: Readable) -> "DistributedEnsemble":
        """Distribute another matrix of the same members the same way. Collective."""

    @abstractmethod
    def slab_rows(self, values: int) -> int:
        """Return the rows in a slab, such that a rank handles about `values` numbers a round."""

    @abstractmethod
    def rounds(self, rows: int, cut: Cut | None = None) -> list[list[slice]]:
        """Return rounds that give every row to one rank, in slabs of about `rows`."""

    @abstractmethod
    def fetch(self, round_: Round) -> Array:
        """Return this rank's slab, which may be a view of the matrix. Collective."""

    @abstractmethod
    def put(self, round_: Round, slab: Array) -> None:
        """Write this rank's slab into the matrix. Collective."""

    @abstractmethod
    def by_member(self) -> "ByMember":
        """Return the matrix split by members. Collective."""

    @abstractmethod
    def sum_over_members(self, partial: Array) -> Array:
        """Complete, in place, sums that were taken over this rank's members. Collective."""

    @abstractmethod
    def sum_over_rows(self, partial: Array) -> Array:
        """Complete, in place, sums that were taken over local's rows. Collective."""


class ByMember(DistributedEnsemble):
    """Each rank holds all rows of a block of members."""

    def __init__(self, team: Team, local: Readable, members: Blocks) -> None:
        super().__init__(team, local, local.shape[0], members.total)
        self.members = members
        self.own_members = members.items(team.rank)

    def like(self, local: Readable) -> "ByMember":
        return ByMember(self.team, local, self.members)

    def _takers(self) -> int:
        """Some ranks get no slab of a matrix so small that its messages would be all latency."""
        return min(max(self.n_rows * max(self.members.counts) // _SHORTEST_MESSAGE, 8), self.team.size)

    def slab_rows(self, values: int) -> int:
        message = max(values // self.team.size, MESSAGE_VALUES * (self.team.size > 1))
        return max(message // max(self.members.counts), 1)

    def rounds(self, rows: int, cut: Cut | None = None) -> list[list[slice]]:
        slabs = _slabs(self.n_rows, rows, cut)
        slabs += [NO_ROWS] * (-len(slabs) % self.team.size)
        return [slabs[ranks] for ranks in pieces(len(slabs), self.team.size)]

    def fetch(self, round_: Round) -> Array:
        rank = self.team.rank
        sends = [np.asarray(self.local[rows], np.float64) for rows in round_]
        parts = [np.empty((count(round_[rank]), width)) for width in self.members.counts]
        self.team.exchange(sends, parts)
        parts[rank] = sends[rank]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def put(self, round_: Round, slab: Array) -> None:
        sends = [slab[:, members] for members in self.members.slices]
        places = [self._view(rows) for rows in round_]
        parts = [
            np.empty((count(rows), len(self.own_members))) if place is None else place
            for rows, place in zip(round_, places, strict=True)
        ]
        self.team.exchange(sends, parts)
        parts[self.team.rank] = sends[self.team.rank]
        for rows, part, place in zip(round_, parts, places, strict=True):
            if part.size and part is not place:
                self.store[rows] = part

    def _view(self, rows: Rows) -> Array | None:
        """Return the rows themselves, if a message can land in them."""
        local = self.local
        direct = isinstance(local, np.ndarray) and local.dtype == np.float64 and local.flags.carray
        return local[rows] if direct and isinstance(rows, slice) else None

    def by_member(self) -> "ByMember":
        return self

    def by_row(self, rows: Blocks, out: Array | None = None) -> "ByRow":
        """Return the matrix split by rows. Collective."""
        if self.team.size == 1 and out is None:
            return ByRow(self.team, self.local, rows)
        local = np.empty((rows.counts[self.team.rank], self.n_members)) if out is None else out
        for part in pieces(max(rows.counts), self.slab_rows(SLAB_VALUES)):
            ends = [
                (min(b.start + part.start, b.stop), min(b.start + part.stop, b.stop)) for b in rows.slices
            ]
            local[part] = self.fetch([slice(*pair) for pair in ends])
        return ByRow(self.team, local, rows)

    def sum_over_members(self, partial: Array) -> Array:
        return self.team.reduce(partial)

    def sum_over_rows(self, partial: Array) -> Array:
        return partial


class ByRow(DistributedEnsemble):
    """Each rank holds a block of rows with all members, as a model that is split by domain does."""

    def __init__(self, team: Team, local: Readable, rows: Blocks) -> None:
        super().__init__(team, local, rows.total, local.shape[1])
        self.rows = rows
        self.first_row = rows.starts[team.rank]

    def like(self, local: Readable) -> "ByRow":
        return ByRow(self.team, local, self.team.blocks(local.shape[0]))

    def slab_rows(self, values: int) -> int:
        return max(values // self.n_members, 1)

    def rounds(self, rows: int, cut: Cut | None = None) -> list[list[slice]]:
        slabs = _slabs(self.local.shape[0], rows, cut)
        slabs += [NO_ROWS] * (len(pieces(max(self.rows.counts), rows)) - len(slabs))
        return [[slab] * self.team.size for slab in slabs]  # only a rank's own entry is ever read

    def fetch(self, round_: Round) -> Array:
        return np.asarray(self.local[round_[self.team.rank]], np.float64)

    def put(self, round_: Round, slab: Array) -> None:
        self.store[round_[self.team.rank]] = slab

    def by_member(self) -> ByMember:
        members = Blocks.even(self.n_members, self.team.size)
        if self.team.size == 1:
            return ByMember(self.team, self.local, members)
        result = ByMember(self.team, np.empty((self.n_rows, members.counts[self.team.rank])), members)
        result.put(self.rows.slices, self.fetch([slice(0, rows) for rows in self.rows.counts]))
        return result

    def sum_over_members(self, partial: Array) -> Array:
        return partial

    def sum_over_rows(self, partial: Array) -> Array:
        return self.team.reduce(partial)


def _slabs(n_rows: int, rows: int, cut: Cut | None) -> list[slice]:
    slabs = pieces(n_rows, rows)
    return slabs if cut is None else [slice(cut(slab.start), cut(slab.stop)) for slab in slabs]
