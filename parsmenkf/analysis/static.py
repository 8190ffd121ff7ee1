"""A static ensemble beside the members, for the covariance a^2 P_members + G P_static.

The filter itself is unchanged. It gets M = N + K columns, whose sample covariance is that sum once it has
inflated them by a. For the anomalies A of the members, and B of the static ones about their own mean:

    Z = [c A, b B / a]      c = sqrt((M - 1) / (N - 1))      b = sqrt(G (M - 1) / (K - 1))

Each column gets the mean's increment, plus a term that is linear in its own anomaly and perturbation. The
static columns sum to zero and are not perturbed, so the mean of their increments is the mean's. What a
member's column gets beyond that is divided by c. A single state has c = 0, and gets the mean's alone.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parsmenkf.filters.update import Step, Update
from parsmenkf.kernels.anomalies import centre, variance
from parsmenkf.kernels.arrays import Array, Mask, Readable, row_pieces
from parsmenkf.kernels.covariance import Covariance, Diagonal
from parsmenkf.observations.space import Observed, row_blocks
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember, ByRow, DistributedEnsemble


@dataclass(frozen=True)
class Static:
    ensemble: DistributedEnsemble  # the same rows as the members, split the same way
    weight: float

    def scales(self, members: int) -> tuple[float, float]:
        """Return c and b."""
        size = self.ensemble.n_members
        total = members + size - 1
        return (total / (members - 1)) ** 0.5 if members > 1 else 0.0, (
            self.weight * total / (size - 1)
        ) ** 0.5

    def columns(self, own: Array, static: Array, inflation: float) -> Array:
        """Return Z, for the same rows of the members and of the static members."""
        c, b = self.scales(own.shape[1])
        return np.hstack([c * centre(own)[1], b / inflation * centre(static)[1]])

    def predictions(self, own: Readable, static: Array, inflation: float) -> Array:
        """Return Z about the members' mean."""
        wide = np.empty((len(static), own.shape[1] + static.shape[1]))
        for rows in row_pieces(*wide.shape):
            block = np.asarray(own[rows], np.float64)
            wide[rows] = self.columns(block, static[rows], inflation)
            wide[rows] += (block[:, 0] + centre(block)[0])[:, None]
        return wide

    def by_row(self, predicted: Readable, covariance: Covariance) -> Array:
        """Deal the static members' predictions as Observed.by_row deals the others'. Collective."""
        matrix = self.ensemble.like(predicted)
        if isinstance(matrix, ByMember):
            matrix = matrix.by_row(row_blocks(covariance, matrix.team.size))
        return np.asarray(matrix.local[slice(0, matrix.local.shape[0])], np.float64)

    def as_error(self, observed: Observed, static: Array) -> Observed:
        """Count the static variance among the errors, so that adaptive inflation explains only the rest."""
        errors = observed.covariance.variances + self.weight * variance(centre(static)[1])
        return replace(observed, covariance=Diagonal(errors))

    def observed(self, observed: Observed, static: Array) -> Observed:
        """Take the members' predictions, split by rows, and return all M columns'."""
        own, noise = observed.predicted, observed.perturbations
        assert isinstance(own, ByRow)
        scales = np.repeat([self.scales(own.n_members)[0], 0], [own.n_members, static.shape[1]])
        if noise is not None:
            given = np.hstack([noise.local[slice(0, len(static))], static]) * scales
            noise = ByRow(own.team, given, own.rows)
        wide = ByRow(own.team, self.predictions(own.local, static, observed.inflation), own.rows)
        return replace(observed, predicted=wide, perturbations=noise, draw_scales=scales)

    def outline(self, prior: DistributedEnsemble) -> DistributedEnsemble:
        """Return a state of M columns, on which a filter can plan its rounds. It cannot be read."""
        wide = copy(prior)
        wide.n_members += self.ensemble.n_members
        if isinstance(wide, ByMember) and isinstance(self.ensemble, ByMember):
            wide.members = Blocks(np.add(wide.members.counts, self.ensemble.members.counts))
        return wide

    def for_members(self, update: Update, inflation: float) -> Update:
        """Take an update of M columns, and return the one of the members."""

        def steps() -> Iterator[Step]:
            for step in update.steps:
                static = self.ensemble.fetch(step.round_)
                yield replace(step, apply=partial(self._apply, step.apply, static, inflation))

        return replace(update, steps=steps())

    def _apply(
        self,
        apply: Callable[[Array], tuple[Array, Mask | None]],
        static: Array,
        inflation: float,
        slab: Array,
    ) -> tuple[Array, Mask | None]:
        members, wide = slab.shape[1], self.columns(slab, static, inflation)
        increments, reached = apply(wide)
        increments -= wide
        shift = increments[:, members:].mean(axis=1, keepdims=True)
        if members == 1:
            return slab + shift, reached
        return slab + (shift + (increments[:, :members] - shift) / self.scales(members)[0]), reached
