"""The ensemble as the observations see it: centred, inflated, screened and whitened.

    V = R^(-1/2) a (H(X) - mean) / sqrt(N - 1)      d = R^(-1/2) (y - mean)      E = R^(-1/2) perturbations

A rejected observation keeps its row, as zeros, so that it does not move the others' draws.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.kernels.anomalies import centre
from parsmenkf.kernels.arrays import Array, Mask, count
from parsmenkf.kernels.covariance import Covariance, concatenate, whole_blocks
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, ByRow, DistributedEnsemble
from parsmenkf.parallel.threads import spread_over_threads
from parsmenkf.solvers.dispatch import OVERFLOW
from parsmenkf.solvers.problem import Columns
from parsmenkf.solvers.rows import Batch


@dataclass
class Observed:
    """Reading it by `columns` or by `batches` fills in the statistics on the way."""

    predicted: DistributedEnsemble
    values: Array
    covariance: Covariance
    perturbations: DistributedEnsemble | None
    streams: Streams
    inflation: float = 1.0
    outlier: float | None = None
    mean: Array = field(init=False)
    innovation: Array = field(init=False)
    variance: Array = field(init=False)  # of the inflated predictions
    screened: Covariance = field(init=False)
    finished: float = field(init=False)  # when it had been read, by time.perf_counter

    def __post_init__(self) -> None:
        self.mean, self.innovation, self.variance = np.zeros((3, len(self.values)))
        self.screened = self.covariance
        self._scale = self.inflation / np.sqrt(self.predicted.n_members - 1)

    @property
    def used(self) -> Mask:
        rejected = self.screened.rejected
        return np.ones(len(self.values), bool) if rejected is None else ~rejected

    def used_anywhere(self) -> bool:
        """Collective."""
        return bool(self.predicted.sum_over_rows(np.array([float(self.used.any())]))[0])

    def by_member(self) -> "Observed":
        """Return the same observations with all rows on every rank, and the members split. Collective."""
        if not isinstance(self.predicted, ByRow):
            return self
        team = self.predicted.team
        return Observed(
            self.predicted.by_member(),
            team.join(self.values, self.predicted.rows),
            concatenate(team.allgather(self.covariance)),
            self.perturbations and self.perturbations.by_member(),
            self.streams,
            self.inflation,
            self.outlier,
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
        origin, total, square = np.zeros((3, v.height))

        def load(rows: slice) -> None:
            block, members = tops[:, rows], predicted.local[rows].T
            origin[rows] = members[0]
            np.subtract(members, origin[rows], out=block)
            total[rows], square[rows] = block.sum(axis=0), np.einsum("ij,ij->j", block, block)

        def whiten(rows: slice) -> None:
            tops[:, rows] += origin[rows] - residue[rows]
            self.screened.part(rows).whiten(tops[:, rows], self._scale)

        spread_over_threads(load, parts if own else [])
        mean = predicted.sum_over_members(own * origin) / size
        origin -= mean
        sums = np.stack([total + own * origin, square + origin * (2 * total + own * origin)])
        residue, square = predicted.sum_over_members(sums) / size
        self.mean, self.innovation = mean + residue, self.values - mean - residue
        self.variance = np.maximum(square - residue**2, 0) * size * self._scale**2
        if not np.isfinite((self.variance / self.covariance.variances).sum() * size):
            raise RunError(OVERFLOW)
        self.screened = self._screen(slice(0, v.height))
        spread_over_threads(whiten, parts)
        d = self.innovation.copy()
        self.screened.whiten(d)
        self.finished = time.perf_counter()
        return v, d

    def draws(self, members: range, rows: slice, screened: Covariance) -> Array:
        """Return E^T for some members and whole blocks of rows, whose covariance is `screened`."""
        first = self.predicted.first_row
        normals = self.streams.normal("observations", members, slice(first + rows.start, first + rows.stop))
        screened.whiten_draws(normals)
        return normals

    def own_noise(self) -> Array:
        """Return E^T for this rank's members. It follows `columns`."""
        rows = slice(0, len(self.values))
        if self.perturbations is None:
            return self.draws(self.predicted.own_members, rows, self.screened)
        noise = np.array(self.perturbations.local[rows].T, np.float64, order="C")
        self.screened.whiten(noise)
        return noise

    def batches(self, perturbed: bool = False) -> Iterator[Batch]:
        """Yield this rank's share of the rows of V, d and E. Collective, to its end."""
        predicted, team = self.predicted, self.predicted.team
        statistics = np.zeros((3, len(self.values)))
        self.mean, self.innovation, self.variance = statistics
        rows_each = predicted.even_slab_rows(SLAB_VALUES // 2 * team.size)
        if perturbed and self.perturbations is None and rows_each * team.size < predicted.n_rows:
            rows_each = -(-rows_each // BLOCK_ROWS) * BLOCK_ROWS  # the start of a block would be drawn twice
        for round_ in predicted.rounds(rows_each, self.covariance.cut):
            rows, slab = round_[team.rank], predicted.fetch(round_)
            e = self.perturbations.fetch(round_).copy() if perturbed and self.perturbations else None
            if not count(rows):
                continue
            shift, v = centre(slab)
            self.mean[rows] = slab[:, 0] + shift
            self.innovation[rows] = d = self.values[rows] - slab[:, 0] - shift
            self.variance[rows] = np.vecdot(v, v) * self._scale**2
            screened = self._screen(rows)
            screened.whiten(v.T, self._scale)
            screened.whiten(d)
            if e is not None:
                screened.whiten(e.T)
            elif perturbed:
                e = self.draws(range(predicted.n_members), rows, screened).T
            yield v, d, e
        predicted.sum_over_members(statistics)  # each row was filled on one rank
        self.screened = self._screen(slice(0, len(self.values)))
        self.finished = time.perf_counter()

    def survey(self) -> None:
        """Fill in the statistics alone. Collective."""
        for _ in self.batches():
            pass

    def _screen(self, rows: slice) -> Covariance:
        covariance = self.covariance.part(rows)
        if self.outlier is None:
            return covariance
        rejected = self.innovation[rows] ** 2 > self.outlier**2 * (self.variance[rows] + covariance.variances)
        return covariance.without(rejected) if rejected.any() else covariance
