"""The program's own MPI job: starting it, and ending it when any rank fails."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.parallel.launcher import launched
from parsmenkf.parallel.machine import ranks_on_host, ranks_per_core
from parsmenkf.parallel.team import Team

_GRACE_SECONDS = 1.5
# For MPICH with many ranks on a core: a flatter tree has fewer sleeping ranks for a collective to wait for.
_CROWDED = {
    "ENABLE_HEAVY_YIELD": "1",
    "IBCAST_INTRA_ALGORITHM": "tsp_tree",
    "IBCAST_TREE_TYPE": "knomial_1",
    "IBCAST_TREE_KVAL": "8",
    "IALLREDUCE_INTRA_ALGORITHM": "tsp_tree",
    "IALLREDUCE_TREE_TYPE": "knomial_1",
    "IALLREDUCE_TREE_KVAL": "8",
}


class World:
    def __init__(self) -> None:
        comm = _start_mpi()
        self.team = Team(comm)
        # Failures speak on a communicator of their own, since the team may be inside a collective.
        self._alarm: Any = comm.Dup() if self.team.size > 1 else None
        started = launched()[0]
        if self.team.size == 1 and started > 1:
            raise InputError(
                f"The launcher started {started} processes, but each is alone in its own MPI job, so they "
                "would all do the same work. The launcher and the MPI library do not match. Use the mpirun "
                "of the library that mpi4py loads, or with srun add --mpi=pmi2 (MPICH) or "
                "--mpi=pmix (Open MPI)."
            )

    def fail(self, message: str, status: int, unexpected: bool) -> int:
        """End the job with one message, whichever ranks call this. Return the exit status if all do."""
        speaker = 0
        if self.team.size > 1:
            grace = _GRACE_SECONDS * max(ranks_per_core() / 8, 1)
            if not _within(grace, self._alarm.Ibarrier().Test):
                self._abort(message, status, grace)
            # Ranks that only heard of a crash leave the word to the one with the traceback.
            failures = self._alarm.allgather((unexpected, status))
            speaker = max(range(self.team.size), key=lambda rank: failures[rank][0])
            status = failures[speaker][1]
        if self.team.rank == speaker:
            print(message, file=sys.stderr, flush=True)
        return status

    def _abort(self, message: str, status: int, grace: float) -> None:
        """The others are waiting for us. The lowest of the failed ranks speaks and ends them all."""
        notices = [self._alarm.Isend(b"", rank) for rank in range(self.team.rank + 1, self.team.size)]
        if _within(grace / 2, self._alarm.Iprobe):
            time.sleep(4 * grace)
        sys.stdout.flush()
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message
        del notices
        # On any other communicator MPICH only exits, and its launcher may report the others' signal instead.
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)


def end_job(message: str, status: int) -> None:
    """End all ranks at once, from a thread whose main one is stuck outside MPI."""
    print(message, file=sys.stderr, flush=True)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1:
        time.sleep(0.2)  # lets the launcher forward the message
        mpi.COMM_WORLD.Abort(status)
    os._exit(status)


def hosts_in_turn(comm: Any, host: Any) -> Any:
    """Return the same ranks with each host's first, then each host's second, and so on. Collective.

    Members go to the lowest ranks, and would otherwise fill the first hosts. Rank 0 stays rank 0.
    """
    turn = host.Get_rank()
    host.Free()
    return comm.Split(0, turn)


def _start_mpi() -> Any:
    wanted = {"SUPPRESS_ABORT_MESSAGE": "1"} | (_CROWDED if ranks_per_core() > 2 else {})
    ours = {key: value for name, value in wanted.items() if (key := f"MPIR_CVAR_{name}") not in os.environ}
    os.environ.update(ours)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a mismatched launcher gets our own message
            from mpi4py import MPI
    except (ImportError, RuntimeError) as cause:
        if launched()[0] == 1:
            return None
        raise InputError(
            f"No MPI library could be loaded ({str(cause).splitlines()[0]}). "
            "Load your site's MPI module, or install one with: pip install 'parsmenkf[mpich]'."
        ) from None
    finally:
        for name in ours:  # MPI has read them, and a user's model must not inherit them
            del os.environ[name]
    comm = MPI.COMM_WORLD
    if comm.Get_size() in (1, ranks_on_host()):
        return comm
    return hosts_in_turn(comm, comm.Split_type(MPI.COMM_TYPE_SHARED))


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
