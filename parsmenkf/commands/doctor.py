"""The doctor command: what is installed, whether it works across the ranks, and what to change."""

import os
import platform
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from parsmenkf.errors import RunError
from parsmenkf.listener import Listener
from parsmenkf.parallel import machine
from parsmenkf.parallel.installation import MPICH, family_of, launcher, library, own_mpirun
from parsmenkf.parallel.launcher import launched
from parsmenkf.version import VERSION
from parsmenkf.wording import counted

if TYPE_CHECKING:
    from parsmenkf.parallel.team import Team

_LIBRARIES = ("numpy", "scipy", "numba", "netCDF4", "h5py", "pandas", "matplotlib")
_TOLERANCE = 1e-10
_SHARED_MEMORY = 6 * 2**20  # that MPI wants in /dev/shm for each rank
_MOST_HOSTS = 8


@dataclass(frozen=True)
class Rank:
    host: str
    cores: int  # of its host
    bound_to: frozenset[int]  # empty if the system does not tell
    threads: int
    memory: int  # of its host
    shared_memory: int | None
    versions: str


def describe_mpi(listener: Listener) -> None:
    """Speak before MPI starts, since a wrong launcher may end the process there."""
    found, (name, family), size = library(), launcher(), launched()[0]
    listener.note(f"parsmenkf  {VERSION}, on Python {platform.python_version()} ({sys.executable})")
    described = f"{found.name} {found.version} ({found.path or 'place unknown'})"
    listener.note(f"MPI        {described if found.name else f'none: {found.failure}'}")
    listener.note(f"launcher   {f'{name}, {size} process' + 'es' * (size > 1) if name else 'none'}")
    on_path = shutil.which("mpirun")
    path_family = family_of(on_path) if on_path and launched()[1] == 0 else ""
    listener.note(f"mpirun     {on_path or 'not on the PATH'}{f' ({path_family})' if path_family else ''}")
    if not found.name:
        listener.warn(
            "No MPI library loads, so only a single process can run. Load your site's MPI module, or "
            "install one with: pip install 'parsmenkf[mpich]'. MPI4PY_LIBMPI can name a library's file."
        )
    elif family not in ("", found.family):
        plugin = "pmi2" if found.family == MPICH else "pmix"
        listener.warn(
            f"The launcher is {name}, but the library is {found.name}. If the job fails here, that is why. "
            f"Use the library's own mpirun, or srun --mpi={plugin}. To choose another library, set "
            "MPI4PY_LIBMPI, and look for a stray one on LD_LIBRARY_PATH."
        )
        time.sleep(2)  # the first rank's words must be out before any rank's failure ends it
    elif not name and path_family not in ("", found.family):
        own = own_mpirun()
        listener.warn(
            f"The mpirun on the PATH belongs to {path_family}, but the library is {found.name}, so it cannot "
            f"start this program. {f'Use {own}' if own != on_path else 'Load one MPI module for both'}."
        )


def describe_blas() -> tuple[str, int]:
    """Return the names and versions of the libraries that are loaded, and their threads."""
    from threadpoolctl import threadpool_info

    blas = [item for item in threadpool_info() if item["user_api"] == "blas"]
    names = [f"{item['internal_api']} {item['version']} {item.get('architecture') or ''}" for item in blas]
    threads = max((item["num_threads"] for item in blas), default=1)
    return "; ".join(sorted({name.strip() for name in names})) or "unknown", threads


