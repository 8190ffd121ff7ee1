"""How far a twin's ensemble is from its truth. Ranks sum over their own members, so one reduction serves."""

from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, row_pieces
from parsmenkf.models.builtin import Model
from parsmenkf.parallel.threads import spread_over_threads


@dataclass(frozen=True)
class Score:
    mean: Array  # of the members' states
    rmse: float  # of that mean, in the model's scored field
    spread: float  # the root of the mean variance of that field
    rank_histogram: Indices  # entry k counts the state values at which k members are below the truth


def error_sums(model: Model, states: Array, truth: Array) -> Array:
    """Return, end to end, three sums over members, with e = state - truth: e, e < 0 and |scored(e)|^2."""

    def sums(members: slice) -> Array:
        errors = states[members] - truth
        squares = np.square(model.scored(errors)).sum()
        return np.concatenate([errors.sum(axis=0), (errors < 0).sum(axis=0), [squares]])

    parts = spread_over_threads(sums, row_pieces(len(states), model.size))
    return sum(parts, np.zeros(2 * model.size + 1))


def score(model: Model, sums: Array, truth: Array, n_members: int) -> Score:
    """Finish the error_sums of all the members."""
    error, below = sums[: model.size] / n_members, sums[model.size : -1].astype(np.intp)
    size = rms(model, error)
    variance = max(sums[-1] / model.size - n_members * size**2, 0) / (n_members - 1)
    return Score(truth + error, size, float(np.sqrt(variance)), np.bincount(below, minlength=n_members + 1))


def rms(model: Model, error: Array) -> float:
    return float(np.sqrt(np.square(model.scored(error[None])).mean()))
