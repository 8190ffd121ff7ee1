"""Sums over the ranks that nobody waits for, so that ranks with uneven work can hear from each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parsmenkf.parallel.team import Team


class Tally:
    """Rounds follow each other, and all ranks see the same sums. So all can leave after the same round."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._sums = np.zeros(0, np.int64)
        self._request: Any = None

    def poll(self, counts: Sequence[int]) -> list[int] | None:
        """Put `counts` into a new round if none is under way. Return the sums of a round that has ended."""
        if self._team.size == 1:
            return list(counts)
        if self._request is None:
            from mpi4py import MPI

            self._sums = np.array(counts, np.int64)
            # Through the class, so that a CountingTeam leaves it out: the rounds count only time passing.
            self._request = MPI.Comm.Iallreduce(self._team.comm, MPI.IN_PLACE, self._sums)
        if not any(self._request.Test() for _ in range(8)):
            return None
        self._request = None
        return self._sums.tolist()