def run_doctor(team: "Team", listener: Listener) -> None:
    """Describe BLAS and the hosts, warn of their faults, and check a known analysis. Collective."""
    from parsmenkf.commands.known_answer import largest_errors

    blas, threads = describe_blas()
    ranks = team.allgather(_this_rank(threads))
    listener.note(f"BLAS       {blas}")
    listener.note(f"threads    {'/'.join(map(str, sorted({rank.threads for rank in ranks})))} for each rank")
    hosts = by_host(ranks)
    for host, own in list(hosts.items())[:_MOST_HOSTS]:
        listener.note(
            f"host       {host}: ranks {len(own)}, cores {own[0].cores}, "
            f"free memory {own[0].memory / 2**30:.1f} GB"
        )
    if len(hosts) > _MOST_HOSTS:
        listener.note(f"           and {len(hosts) - _MOST_HOSTS} more hosts")
    with team.together():
        if team.is_root:
            listener.note(f"libraries  {', '.join(f'{name} {_version(name)}' for name in _LIBRARIES)}")
    for warning in (*misconfigurations(ranks), *_folder_warnings(team)):
        listener.warn(warning)
    errors = largest_errors(team)
    for layout, error in errors.items():
        listener.note(f"analysis   {layout}: differs from the Kalman formula by {error:.1e}")
    if not all(error <= _TOLERANCE for error in errors.values()):
        raise RunError(
            f"The test analysis is wrong: it should agree to {_TOLERANCE:g}. Do not use this installation. "
            "Try one process, another BLAS and another MPI library, to find which is at fault."
        )
    more = " To test MPI too, start this command as you would a job." * (team.size == 1)
    listener.note(f"The analysis is correct on {counted(team.size, 'rank')}.{more}")


def by_host(ranks: Sequence[Rank]) -> dict[str, list[Rank]]:
    hosts: dict[str, list[Rank]] = {}
    for rank in ranks:
        hosts.setdefault(rank.host, []).append(rank)
    return hosts


def misconfigurations(ranks: Sequence[Rank]) -> list[str]:
    """Return one warning of each kind, about the first host that earns it."""
    found: dict[str, str] = {}
    for host, own in by_host(ranks).items():
        for kind, text in _host_warnings(own):
            found.setdefault(kind, f"On {host}, {text}")
    if other := next((rank for rank in ranks if rank.versions != ranks[0].versions), None):
        found["versions"] = (
            f"The ranks run different software: {ranks[0].versions} on {ranks[0].host}, but {other.versions} "
            f"on {other.host}. Use one environment, on a file system that all hosts see."
        )
    return list(found.values())


def _host_warnings(own: Sequence[Rank]) -> Iterator[tuple[str, str]]:
    count, cores, threads = len(own), own[0].cores, sum(rank.threads for rank in own)
    allowed = len(frozenset().union(*(rank.bound_to for rank in own)))
    if count > cores:
        yield "ranks", f"{count} ranks share {cores} cores. Results are right, but fewer ranks are faster."
    elif 0 < allowed < count:
        remedy = "Start the job with --bind-to none (mpirun) or --cpu-bind=cores (srun)."
        yield "binding", f"{count} ranks are bound to {allowed} of the {cores} cores. {remedy}"
    if threads > max(cores, count):
        remedy = f"Unset {' and '.join(machine.THREAD_VARIABLES[:2])}, and the program fits them itself."
        yield "threads", f"the ranks run {threads} BLAS threads on {cores} cores, which is slow. {remedy}"
    if count > 1 and (free := own[0].shared_memory) is not None and free < count * _SHARED_MEMORY:
        remedy = "In a container, raise it, as with docker run --shm-size=1g."
        yield "shm", f"/dev/shm has only {free >> 20} MB free, and MPI may die of a bus error. {remedy}"


def _this_rank(threads: int) -> Rank:
    found = library()
    return Rank(
        socket.gethostname(),
        machine.cores_on_host(),
        frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()),
        threads,
        machine.host_memory(),
        shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else None,
        f"parsmenkf {VERSION}, NumPy {_version('numpy')}, {found.name} {found.version}",
    )


def _version(name: str) -> str:
    try:
        return str(import_module(name).__version__)
    except Exception as cause:  # a binary mismatch raises all kinds
        raise RunError(f"{name} cannot be imported ({cause}). Install it again with pip.") from None


def _folder_warnings(team: "Team") -> list[str]:
    """Every rank writes into a job's output folder, so all must see the same one."""
    with ExitStack() as held:
        name = None
        with suppress(OSError):
            if team.is_root:
                name = held.enter_context(tempfile.NamedTemporaryFile(dir=".", prefix=".doctor-")).name
        if (name := team.broadcast(name)) is None:
            return ["The current folder cannot be written. Give jobs an --out that can."]
        blind = [
            host for host in team.allgather("" if os.path.exists(name) else socket.gethostname()) if host
        ]
    remedy = "Give jobs an --out on a file system that all hosts share."
    return [f"{blind[0]} does not see the first rank's current folder. {remedy}"] if blind else []
