"""The cores and memory that this process may count on. Importable before NumPy and MPI start."""

import math
import os
import re
import resource
import sys
from functools import cache
from pathlib import Path

_LOCAL_SIZE = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def ranks_on_host() -> int:
    """Return how many ranks the launcher started on this host."""
    for name in _LOCAL_SIZE:
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    # Slurm lists the step's hosts in order, as in "4(x2),3".
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, repeat in groups for _ in range(int(repeat or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return tasks[int(node)] if node.isdigit() and int(node) < len(tasks) else max(tasks, default=1)


def _allowed_cores(process: int) -> int:
    try:
        return len(os.sched_getaffinity(process))
    except (AttributeError, OSError):
        return os.cpu_count() or 1


@cache
def cores_on_host() -> int:
    """Return the cores that the host's ranks share. A launcher may bind each rank, so ask its parent too."""
    cores = _allowed_cores(0)
    if ranks_on_host() > 1:
        cores = max(cores, _allowed_cores(os.getppid()))
    for quota in _cgroup_values("cpu.max"):
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def ranks_per_core() -> float:
    return ranks_on_host() / cores_on_host()


def fit_threads() -> None:
    """Fit ranks times BLAS threads to the cores, unless the user chose. Call it before importing NumPy."""
    if not any(os.environ.get(name) for name in THREAD_VARIABLES):
        threads = max(min(cores_on_host() // ranks_on_host(), _allowed_cores(0)), 1)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
        # Idle OpenBLAS threads spin for 2^26 cycles by default, and would take the cores from our own.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")


def host_memory() -> int:
    """Return the bytes that this host's ranks may use together: what is free, within the job's limits."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if free := _kilobytes("/proc/meminfo", "MemAvailable"):
        limits.append(free)
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _cgroup_values(name) if words and words[0].isdigit()]
    for name, times in (
        ("SLURM_MEM_PER_NODE", "1"),
        ("SLURM_MEM_PER_CPU", os.getenv("SLURM_CPUS_ON_NODE", "")),
    ):
        megabytes = os.environ.get(name, "")
        if megabytes.isdigit() and times.isdigit() and int(megabytes):
            limits.append(int(megabytes) * int(times) * 2**20)
    return min(limits)


def usable_memory(ranks: int = 1) -> int:
    """Return the bytes that this process may use if it shares the host's memory among `ranks`."""
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    share = host_memory() // ranks
    return share if address_space == resource.RLIM_INFINITY else min(share, address_space)


def peak_memory() -> int:
    """Return this process's peak resident bytes."""
    # getrusage also counts what the parent held when it started us, so it is the second choice.
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return _kilobytes("/proc/self/status", "VmHWM") or usage


def _read(path: Path | str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _kilobytes(path: str, name: str) -> int:
    match = re.search(rf"^{name}:\s*(\d+) kB", _read(path), re.MULTILINE)
    return int(match[1]) * 1024 if match else 0


def _cgroup_values(name: str) -> list[list[str]]:
    """Return the words of a control file in each of this process's control groups and their parents."""
    values = []
    for line in _read("/proc/self/cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents):
            values.append(_read(f"/sys/fs/cgroup/{controller}/{folder}/{name}").split())
    return values
