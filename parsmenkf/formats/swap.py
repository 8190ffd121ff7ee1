"""Replace several entries of a folder at one instant, and leave its other entries alone.

Each old entry is exchanged with a link that leads to its new place in .swap/shown. One more exchange makes
that the folder of the new entries, which then take the places of the links. A reader thus finds all the old
or all the new, wherever the process is killed. `settle` moves back whatever is shown, which undoes a swap
before that instant and completes it afterwards.

A file system that cannot exchange, such as NFS, gets plain renames. Entries are then absent until `settle`.
"""

import ctypes
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from parsmenkf.formats.atomic import remove

NAME = ".swap"
_SHOWN = Path(NAME, "shown")
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)


def swap(folder: Path, new: Path, names: Sequence[str]) -> None:
    """Make the `names` in `folder` those in `new`, or absent. The first goes first and comes last."""
    shown, old = folder / _SHOWN, folder / NAME / "old"
    try:
        shown.mkdir(parents=True)
        for name in names:
            if os.path.lexists(folder / name):
                if not (_link(shown, name) and _exchange(folder / name, shown / name)):
                    remove(shown / name)
                    (folder / name).rename(shown / name)
            elif (new / name).exists():
                _link(folder, name)
        waiting = new.rename(folder / NAME / "new")
        if not _exchange(shown, waiting):
            shown.rename(old)
    finally:
        settle(folder, names)


def settle(folder: Path, names: Sequence[str]) -> None:
    """End a swap that was cut short, if there is one."""
    shown, waiting = folder / _SHOWN, folder / NAME / "new"
    if not (folder / NAME).exists():
        return
    if not shown.exists() and waiting.exists():
        waiting.rename(shown)
    for name in reversed(names):
        held = os.path.lexists(shown / name) and not _is_link(shown, name)
        if _is_link(folder, name) and not (held and _exchange(folder / name, shown / name)):
            (folder / name).unlink()
        if held and not os.path.lexists(folder / name):
            (shown / name).rename(folder / name)
    remove(waiting)  # first, since beside no `shown` it would count as new
    remove(folder / NAME)


def _exchange(first: Path, second: Path) -> bool:
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return _renameat2 is not None and _renameat2(*paths, _RENAME_EXCHANGE) == 0


def _link(place: Path, name: str) -> bool:
    with suppress(OSError):  # not every file system has links
        (place / name).symlink_to(_SHOWN / name)
    return _is_link(place, name)


def _is_link(place: Path, name: str) -> bool:
    return (place / name).is_symlink() and (place / name).readlink() == _SHOWN / name
