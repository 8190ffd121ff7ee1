"""A small analysis across the ranks, beside the Kalman filter's own formula."""

import numpy as np

from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.kernels.covariance import Diagonal
from parsmenkf.kernels.streams import Streams
from parsmenkf.observations.operators import Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.settings.method import Method

_STATE, _OBSERVED, _MEMBERS, _VARIANCE = 600, 200, 24, 0.25


def largest_errors(team: Team) -> dict[str, float]:
    """Return, for each layout, the largest difference from X + K (y + E - H X). Collective."""
    members = Blocks.even(max(_MEMBERS, team.size), team.size)  # every rank takes part
    generator, own = np.random.default_rng(0), members[team.rank]
    prior = generator.normal(size=(_STATE, members.total))
    observed = np.arange(_OBSERVED) * (_STATE // _OBSERVED)
    values, noise = generator.normal(size=_OBSERVED), generator.normal(size=(_OBSERVED, members.total))
    covariance = np.cov(prior)[:, observed]
    innovations = values[:, None] + noise - prior[observed]
    total = covariance[observed] + _VARIANCE * np.eye(_OBSERVED)
    expected = prior[:, own] + covariance @ np.linalg.solve(total, innovations[:, own])

    observations = Observations(
        values, Diagonal(np.full(_OBSERVED, _VARIANCE)), Select(observed), noise[:, own]
    )
    errors = {}
    for layout in ("columns", "rows"):
        result = prior[:, own].copy()
        ensemble = ByMember(team, result, members)
        assimilate(ensemble, ensemble, observations, Method(layout=layout), Streams(0))
        errors[layout] = float(np.max(team.allgather(np.abs(result - expected).max())))
    return errors
