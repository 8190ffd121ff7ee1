"""How far a twin's ensemble is from its truth, from sums that each rank takes over its own members."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, row_pieces
from parsmenkf.models.builtin import Model
from parsmenkf.parallel.team import Team
from parsmenkf.parallel.threads import spread_over_threads


@dataclass(frozen=True)
class OwnErrors:
    """Of one rank's members, with e = state - truth."""

    members: int
    mean: Array  # of e
    below: Array  # the number of members with e < 0
    squares: float  # the sum of |scored(e - mean)|^2


@dataclass(frozen=True)
class Score:
    mean: Array  # of the members' states
    rmse: float  # of that mean, in the model's scored field
    spread: float  # the root of the mean variance of that field
    rank_histogram: Indices  # entry k counts the state values at which k members are below the truth


def own_errors(model: Model, states: Array, truth: Array) -> OwnErrors:
    def sums(members: slice) -> Array:
        errors = states[members] - truth
        return np.stack([errors.sum(axis=0), (errors < 0).sum(axis=0)])

    parts = row_pieces(len(states), model.size)
    total, below = sum(spread_over_threads(sums, parts), np.zeros((2, model.size)))
    mean = total / max(len(states), 1)
    squares = spread_over_threads(lambda members: _squares(model, states[members] - truth - mean), parts)
    return OwnErrors(len(states), mean, below, sum(squares))


def scores(
    team: Team, model: Model, ensembles: Sequence[OwnErrors], truth: Array, n_members: int
) -> list[Score]:
    """Score several ensembles in two reductions. Collective.

    Squares are taken about means, since about the truth a collapsed ensemble's spread would cancel away.
    """
    sums = team.reduce(np.array([[own.members * own.mean, own.below] for own in ensembles]))
    errors, below = sums[:, 0] / n_members, sums[:, 1].astype(np.intp)
    squares = [
        [
            own.squares + own.members * _squares(model, (own.mean - error)[None]),
            _squares(model, error[None]) if team.is_root else 0,
        ]
        for own, error in zip(ensembles, errors, strict=True)
    ]
    roots = np.sqrt(team.reduce(np.array(squares)) / model.size / [n_members - 1, 1]).tolist()
    return [
        Score(truth + error, rmse, spread, np.bincount(counts, minlength=n_members + 1))
        for error, counts, (spread, rmse) in zip(errors, below, roots, strict=True)
    ]


def rms(model: Model, error: Array) -> float:
    return float(np.sqrt(_squares(model, error[None]) / model.size))


def _squares(model: Model, states: Array) -> float:
    return float(np.square(model.scored(states)).sum())
