"""Where observations fall among their forecasts. In a sound ensemble every rank is equally likely."""

import numpy as np

from parsmenkf.kernels.arrays import Indices, pieces
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.matrices import ByMember


def observation_ranks(prior: ByMember, observations: Observations, streams: Streams) -> Indices:
    """Count the members below each observation, once they have been given its error too. Collective."""
    values, errors = observations.values, np.sqrt(observations.covariance.variances)
    predicted, below = observations.operator.predict(prior.local), np.zeros(len(values), np.intp)
    for rows in pieces(len(values), BLOCK_ROWS):
        noise = errors[rows] * streams.normal("rank histogram", prior.own_members, rows)
        below[rows] = (predicted[rows].T + noise < values[rows]).sum(axis=0)
    return prior.team.reduce(below)
