"""The speeds of the machine that a prediction rests on."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.streams import Streams
from parsmenkf.parallel.team import Team

_LONG_MESSAGE = 2**19  # numbers


@dataclass(frozen=True)
class Rates:
    flops: float  # a second, on one rank
    passes: float  # numbers a second that a rank takes through one elementwise operation
    draws: float  # normal draws a second
    latency: float  # seconds for one short message
    bandwidth: float  # bytes a second in a long one


def measure_rates(team: Team, members: int) -> Rates:
    """All ranks compute at once, as in an analysis. Then the first and the last talk. Collective."""
    size = min(members, 1024)
    slab, weights, long = np.ones((2**19 // size, size)), np.ones((size, size)), np.ones(2**21)
    product, rows = np.empty_like(slab), slice(0, 2**18)
    team.barrier()
    own = [
        2 * slab.size * size / _fastest(lambda: np.matmul(slab, weights, out=product)),
        len(long) / _fastest(lambda: np.add(long, 1, out=long)),
        rows.stop / _fastest(lambda: Streams(0).normal("rates", range(1), rows)),
    ]
    flops, passes, draws = np.median(team.allgather(own), axis=0).tolist()
    latency, transfer = team.broadcast([_one_way(team, 1, 50), _one_way(team, _LONG_MESSAGE, 2)])
    return Rates(flops, passes, draws, latency, 8 * _LONG_MESSAGE / transfer)


def _one_way(team: Team, length: int, trips: int) -> float:
    """Return, on the first rank, the seconds of an exchange with one message, to or from the last."""
    other = {0: team.size - 1, team.size - 1: 0}.get(team.rank)
    full, nothing = [np.ones(length * (rank == other)) for rank in range(team.size)], np.empty(0)
    turns = [(full, [nothing] * team.size), ([nothing] * team.size, full)][:: 1 if team.is_root else -1]

    def talk() -> None:
        for sends, receives in turns * trips:
            team.exchange(sends, receives)

    return _fastest(talk) / (2 * trips)


def _fastest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
