"""What local inflation carries from one analysis to the next, for each row of the state."""

from collections.abc import Mapping

import numpy as np

from parsmenkf.filters.update import Step
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByRow, DistributedEnsemble

KEYS = ("factor", "variance")  # the variance of the factor's square. It is 0 until there is an estimate.


class LocalInflation:
    """The ranks hold even blocks of the rows, or their own where the state is split by rows."""

    def __init__(self, state: DistributedEnsemble, table: Array | None = None) -> None:
        """`table` is (own rows, 2), and may begin as zeros."""
        self._team, self._split = state.team, isinstance(state, ByRow)
        self.holders = state.rows if isinstance(state, ByRow) else Blocks.even(state.n_rows, state.team.size)
        self.own = self.holders[state.team.rank]
        self.table = np.zeros((self.holders.counts[state.team.rank], 2)) if table is None else table
        self._sums = np.zeros(2)  # of the factors that were applied, and their number

    @classmethod
    def of_vectors(cls, state: DistributedEnsemble, vectors: Mapping[str, Array] | None) -> "LocalInflation":
        """Take a vector for each key, as long as the caller's own columns."""
        found = cls(state)
        for column, key in enumerate(KEYS if vectors else ()):
            found.table[:, column] = (vectors or {})[key][slice(None) if found._split else found.own]
        return found

    def vectors(self) -> dict[str, Array]:
        """Undo `of_vectors`. Collective."""
        table = self.table if self._split else self._team.join(self.table, self.holders)
        return dict(zip(KEYS, np.maximum(table, [1, 0]).T.copy(), strict=True))

    def mean(self) -> float:
        """Return the mean factor of the rows that the observations reached. Collective."""
        total, number = self._team.reduce(self._sums.copy())
        return float(total / number) if number else 1.0

    def apply(self, step: Step, slab: Array) -> tuple[Array, Array]:
        """Return a slab's analysis, and the factor that each row got. Collective.

        The filter takes each row's two numbers as further columns, and renews them.
        """
        team, rows = self._team, step.round_[self._team.rank]
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        if self._split or team.size == 1:
            result, self.table[rows], factors = self._renew(step, slab, self.table[rows])
            return result, factors
        order, carried = np.argsort(rows), np.empty((len(rows), 2))
        sent = Blocks(np.diff(rows[order].searchsorted(self.holders.starts)))
        asked = team.announce(sent.counts)
        places = team.deliver([rows[order[part]] for part in sent.slices], asked) - self.own.start
        held = self.table[places]
        carried[order] = team.deliver([held[part] for part in asked.slices], sent)
        result, carried, factors = self._renew(step, slab, carried)
        self.table[places] = team.deliver([carried[order[part]] for part in sent.slices], asked)
        return result, factors

    def _renew(self, step: Step, slab: Array, carried: Array) -> tuple[Array, Array, Array]:
        if not len(slab):
            return slab, carried, np.ones(0)
        wide, found = step.apply(np.hstack([slab, carried]))
        reached: Mask = np.zeros(len(slab), bool) if found is None else found  # None: they have no position
        counted = reached & slab.any(axis=1)  # a missing cell reads as zeros
        self._sums += wide[counted, -2].sum(), counted.sum()
        return wide[:, :-2], wide[:, -2:], np.where(reached, wide[:, -2], 1.0)
