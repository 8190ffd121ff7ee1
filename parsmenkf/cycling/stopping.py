"""Requests to checkpoint and stop. Importable before NumPy and MPI start, so no signal comes too early."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class StopRequest:
    """The signal handler. It only takes note: the job acts between cycles, when all ranks can agree."""

    def __init__(self) -> None:
        self.signal = 0  # the number of the one that reached this process, if any did
        self.started = time.monotonic()  # the wall time counts from here

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.signal = number


@contextmanager
def listening() -> Iterator[StopRequest]:
    """Catch the signals within the block. An inner block shares the outer one's request and clock."""
    current = signal.getsignal(SIGNALS[0])
    request = current if isinstance(current, StopRequest) else StopRequest()
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                previous = signal.signal(number, request)  # None if it was set outside Python
                handlers.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
        yield request
