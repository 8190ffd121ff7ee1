"""Starting programs from a test, under the mpirun of this environment."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Open MPI refuses root and more ranks than cores unless told otherwise. MPICH ignores these.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Taken before this process starts MPI, which adds variables that would mislead a child.
ENVIRONMENT = {**_OPEN_MPI, **os.environ}


def mpirun(ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return [shutil.which("mpirun", path=path) or "mpirun", "-n", str(ranks)]


def run_python(*words, ranks=1, cwd=None, timeout=120, env=None):
    command = [*(mpirun(ranks) if ranks > 1 else []), sys.executable, *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, cwd=cwd, env={**ENVIRONMENT, **(env or {})}, text=True, start_new_session=True, **pipes
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)
