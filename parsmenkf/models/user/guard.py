"""Ending a model's processes. As a program, it does so once the rank that started it has died.

A rank that gets SIGKILL cannot clean up, but its end closes this program's standard input. Only the standard
library is imported, so that it starts at once.
"""

import os
import resource
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress

MARK = "PARSMENKF_FORECAST"  # in a model's environment, and so in that of its children
# A child may clear its environment, so the mark is its RLIMIT_LOCKS too, which Linux passes on and ignores.
MARK_LIMIT = 10


def marked(mark: str) -> list[int]:
    """Return the processes whose mark begins with `mark`. MPI ranks leave their parent's process group."""
    entry, found = f"\0{MARK}={mark}".encode(), []
    for name in os.listdir("/proc") if os.path.isdir("/proc/self") else ():
        if name.isdigit():
            with suppress(OSError), open(f"/proc/{name}/environ", "rb") as file:
                if entry in b"\0" + file.read() or _limit_is_marked(int(name), mark):
                    found.append(int(name))
    return found


def _limit_is_marked(process: int, mark: str) -> bool:
    """A process that has ended keeps its limits, but has no program."""
    limit = resource.prlimit(process, MARK_LIMIT)[0]
    return str(limit).startswith(mark) and os.path.exists(f"/proc/{process}/exe")


def send(groups: Collection[int], number: int) -> None:
    for group in groups:
        with suppress(OSError):
            os.killpg(group, number)


def kill(groups: Collection[int], mark: str) -> None:
    send(groups, signal.SIGKILL)
    for _ in range(20):  # one may have been starting another
        processes = marked(mark)
        if not processes:
            break
        for process in processes:
            with suppress(OSError):
                os.kill(process, signal.SIGKILL)
        time.sleep(0.005)


def watch(mark: str) -> None:
    """Each line names a process group that has started or, with a minus sign, has ended."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    groups: set[int] = set()
    for group in map(int, sys.stdin):
        groups = groups | {group} if group > 0 else groups - {-group}
    if groups:
        send(groups, signal.SIGTERM)  # lets a launcher end its ranks on other hosts
        time.sleep(0.3)
    kill(groups, mark)


if __name__ == "__main__":
    watch(sys.argv[1])
