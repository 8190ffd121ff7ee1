"""From the rows of the table to the observations that the filter takes in, and back.

Withheld rows stay behind, and the rest are dealt evenly in file order. So the filter sees the same arrays
on the same ranks, and makes the same draws, whatever else was read.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.anomalies import centre, variance
from parsmenkf.kernels.arrays import Array, Indices, Mask, row_pieces
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.observations.operators import Given
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.types import Declared, setting
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks


def restate_errors(table: ObservationSet, sources: Sequence[Declared]) -> None:
    """Give the rows the errors of their types."""
    scaled = table.error * setting(sources, "error_factor", table.source)
    table.error = np.hypot(scaled, setting(sources, "extra_error", table.source))


def assimilable(table: ObservationSet, sources: Sequence[Declared]) -> Mask:
    """Tell which rows are neither rejected nor withheld."""
    return np.asarray(table.used & setting(sources, "assimilate", table.source))


class Intake:
    """The filter's observations. All is collective.

    A setting of each is `setting(sources, key, intake.source)`.
    """

    def __init__(self, table: ObservationSet, sources: Sequence[Declared], forecasts: Array) -> None:
        """`forecasts` are all members' predictions of the table's used rows."""
        self._table, self._sources, self._team = table, sources, table.team
        self.compared = np.flatnonzero(table.used)
        self._taken = assimilable(table, sources)[self.compared]
        self.rows = self.compared[self._taken]  # of the table
        self._held = table.team.blocks(len(self.rows))
        self._dealt = Blocks.even(self._held.total, table.team.size)
        self._moments = _moments(forecasts, np.flatnonzero(~self._taken))
        self.source = self.first(table.source)

    def __len__(self) -> int:
        """Count them on all ranks."""
        return self._dealt.total

    def first(self, column: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each row of the table, and return that of each observation's first row."""
        return self._deal(column[self.rows])

    def mean(self, column: Array) -> Array:
        """Take a value for each row of the table, and return each observation's."""
        return self._deal(column[self.rows])

    def positions(self, points: Array) -> Array:
        """Take the positions of `rows`, and return the observations'."""
        return self._deal(points)

    def back(self, values: NDArray[Any]) -> NDArray[Any]:
        """Take a value for each observation, and return one for each of `rows`."""
        return self._team.redistribute(values, self._dealt, self._held)

    def observations(self, forecasts: Array, outlier: float | None) -> Observations:
        """`outlier` is the limit for the types that have none of their own."""
        limits = None
        if any(source.outlier for source in self._sources):
            limits = setting(self._sources, "outlier", self.source, outlier or np.inf)
        predicted = self._deal(forecasts if self._taken.all() else forecasts[self._taken])
        errors = Diagonal(self.mean(self._table.error) ** 2)
        return Observations(
            self.mean(self._table.value), errors, Given(predicted), dealt=True, outlier=limits
        )

    def by_row(self, mean: Array, spread: Array, kept: Mask, inflation: float) -> tuple[Array, Array, Mask]:
        """Take what screening found for the observations, and return the same for the `compared` rows."""
        found = np.ones((3, len(self.compared)))
        found[:, self._taken] = self.back(np.stack([mean, spread, kept], axis=1)).T
        found[:2, ~self._taken] = self._moments * [[1], [inflation]]
        return found[0], found[1], found[2] > 0

    def _deal(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._held.counts == self._dealt.counts:
            return values
        return self._team.redistribute(values, self._held, self._dealt)


@np.errstate(over="ignore", invalid="ignore")
def _moments(forecasts: Array, rows: Indices) -> Array:
    """Return the (2, rows) means and spreads."""
    moments = np.empty((2, len(rows)))
    for piece in row_pieces(len(rows), forecasts.shape[1]):
        block = forecasts[rows[piece]]
        shift, anomalies = centre(block)
        moments[:, piece] = block[:, 0] + shift, np.sqrt(variance(anomalies))
    return moments
