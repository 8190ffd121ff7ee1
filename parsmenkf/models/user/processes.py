"""A rank's model processes: their environment, and their end, whatever becomes of the rank."""

import itertools
import os
import resource
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from parsmenkf.models.user import guard
from parsmenkf.parallel.machine import THREAD_VARIABLES, cores_on_host, ranks_on_host

GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL
# A child that sees these takes itself for one of our ranks, and fails or hangs as it starts MPI.
_LAUNCHERS = (
    *("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL", "MV2_COMM_WORLD_", "PALS_"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_PMI", "SLURM_SRUN_", "SLURM_CPU_BIND"),
)
_SIGNS_OF_LAUNCHER = ("PMI_RANK", "PMI_FD", "PMI_PORT", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_ID")
_USERS_OWN = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_rmaps_", "PRTE_MCA_rmaps_")

Process = subprocess.Popen[bytes]


def model_environment(parallel: int) -> dict[str, str]:
    """Return ours, without what a launcher added. With no launcher, MPI's variables are the user's own."""
    environment = dict(os.environ)
    if any(name in environment for name in _SIGNS_OF_LAUNCHER):
        for name in os.environ:
            if name.startswith(_LAUNCHERS) and not name.startswith(_USERS_OWN):
                del environment[name]
    share = max(cores_on_host() // ranks_on_host(), 1)
    if all(environment.get(name) == str(share) for name in THREAD_VARIABLES):  # as fit_threads left them
        environment |= dict.fromkeys(THREAD_VARIABLES, str(max(share // parallel, 1)))
    return environment


def ending(status: int) -> str:
    """Say how a process ended, to follow its name in a sentence."""
    if status >= 0:
        return f"ended with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


@contextmanager
def _passing_on(mark: str) -> Iterator[None]:
    """Give the processes that start in the block their mark as a limit, where the system allows it."""
    before = resource.getrlimit(guard.MARK_LIMIT) if sys.platform == "linux" else None
    try:
        if before:
            with suppress(ValueError, OSError):
                resource.setrlimit(guard.MARK_LIMIT, (int(mark), before[1]))
        yield
    finally:
        if before:
            resource.setrlimit(guard.MARK_LIMIT, before)


class Supervisor:
    """Each process gets a session of its own, so that signals to the job do not reach it."""

    def __init__(self, parallel: int) -> None:
        self._environment = model_environment(parallel)
        self._mark, self._count = str(10**12 + secrets.randbelow(8 * 10**12)), itertools.count()
        self._marks: dict[Process, str] = {}
        self._guard: Process | None = None

    def start(
        self, words: Sequence[str], folder: Path, variables: Mapping[str, str], **streams: Any
    ) -> Process:
        if self._guard is None:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", guard.__file__, self._mark],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        mark = f"{self._mark}{next(self._count) % 10**6:06}"
        environment = {**self._environment, "PWD": str(folder), **variables, guard.MARK: mark}
        with _passing_on(mark):
            process = subprocess.Popen(words, cwd=folder, env=environment, start_new_session=True, **streams)
        self._marks[process] = mark
        self._tell(process.pid)
        return process

    def end(self, *processes: Process) -> None:
        """End these, if they still run, and whatever they have left behind."""
        running = [process for process in processes if process.poll() is None]
        guard.send([process.pid for process in running], signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS
        for process in running:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
        for process in processes:
            mark = self._marks.pop(process)
            if process.returncode == 0 and process not in running:  # spares the search of every process
                guard.send([process.pid], signal.SIGKILL)
            else:
                guard.kill([process.pid], mark)
            process.wait()
            for stream in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    stream.close()
            self._tell(-process.pid)

    def close(self) -> None:
        self.end(*self._marks)
        if self._guard is not None:
            self._guard.communicate()
            self._guard = None

    def _tell(self, group: int) -> None:
        if self._guard is not None and self._guard.stdin is not None:
            with suppress(OSError):
                self._guard.stdin.write(b"%d\n" % group)
