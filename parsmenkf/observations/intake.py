"""From the rows of the table to the observations that the filter takes in, and back.

Withheld rows stay behind, and the rest are dealt evenly in file order. So the filter sees the same arrays
on the same ranks, and makes the same draws, whatever else was read.

A superobservation is the mean of its rows, with weights 1 / error^2. Each member's prediction of it is the
same mean of its predictions of the rows, which holds beside land and for formulas that are not linear too.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.anomalies import mean_and_spread
from parsmenkf.kernels.arrays import Array, Indices, Mask, row_pieces
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.merging import Groups
from parsmenkf.observations.operators import Given
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.types import Declared, setting
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.state.grids.geometry import from_space, in_space

_POLAR = 80  # degrees of latitude, beyond which a mean of longitudes would mislead


def restate_errors(table: ObservationSet, sources: Sequence[Declared]) -> Array:
    """Give the rows the errors of their types. Return the part that averaging reduces."""
    scaled = table.error * setting(sources, "error_factor", table.source)
    table.error = np.hypot(scaled, setting(sources, "extra_error", table.source))
    return np.asarray(scaled)


def assimilable(table: ObservationSet, sources: Sequence[Declared]) -> Mask:
    """Tell which rows are neither rejected nor withheld."""
    return np.asarray(table.used & setting(sources, "assimilate", table.source))


class Intake:
    """The filter's observations. All is collective.

    A setting of each is `setting(sources, key, intake.source)`.
    """

    def __init__(
        self, table: ObservationSet, sources: Sequence[Declared], errors: Array, keys: Indices | None
    ) -> None:
        """`errors` are from `restate_errors`, and `keys` from `merge_keys`."""
        self._table, self._sources, self._team = table, sources, table.team
        self.compared = np.flatnonzero(table.used)
        self._taken = assimilable(table, sources)[self.compared]
        self.rows = self.compared if self._taken.all() else self.compared[self._taken]  # of the table
        self._held = table.team.blocks(len(self.rows))
        self._dealt = Blocks.even(self._held.total, table.team.size)
        self._groups, self._error = None, errors[self.rows]
        self._apart = ~self._taken  # the compared rows that are not one of the filter's observations
        self._moments = np.zeros((2, 0))  # of those
        self.counted = np.ones(len(table))  # each row's share in the count of the observations
        if keys is None:
            self._error = self._deal(self._error)
        else:  # the groups deal themselves
            groups, ones = Groups(self._team, keys[self.rows]), np.ones(len(self._error))
            weights = (groups.back(groups.first(self._error)) / self._error) ** 2
            totals = groups.total(weights, ones)
            self._groups, self._shares = groups, weights / groups.back(totals)
            self._error = groups.first(self._error) / np.sqrt(totals)
            self.counted[self.rows] /= self.back(groups.total(ones, ones))
            self._apart |= self.counted[self.compared] < 1
        self.source = self.first(table.source)

    def first(self, column: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each row of the table, and return that of each observation's first row."""
        return (self._groups.first if self._groups else self._deal)(column[self.rows])

    def mean(self, column: Array) -> Array:
        """Take a value for each row of the table, and return each observation's."""
        return self._merge(column[self.rows]) if self._groups else self._deal(column[self.rows])

    def positions(self, points: Array, taper: Taper) -> Array:
        """Take the positions of `rows`, and return the observations'. Rows may lie either side of a seam."""
        if not self._groups:
            return self._deal(points)
        first = self._groups.first(points)
        offsets = points - self._groups.back(first)
        for axis, period in enumerate((360,) if taper.sphere else taper.period or ()):
            if period:
                offsets[:, axis] -= period * np.rint(offsets[:, axis] / period)
        means = first + self._merge(offsets)
        if taper.sphere and self._team.any(bool((polar := np.abs(means[:, 1]) > _POLAR).any())):
            means[polar] = from_space(self._merge(in_space(points, True))[polar], True)
        return np.asarray(means)

    def back(self, values: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each observation, and return one for each of `rows`."""
        if self._groups:
            return self._groups.back(values)
        return self._team.redistribute(values, self._dealt, self._held)

    def observations(self, forecasts: Array, outlier: float | None, sample: Array) -> Observations:
        """Take the predictions of the `compared` rows, and the limit for types with none of their own.

        The rows' means and spreads come from `sample`, which differs from them with a static ensemble.
        """
        apart = np.flatnonzero(self._apart)
        self._moments = np.empty((2, len(apart)))
        for piece in row_pieces(len(apart), sample.shape[1]):
            self._moments[:, piece] = mean_and_spread(sample[apart[piece]])
        taken = forecasts if self._taken.all() else forecasts[self._taken]
        return self._observations(self._merge(taken) if self._groups else self._deal(taken), outlier)

    def merged(
        self, blocks: Iterable[tuple[Indices, Array]], size: int, outlier: float | None, moments: Array
    ) -> Observations:
        """As `observations` where rows merge, without holding all of their predictions.

        `blocks` are rows of the table with the predictions of `size` members, and `moments` are the means and
        spreads of all its rows.
        """
        assert self._groups
        self._moments, places = moments[:, self.compared[self._apart]], np.full(len(self._table), -1)
        places[self.rows] = np.arange(len(self.rows))
        taken = ((own[own >= 0], block[own >= 0]) for rows, block in blocks for own in [places[rows]])
        return self._observations(self._groups.total_of(taken, self._shares, (size,)), outlier)

    def _observations(self, predicted: Array, outlier: float | None) -> Observations:
        limits = None
        if any(source.outlier for source in self._sources):
            limits = setting(self._sources, "outlier", self.source, outlier or np.inf)
        errors = np.hypot(self._error, setting(self._sources, "extra_error", self.source))
        values = self.mean(self._table.value)
        return Observations(values, Diagonal(errors**2), Given(predicted), dealt=True, outlier=limits)

    def by_row(self, mean: Array, spread: Array, kept: Mask, inflation: float) -> tuple[Array, Array, Mask]:
        """Take what screening found for the observations, and return the same for the `compared` rows."""
        found = np.ones((3, len(self.compared)))
        found[:, self._taken] = self.back(np.stack([mean, spread, kept], axis=1)).T
        found[:2, self._apart] = self._moments * [[1], [inflation]]
        return found[0], found[1], found[2] > 0

    def _deal(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._held.counts == self._dealt.counts:
            return values
        return self._team.redistribute(values, self._held, self._dealt)

    def _merge(self, values: Array) -> Array:
        assert self._groups
        return self._groups.total(values, self._shares)
