"""The ensemble as the observations see it: centred, inflated, screened and whitened.

    V = R^(-1/2) a (H(X) - mean) / sqrt(N - 1)      d = R^(-1/2) (y - mean)      E = R^(-1/2) perturbations

A rejected observation keeps its row, as zeros, so that it does not move the others' draws.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.kernels.anomalies import centre, squares
from parsmenkf.kernels.arrays import Array, Mask, count
from parsmenkf.kernels.covariance import Covariance, Diagonal, concatenate, whole_blocks
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, ByRow, DistributedEnsemble, batch_rows
from parsmenkf.parallel.threads import spread_over_threads
from parsmenkf.solvers.dispatch import OVERFLOW
from parsmenkf.solvers.problem import Columns
from parsmenkf.solvers.rows import Batch


def row_blocks(covariance: Covariance, ranks: int) -> Blocks:
    """Deal the observations evenly, but keep correlated ones together."""
    even = Blocks.even(len(covariance.variances), ranks)
    return Blocks(covariance.cut(part.stop) - covariance.cut(part.start) for part in even.slices)


@dataclass
class Observed:
    """Reading it by columns or by rows fills in the statistics on the way."""

    predicted: DistributedEnsemble
    values: Array
    covariance: Covariance
    perturbations: DistributedEnsemble | None
    streams: Streams
    inflation: float = 1.0
    outlier: float | Array | None = None  # for all rows, or for each of a ByRow's
    draw_scales: Array | None = None  # a factor on each member's drawn perturbations
    mean: Array = field(init=False)
    innovation: Array = field(init=False)
    variance: Array = field(init=False)  # of the inflated predictions
    screened: Covariance = field(init=False)
    finished: float = field(init=False)  # when it had been read, by time.perf_counter

    def __post_init__(self) -> None:
        self.screened = self.covariance

    @property
    def _scale(self) -> float:
        return self.inflation / math.sqrt(max(self.predicted.n_members - 1, 1))

    @property
    def used(self) -> Mask:
        rejected = self.screened.rejected
        return np.ones(len(self.values), bool) if rejected is None else ~rejected

    def used_anywhere(self) -> bool:
        """Tell whether any rank uses an observation, and raise on all if V overflows. Collective."""
        rejected = self.screened.rejected
        own = len(self.values) if rejected is None else not rejected.all()
        sums = np.array([own, np.add.reduce(self.variance / self.covariance.variances)])
        used, trace = self.predicted.sum_over_rows(sums).tolist()
        if not math.isfinite(trace * self.predicted.n_members):
            raise RunError(OVERFLOW)
        return bool(used)

    def by_member(self) -> "Observed":
        """Return the same observations with all rows on every rank, and the members split. Collective."""
        if not isinstance(self.predicted, ByRow):
            return self
        team, rows, own = self.predicted.team, self.predicted.rows, self.covariance
        covariance: Covariance
        if team.any(not isinstance(own, Diagonal)):
            covariance = concatenate([team.broadcast(own, rank) for rank in range(team.size)])
        else:
            covariance = Diagonal(team.join(own.variances, rows))
        return replace(
            self,
            outlier=team.join(self.outlier, rows) if isinstance(self.outlier, np.ndarray) else self.outlier,
            predicted=self.predicted.by_member(),
            values=team.join(self.values, rows),
            covariance=covariance,
            perturbations=self.perturbations and self.perturbations.by_member(),
        )

    def by_row(self) -> "Observed":
        """Return this rank's consecutive block of the observations, with all members. Collective."""
        if not isinstance(self.predicted, ByMember):
            return self
        team, noise = self.predicted.team, self.perturbations
        rows = row_blocks(self.covariance, team.size)
        return replace(
            self,
            predicted=self.predicted.by_row(rows),
            values=self.values[rows[team.rank]],
            covariance=self.covariance.part(rows[team.rank]),
            perturbations=noise.by_row(rows) if isinstance(noise, ByMember) else None,
        )

    def columns(self) -> tuple[Columns, Array]:
        """Return V, with each column where its member is, and d. Collective."""
        predicted = self.predicted
        assert isinstance(predicted, ByMember)
        size = predicted.n_members
        v = Columns.empty(predicted.team.rank, predicted.members, predicted.n_rows, size)
        tops = v.tops
        own, parts = len(tops), whole_blocks(self.covariance, max(SLAB_VALUES // max(len(tops), 1), 256))
        # A rank works on differences from its first member, and the mean is kept in two parts, since the
        # rounding of a large mean is not small against the spread.
        origin, sums = np.zeros(v.height), np.zeros((2, v.height))
        total, square = sums[0], sums[1]

        def load(rows: slice) -> None:
            block, members = tops[:, rows], predicted.local[rows].T
            origin[rows] = members[0]
            np.subtract(members, origin[rows], out=block)
            total[rows], square[rows] = np.add.reduce(block), squares(block.T)

        def whiten(rows: slice) -> None:
            tops[:, rows] += origin[rows] - residue[rows]
            self.screened.part(rows).whiten(tops[:, rows], self._scale)

        spread_over_threads(load, parts if own else [])
        mean = predicted.sum_over_members(origin * (own / size))
        origin -= mean
        square += origin * total
        total += own * origin
        square += origin * total
        predicted.sum_over_members(sums)
        residue = total / size
        self.mean, self.innovation = mean + residue, self.values - mean - residue
        self.variance = np.maximum(square - total * residue, 0) * self._scale**2
        if not math.isfinite(np.add.reduce(self.variance / self.covariance.variances) * size):
            raise RunError(OVERFLOW)
        self.screened = self._screen(slice(0, v.height))
        spread_over_threads(whiten, parts)
        d = self.innovation.copy()
        self.screened.whiten(d)
        self.finished = time.perf_counter()
        return v, d

    def draws(self, members: range, rows: slice, screened: Covariance, out: Array | None = None) -> Array:
        """Return E^T for some members and whole blocks of rows, whose covariance is `screened`."""
        first = self.predicted.first_row
        out = self.streams.normal("observations", members, slice(first + rows.start, first + rows.stop), out)
        screened.whiten_draws(out)
        return self.scaled(out, members)

    def scaled(self, draws: Array, members: range) -> Array:
        if self.draw_scales is not None:
            draws *= self.draw_scales[members, None]
        return draws

    def own_noise(self) -> Array:
        """Return E^T for this rank's members, once `columns` has screened the observations."""
        rows = slice(0, len(self.values))
        if self.perturbations is None:
            return self.draws(self.predicted.own_members, rows, self.screened)
        noise = np.array(self.perturbations.local[rows].T, np.float64, order="C")
        self.screened.whiten(noise)
        return noise

    def pieces(self, perturbed: bool) -> Iterator[tuple[slice, Mask, Batch]]:
        """Yield some rows, which of them are used, and their V, d and E. Collective, to its end.

        All ranks yield as many pieces, of which some may be empty.
        """
        predicted, team, size = self.predicted, self.predicted.team, self.predicted.n_members
        statistics = np.zeros((3, len(self.values)))
        self.mean, self.innovation, self.variance = statistics
        rows_each, cut = batch_rows(team, size), self.covariance.cut
        if isinstance(predicted, ByMember):
            rows_each = predicted.even_slab_rows(SLAB_VALUES // 2 * min(team.size, size))
        if perturbed and self.perturbations is None and rows_each * team.size < predicted.n_rows:
            rows_each, cut = -(-rows_each // BLOCK_ROWS) * BLOCK_ROWS, self._cut_between_draws
        for round_ in predicted.rounds(rows_each, cut):
            rows, slab = round_[team.rank], predicted.fetch(round_)
            e = self.perturbations.fetch(round_).copy() if perturbed and self.perturbations else None
            shift, v = centre(slab)
            self.mean[rows] = slab[:, 0] + shift
            self.innovation[rows] = d = self.values[rows] - slab[:, 0] - shift
            self.variance[rows] = squares(v) * self._scale**2
            screened = self._screen(rows)
            screened.whiten(v.T, self._scale)
            screened.whiten(d)
            if e is not None:
                screened.whiten(e.T)
            elif perturbed:
                e = self.draws(range(size), rows, screened).T if count(rows) else v
            yield rows, np.ones(len(d), bool) if screened.rejected is None else ~screened.rejected, (v, d, e)
        predicted.sum_over_members(statistics)  # each row was filled on one rank
        self.screened = self._screen(slice(0, len(self.values)))
        self.finished = time.perf_counter()

    def batches(self, perturbed: bool = False) -> Iterator[Batch]:
        """Yield this rank's share of the rows of V, d and E. Collective, to its end."""
        return (batch for rows, _, batch in self.pieces(perturbed) if count(rows))

    def whitened(self, perturbed: bool) -> list[Array]:
        """Return V, d and E for this rank's block of rows. Without perturbations E has no columns."""
        height, size = len(self.values), self.predicted.n_members
        whole = [np.empty((height, size)), np.empty(height), np.empty((height, size * perturbed))]
        for rows, _, batch in self.pieces(perturbed):
            for matrix, part in zip(whole, batch[: 2 + perturbed], strict=False):
                matrix[rows] = part
        return whole

    def survey(self) -> None:
        """Fill in the statistics alone. Collective."""
        for _ in self.batches():
            pass

    def _cut_between_draws(self, row: int) -> int:
        """A piece that began inside a block of draws would draw that block's start again."""
        aligned = row and row + -(self.predicted.first_row + row) % BLOCK_ROWS
        return self.covariance.cut(min(aligned, len(self.values)))

    def _screen(self, rows: slice) -> Covariance:
        covariance = self.covariance.part(rows)
        if self.outlier is None:
            return covariance
        limit = self.outlier[rows] if isinstance(self.outlier, np.ndarray) else self.outlier
        rejected = self.innovation[rows] ** 2 > limit**2 * (self.variance[rows] + covariance.variances)
        return covariance.without(rejected) if rejected.any() else covariance
