"""The elapsed time of a job's phases, which leave no gap between them."""

import time


class Stopwatch:
    def __init__(self, started: float | None = None) -> None:
        """`started` is by time.perf_counter, and by default now."""
        self.started = self._last = time.perf_counter() if started is None else started
        self.seconds: dict[str, float] = {}

    def lap(self, phase: str, **parts: float) -> None:
        """Give a phase the time since the last lap. `read_members` counts towards `read` too.

        `parts` of that time were measured elsewhere, and go to the phases of their names beside it.
        """
        before, self._last = self._last, time.perf_counter()
        whole, spent = phase.partition("_")[0], self._last - before
        shares = {f"{whole}_{name}": seconds for name, seconds in parts.items()}
        for name, seconds in {whole: spent, **shares, phase: spent - sum(parts.values())}.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
