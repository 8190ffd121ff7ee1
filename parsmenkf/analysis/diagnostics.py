"""Innovation statistics, and the warnings that follow from them."""

import math

import numpy as np

from parsmenkf.filters.update import Update
from parsmenkf.observations.space import Observed
from parsmenkf.settings.method import Method

_COLLAPSED, _GROWN = 0.1, 1.5  # posterior over prior spread
DIVERGING = "The filter may be diverging"
UNCHANGED = (
    "The observations changed nothing: the members agree wherever they are observed, or no state "
    "value is within an observation's reach. Check the members, and the units of the radius."
)


def innovation_statistics(observed: Observed, update: Update | None) -> dict[str, float]:
    """Return the used observations' count, innovations, chi-square and likelihood, by name. Collective."""
    d, expected = observed.innovation, observed.variance + observed.covariance.variances
    if observed.screened.rejected is not None:
        d, expected = d[observed.used], expected[observed.used]
    sums = np.array([len(d), d.sum(), d @ d, d @ (d / expected), observed.screened.log_det()])
    number, total, square, ratio, log_det = observed.predicted.sum_over_rows(sums).tolist()
    chi_square, log_det = (update.chi_square, log_det + update.log_det) if update else (np.nan, np.nan)
    share = 1 / number if number else np.nan
    return {
        "observations_used": number,
        "innovation_mean": total * share,
        "innovation_rms": math.sqrt(square * share),
        "innovation_ratio": ratio * share,
        "chi_square": chi_square,
        "log_likelihood": float(-(chi_square + log_det + number * math.log(2 * math.pi)) / 2),
    }


def health_warnings(
    statistics: dict[str, float], method: Method, changed: bool, static: bool = False
) -> list[str]:
    """Return the warnings of an analysis that changed nothing, collapsed, grew or may be diverging."""
    warnings, algorithm = [], method.algorithm
    if statistics["observations_used"] and not changed:
        warnings.append(UNCHANGED)
    localize = "a shorter radius" if algorithm.takes_radius else "a local filter such as letkf"
    if statistics["spread_ratio"] < _COLLAPSED:
        warnings.append(
            f"The ensemble collapsed: the analysis left {statistics['spread_ratio']:.1%} of its spread. "
            f"Use {localize}, rtps or more members, and check that the observation errors are not too small."
        )
    if algorithm.may_add_spread and statistics["spread_ratio"] > _GROWN:
        warnings.append(
            f"Partial localization multiplied the spread by {statistics['spread_ratio']:.3g}, where an "
            f"analysis should shrink it. Use the filter {algorithm.local_form}, or a longer radius."
        )
    # A healthy filter stays below this even with a single observation, whose ratio is chi-square.
    number = max(statistics["observations_used"], 1)
    widen = "static_weight" if static else "the inflation, make it adaptive"
    if statistics["innovation_ratio"] > 3 + 30 / number:
        warnings.append(
            f"{DIVERGING}: the squared innovations are {statistics['innovation_ratio']:.3g} "
            "times what the spread and the observation errors allow. Check the observations' units and "
            f"errors, then raise {widen}, or use {localize}."
        )
    return warnings
