"""`esmda`: the ensemble smoother with multiple data assimilation, for estimating parameters.

The same data are analysed K times, with alpha_k R in place of R and sum(1 / alpha_k) = 1. The K tempered
likelihoods multiply to the true one, so a linear problem gets the exact posterior, and a nonlinear one gets
K short steps in place of one long one. Dividing values and predictions by sqrt(alpha_k) has the effect of
alpha_k R, whatever form R was given in.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parsmenkf.api.agreement import require_same
from parsmenkf.api.arguments import covariance_of, real_array
from parsmenkf.api.localization import geometry_of
from parsmenkf.api.members import Dropped, Members, check_options, whole_number
from parsmenkf.cycling.loop import first_of_each_kind
from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.covariance import Covariance
from parsmenkf.parallel.team import Team
from parsmenkf.wording import counted

# These would be applied once a step, or judge by the inflated R, and so miss the posterior.
_REFUSED = (
    "static",
    "static_weight",
    "operator",
    "inflation",
    "inflate_everywhere",
    "inflation_state",
    "model_noise",
    "outlier",
    "rtpp",
    "rtps",
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `esmda`. All but the first three are the same on every rank."""

    ensemble: Array  # the posterior: this rank's live members, as columns
    predicted: Array  # (n_obs, members): their forward runs
    members: Indices  # their numbers, from 1
    misfit: Array  # before each step and after the last: the members' mean of d^T R^-1 d / n_obs
    alphas: Array
    dropped: list[Dropped]
    seed: int
    warnings: list[str]


def esmda(
    ensemble: ArrayLike,
    forward: Callable[[Array], ArrayLike],
    values: ArrayLike,
    covariance: Any,
    alphas: int | ArrayLike = 4,
    *,
    retries: int = 1,
    min_members: int | None = None,
    seed: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Estimate:
    """Condition an (n_parameters, n_members) ensemble on (n_obs,) values with the covariance R.

    forward(parameters) returns one member's (n_obs,) predictions. It runs before each step and after the
    last. `alphas` is a number of equal steps, or the factors on R, whose reciprocals must sum to 1.
    `retries`, `min_members` and `comm` are as in `cycle`, and `options` as in `analyze`.
    """
    with Team.duplicate(comm) as team:
        members = Members(team, ensemble, retries, min_members, seed, "forward", "step")
        with team.together():
            localization = options.get("localization")
            method = check_options(options, esmda, _REFUSED)
            method.check_localization(localization is not None, "localization")
            factors, values = _factors(alphas), real_array(values, "values")
            if values.ndim != 1 or not len(values):
                raise InputError(f"values has shape {values.shape}, but must be (n_obs,) and not empty.")
            errors = covariance_of(covariance, len(values))
            if localization is not None:
                geometry_of(localization, len(members.columns), len(values))
            if not callable(forward):
                raise InputError("forward must be a function: forward(parameters) -> predictions.")
        require_same(team, {"alphas": factors, "values": values})
        if options.get("bounds") is not None and (
            moved := members.analyze_nothing(0, method, **options).clipped
        ):
            members.warnings.append(
                f"The prior has {counted(moved, 'value')} beyond the bounds, now moved onto them. "
                "Draw it within the bounds to keep its distribution."
            )
        misfit, warned = [], set[str]()
        for step in range(1, len(factors) + 2):
            predicted = members.apply(lambda column, _: forward(column), len(values), step)
            misfit.append(_misfit(team, predicted, values, errors))
            if step <= len(factors):
                scale = factors[step - 1] ** -0.5
                scaled = {"values": scale * values, "predicted": scale * predicted}
                found = members.analyze(step, **scaled, covariance=covariance, **options).warnings
                members.warnings += [f"Step {step}: {text}" for text in first_of_each_kind(found, warned)]
    return Estimate(
        members.columns,
        predicted,
        members.numbers,
        np.array(misfit),
        factors,
        members.dropped,
        members.seed,
        members.warnings,
    )


def _factors(alphas: Any) -> Array:
    if isinstance(alphas, numbers.Number):
        steps = whole_number(alphas, "alphas", 1)
        return np.full(steps, float(steps))
    factors = real_array(alphas, "alphas")
    if factors.ndim != 1 or not len(factors) or (factors <= 0).any():
        raise InputError("alphas must be a number of steps, or a list of positive factors.")
    total = float(np.sum(1 / factors))
    if abs(total - 1) > 0.01:
        raise InputError(
            f"The reciprocals of alphas sum to {total:.4g}, and must sum to 1 for the data to count once. "
            f"Multiply alphas by {total:.4g}."
        )
    return factors * total  # published schedules, such as 9.333, 7, 4, 2, are rounded


def _misfit(team: Team, predicted: Array, values: Array, errors: Covariance) -> float:
    departures = np.ascontiguousarray(predicted.T - values)
    errors.whiten(departures)
    squares, count = team.reduce(np.array([np.square(departures).sum(), departures.size], np.float64))
    return float(squares / count)
