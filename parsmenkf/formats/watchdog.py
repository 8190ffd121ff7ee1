"""Ends the job if the HDF5 library loops for ever on a damaged file, which no exception can interrupt."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parsmenkf.parallel.world import end_job

SECONDS = 15.0  # of the processor, so waiting for a slow disk does not count
_MORE_PER_BYTE, _MOST_MORE = 1e-6, 100.0  # a large file may have very many variables


@contextmanager
def opening(path: Path) -> Iterator[None]:
    done, begun, limit = threading.Event(), os.times().user, SECONDS
    with suppress(OSError):
        limit += min(os.path.getsize(path) * _MORE_PER_BYTE, _MOST_MORE)

    def watch() -> None:
        while not done.wait(0.5):
            if os.times().user - begun > limit:
                end_job(
                    f"parsmenkf: error: {path} is damaged: the NetCDF library has worked for {limit:.0f} s "
                    "and not opened it. Copy or write it again.",
                    2,
                )

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
