"""Messages and progress as whole lines. Under a launcher nothing tells a terminal from a batch log."""

import os
import sys
import time
from typing import TextIO

from parsmenkf.listener import Listener

_SHORTEST_GAP, _LONGEST_GAP = 1.0, 60.0  # seconds between progress lines


class Console(Listener):
    def __init__(self) -> None:
        self._start: tuple[float, int] | None = None
        self._last = (0.0, 0)

    def note(self, text: str) -> None:
        _say(text, sys.stdout)

    def warn(self, text: str) -> None:
        _say(f"parsmenkf: warning: {text}", sys.stderr)

    def progress(self, done: int, total: int, detail: str = "") -> None:
        now = time.monotonic()
        if self._start is None or done <= self._start[1]:
            self._start = self._last = (now, done)
            return
        gap, tenth_passed = now - self._last[0], done - self._last[1] >= total / 10
        if done == total or gap >= _LONGEST_GAP or (gap >= _SHORTEST_GAP and (tenth_passed or gap > 10)):
            self._last = (now, done)
            elapsed = now - self._start[0]
            left = elapsed * (total - done) / (done - self._start[1])
            clock = f"took {_span(elapsed)}" if done == total else f"{_span(left)} left"
            self.note("  ".join(filter(None, [f"cycle {done:{len(str(total))}}/{total}", detail, clock])))


def printable(text: str) -> str:
    """Keep names from users' files from steering the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _say(text: str, stream: TextIO) -> None:
    try:
        print(printable(text), file=stream, flush=True)
    except BrokenPipeError:  # a reader that has left, as `head` does, is no reason to lose the job
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _span(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{rest:02}s" if minutes else f"{rest}s"
