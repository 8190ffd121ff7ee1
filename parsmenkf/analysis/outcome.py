"""What an analysis found, beside the ensemble itself."""

from dataclasses import dataclass
from typing import Any

from parsmenkf.kernels.arrays import Array, Mask


@dataclass(frozen=True)
class Outcome:
    """The same on every rank. But the arrays cover the rows that this rank had in its Observations."""

    prior_mean: Array  # (m,) of the predicted observations
    innovations: Array  # (m,) the values less that mean
    prior_spread: Array  # (m,) after inflation
    used: Mask  # (m,) False for an outlier
    statistics: dict[str, float]
    inflation_state: dict[str, Any]  # for the next cycle
    warnings: list[str]
    seconds: dict[str, float]  # of each phase, on this rank
