"""Jobs that a test watches, signals or kills while they run."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.launch import ENVIRONMENT, mpirun


@contextmanager
def started(*words, ranks=1, cwd=None):
    """Yield a running parsmenkf, whose errors come with its output. Leaving the block kills it."""
    command = [*(mpirun(ranks) if ranks > 1 else []), sys.executable, "-m", "parsmenkf", *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=cwd, env=ENVIRONMENT, text=True, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_tree(process.pid)


def family_of(root):
    """A launcher puts each rank in a process group of its own, so find the job's descendants."""
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True)
    pairs = [tuple(map(int, line.split())) for line in listing.stdout.splitlines()]
    family = [root]
    for parent in family:
        family += [child for child, other in pairs if other == parent]
    return family


def kill_tree(root):
    family = family_of(root)
    for process in family:
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, family)))  # and so the folder's lock is free


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def is_alive(process):
    """A zombie has ended, though nobody may ever collect it in a container."""
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
