"""Adaptive inflation: a scalar Kalman filter for lambda, the factor on the prior covariance.

With the uninflated variances s^2 of the predictions, E[sum d^2 / r] = lambda sum s^2 / r + m. Each analysis
thus measures lambda, with a variance that follows from that of the d^2, and the measurements are smoothed
over the cycles. There is one such filter for the whole state, or one at each location (Miyoshi 2011).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.space import Observed

START = {"square": 1.1, "variance": 0.25}
_DRIFT = 0.01**2  # the variance that lambda gains in a cycle
_LIMITS = (1.0, 25.0)


def adapt(
    observed: Observed, outlier: float | Array | None, state: Mapping[str, float] | None
) -> dict[str, float]:
    """Return the next state, whose "square" is lambda. `observed` is surveyed, uninflated. Collective."""
    state = state or START
    errors = observed.covariance.variances
    expected = state["square"] * observed.variance + errors
    trusted = slice(None) if outlier is None else observed.innovation**2 <= outlier**2 * expected
    # Each observation's d^2 - expected has mean (lambda - square) s^2 and variance 2 expected^2.
    share = (observed.variance / expected)[trusted]
    excess = (observed.innovation**2 / expected)[trusted] - 1
    sums = observed.predicted.sum_over_rows(np.array([share @ excess, share @ share])) / 2
    square, variance = smooth(state["square"], state["variance"], *sums)
    return {"square": float(square), "variance": float(variance)}


def smooth(square: Any, variance: Any, score: Any, information: Any) -> tuple[Any, Any]:
    """Return lambda and its variance one cycle later."""
    variance = 1 / (1 / (variance + _DRIFT) + information)
    return np.clip(square + variance * score, *_LIMITS), variance
