"""Which MPI library and which launcher are in use, found without starting MPI."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

OPEN_MPI, MPICH = "Open MPI", "MPICH"  # the two families. Intel's, Cray's and MVAPICH belong to MPICH's.

# In a process of its own, since a broken library may crash the one that loads it.
_PROBE = """
import json, os, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
maps = open("/proc/self/maps").read().split() if os.path.exists("/proc/self/maps") else []
files = [name for name in maps if os.path.basename(name).startswith("libmpi")]
name, version = MPI.get_vendor()
print(json.dumps([name, ".".join(map(str, version)), min(files, key=len, default="")]))
"""


@dataclass(frozen=True)
class Library:
    name: str = ""  # empty if none loads
    version: str = ""
    path: str = ""
    failure: str = ""

    @property
    def family(self) -> str:
        return OPEN_MPI if self.name == OPEN_MPI else MPICH if self.name else ""


@cache
def library() -> Library:
    status, output, errors = _ask([sys.executable, "-P", "-c", _PROBE])
    if status == 0:
        return Library(*json.loads(output.splitlines()[-1]))
    reasons = re.findall(r"^\w*(?:Error|Expired): (.*)", errors, re.MULTILINE)
    return Library(failure=reasons[-1] if reasons else f"loading it ends with status {status}")


def launcher() -> tuple[str, str]:
    """Return what started this process, and the family of libraries that it serves. Either may be empty."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return "Open MPI's mpirun", OPEN_MPI
    slurm = "SLURM_STEP_NUM_TASKS" in os.environ
    if "PMI_SIZE" in os.environ:
        return "srun --mpi=pmi2" if slurm and "MPI_LOCALNRANKS" not in os.environ else "MPICH's mpirun", MPICH
    if "PMIX_RANK" in os.environ:
        return "srun --mpi=pmix" if slurm else "a PMIx launcher", OPEN_MPI
    return "srun" if slurm else "", ""


def own_mpirun() -> str | None:
    """Return this environment's mpirun, which is its library's, or else the one on the PATH."""
    return shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")


def family_of(mpirun: str) -> str:
    answer = "".join(_ask([mpirun, "--version"])[1:])
    if re.search(r"Open ?(MPI|RTE)", answer):
        return OPEN_MPI
    return MPICH if re.search(r"HYDRA|Intel\(R\) MPI", answer) else ""


def _ask(command: list[str]) -> tuple[int, str, str]:
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as cause:
        return 1, "", f"Error: {cause}"
    return done.returncode, done.stdout, done.stderr
