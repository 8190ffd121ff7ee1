"""Where observations fall among their forecasts. In a sound ensemble every rank is equally likely."""

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, pieces
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.observations.set import ObservationSet


def observation_ranks(table: ObservationSet, predicted: Array, streams: Streams) -> Indices:
    """Count the members below each used row, once they have been given its error too. Collective."""
    used, below = np.flatnonzero(table.used), np.zeros(len(table), np.intp)
    first = sum(table.team.allgather(len(used))[: table.team.rank])
    for piece in pieces(len(used), BLOCK_ROWS):
        rows, numbers = used[piece], slice(first + piece.start, first + piece.stop)
        noise = table.error[rows] * streams.normal("rank histogram", range(predicted.shape[1]), numbers)
        below[rows] = (predicted[piece].T + noise < table.value[rows]).sum(axis=0)
    return below
