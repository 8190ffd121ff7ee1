"""Failures to write, explained by name."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parsmenkf.errors import RunError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(name: Path | str, folder: Path) -> Iterator[None]:
    """Explain a failure to write `name`, which lies in `folder`. Nothing is left under a final name."""
    try:
        yield
    except (OSError, RuntimeError) as cause:
        if isinstance(cause, RuntimeError) and "NetCDF: " not in str(cause) and not _system_reason(cause):
            raise
        reason = getattr(cause, "strerror", None) or str(cause)
        full = getattr(cause, "errno", None) in _FULL or _system_reason(cause) in _FULL
        if not full and "NetCDF: " in reason and folder.is_dir() and shutil.disk_usage(folder).free < 2**20:
            reason, full = os.strerror(errno.ENOSPC), True  # HDF5 does not say why it failed
        remedy = "The disk or the quota is full. Make room" if full else "Check the disk and your rights"
        raise RunError(f"{name} cannot be written: {reason}. {remedy}, or give another --out.") from None


def _system_reason(cause: Exception) -> int | None:
    """The NetCDF-3 library passes on the system's words, but not its number."""
    return next((code for code in (*_FULL, errno.EIO) if str(cause) == os.strerror(code)), None)


def reserve(descriptor: int, size: int) -> None:
    """Give an open file its length, and learn now whether the disk has room for it."""
    try:
        if size and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as cause:
        if cause.errno in _FULL:
            raise
    os.ftruncate(descriptor, size)
