"""A team that counts its MPI calls and their payload, by the way in which they grow with the ranks."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parsmenkf.parallel.team import Team

T = TypeVar("T")

# The calls of each kind. In `told` every rank has something of a fixed size to say to every other.
_CALLS = {
    "reduced": ("Barrier", "Allreduce"),
    "broadcast": ("Bcast",),
    "joined": ("Allgather", "Allgatherv"),
    "told": ("Alltoall",),
    "exchanged": ("Alltoallv",),
}
KINDS = tuple(_CALLS)


def messages_of(kind: str, ranks: int) -> int:
    """Return what one call counts for, whatever route MPI takes and even if some parts are empty."""
    return {"reduced": ranks * (ranks > 1), "broadcast": ranks - 1}.get(kind, ranks * (ranks - 1))


class CountingTeam(Team):
    def __init__(self, team: Team) -> None:
        self.counts = np.zeros((len(KINDS), 2))  # this rank's calls and bytes
        self._booked, self._telling = 0, False
        super().__init__(_watched(team.comm, self._book) if team.size > 1 else team.comm)

    def allgather(self, item: T) -> list[T]:
        self._telling = True
        try:
            return super().allgather(item)
        finally:
            self._telling = False

    def _book(self, kind: str) -> None:
        """A team adds a call's payload to `bytes_sent` just before it makes the call."""
        row = self.counts[KINDS.index("told" if self._telling else kind)]
        row[0] += 1
        row[1] += self.bytes_sent - self._booked
        self._booked = self.bytes_sent


def _watched(comm: Any, book: Callable[[str], None]) -> Any:
    """Return the same communicator, which now reports each call, blocking or not."""

    def reporting(kind: str, call: Callable[..., Any]) -> Callable[..., Any]:
        def method(*arguments: Any, **options: Any) -> Any:
            book(kind)
            return call(*arguments, **options)

        return method

    methods = {
        name: reporting(kind, getattr(type(comm), name))
        for kind, calls in _CALLS.items()
        for call in calls
        for name in (call, f"I{call.lower()}")
    }
    return type("Watched", (type(comm),), methods)(comm)
