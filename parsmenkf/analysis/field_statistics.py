"""Each cell's mean and spread, worked out on the slabs. The ranks keep even blocks of those not missing."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.anomalies import mean_and_spread
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Rows, count, pieces
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, Round
from parsmenkf.state.fields import Field
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import Allocate, MemberStore, columns_of
from parsmenkf.state.tiles import whole_rows

PRIOR, POSTERIOR = slice(0, 2), slice(2, 4)  # the columns of the mean and the spread
_WORTH_COMPILING = 2**22  # values


def compiled_moments(slab: Array) -> Array:
    from parsmenkf.kernels import row_moments

    return row_moments.mean_and_spread(slab)


class FieldStatistics:
    """All is collective. `fields` are the first of the state's."""

    def __init__(
        self,
        state: ByMember,
        fields: Sequence[Field],
        allocate: Allocate,
        dfs: bool = False,
        compiled: bool = False,
    ) -> None:
        """With `dfs`, the degrees of freedom for signal follow the moments. `compiled` allows numba."""
        large = state.n_rows * state.n_members > _WORTH_COMPILING
        self._measure = compiled_moments if compiled and large else mean_and_spread
        assert isinstance(state.local, MemberStore)
        self._state, self._team, self._fields = state, state.team, fields
        self._layout, self._missing = state.local.layout, state.local.missing
        self._kept = Runs.of(slice(0, sum(field.size for field in fields))) - self._missing
        self._holders = Blocks.even(len(self._kept), state.team.size)
        self._first = self._holders.starts[state.team.rank]
        with state.team.together():
            self._moments = allocate(self._holders.counts[state.team.rank], 4 + dfs, np.float64)
        self.begun, self.maps = False, {"dfs": "degrees of freedom for signal"} if dfs else {}
        self._moved = np.zeros(len(self._layout.fields), np.int64)

    def watch(
        self, rows: Rows, prior: Array, posterior: Array, signal: Callable[[], Array] | None = None
    ) -> None:
        """Take one round of slabs."""
        self.begun, team, block = True, self._team, np.empty((5 + len(self.maps), len(prior)))
        block[PRIOR] = self._measure(prior)
        block[POSTERIOR] = block[PRIOR] if posterior is prior else self._measure(posterior)
        if self.maps:
            block[4] = signal() if signal else np.nan
        chosen, places = self._kept.find(rows)
        block = block if chosen is None else columns_of(block, chosen)
        if team.size > 1:
            block[-1] = np.arange(places.start, places.stop) if isinstance(places, slice) else places
            lines = block.T[np.argsort(block[-1], kind="stable")]
            block = team.deliver(np.split(lines, lines[:, -1].searchsorted(self._holders.starts[1:-1]))).T
            places = block[-1].astype(np.intp) - self._first
        self._moments[places] = block[:-1].T
        if posterior is prior or self._moved[: len(self._fields)].all():
            return
        if not self._moved[numbers := self._layout.field_numbers(rows)].all():
            self._moved[numbers[(prior != posterior).any(axis=1)]] = 1

    def moved(self) -> set[str]:
        """Return the fields in which the analysis changed some cell."""
        flags = self._team.reduce(self._moved, "MAX")
        return {field.name for field, flag in zip(self._fields, flags, strict=False) if flag}

    def survey(self, rounds: Iterable[Round] | None = None) -> None:
        """Take rows that no analysis changes: by default all."""
        state = self._state
        for round_ in state.rounds(state.even_slab_rows(SLAB_VALUES)) if rounds is None else rounds:
            slab = state.fetch(round_)
            self.watch(round_[self._team.rank], slab, slab)

    def on_root(self, rows: slice) -> Array:
        """Return the rows on the root, with NaN where cells are missing, and no rows elsewhere."""
        team, holders, (chosen, places) = self._team, self._holders, self._kept.find(rows)
        assert isinstance(places, slice)
        held = Blocks(count(holders.overlap(rank, places)) for rank in range(team.size))
        own = np.array(self._moments[holders.overlap(team.rank, places)])
        block = team.redistribute(own, held, Blocks.on_root(held.total, team.size))
        if chosen is None or not team.is_root:
            return block
        whole = np.full((len(chosen), block.shape[1]), np.nan)
        whole_rows(whole)[chosen] = whole_rows(block)
        return whole

    def summary(
        self, which: slice, warn: Callable[[str], None] | None = None, since: "FieldStatistics | None" = None
    ) -> dict[str, dict[str, Any]]:
        """Return each field's cells, how many are missing, and its rms spread before or after.

        Against the prior of `since`, also the number of cells that changed, and the rms increment.
        """
        sums = np.zeros((len(self._fields), 5))
        for number, field in enumerate(self._fields):
            span = self._layout.rows(field)
            own = self._holders.overlap(
                self._team.rank, slice(*self._kept.below(np.array([span.start, span.stop])).tolist())
            )
            for piece in pieces(count(own), CACHE_VALUES):
                rows = slice(own.start + piece.start, own.start + piece.stop)
                mean, spread = self._moments[rows][:, which].T
                fixed = mean[spread == 0]
                with np.errstate(over="ignore", invalid="ignore"):
                    sums[number, :3] += (
                        spread @ spread,
                        np.sum(fixed == 0),
                        np.sum(np.abs(mean) > 10 * spread),
                    )
                    if since:
                        was, spread_was = since._moments[rows][:, PRIOR].T
                        step = mean - was
                        sums[number, 3:] += (
                            step @ step,
                            np.count_nonzero((step != 0) | (spread != spread_was)),
                        )
        found, name = {}, "prior_spread" if which == PRIOR else "spread"
        totals = self._team.reduce(sums).tolist()
        for field, (squares, zeros, far_from_zero, steps, changed) in zip(self._fields, totals, strict=True):
            if not math.isfinite(squares):
                raise InputError(
                    f"{field.name} has values so large that its spread overflows, so a forecast has failed. "
                    "Leave that member out."
                )
            absent = self._missing.count(self._layout.rows(field))
            # Ocean restarts store land as 0. Rain is 0 too, but elsewhere it is not large against its spread.
            filled = zeros > field.size / 50 and far_from_zero > (field.size - zeros) / 2
            if warn and squares and filled and not absent:
                warn(
                    f"{field.name} is 0 in some cells of every member, and is used as it stands. If "
                    "that marks missing cells, declare it as _FillValue or missing_value, or give a mask "
                    "with --grid."
                )
            spread = math.sqrt(squares / max(field.size - absent, 1))
            found[field.name] = {"cells": field.size, "missing": absent, name: spread}
            if since:
                increment = math.sqrt(steps / max(field.size - absent, 1))
                found[field.name] |= {"changed": int(changed), "increment": increment}
        return found
