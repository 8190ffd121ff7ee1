"""A job's output folder: one job at a time, no result lost by accident, and the summary last."""

import errno
import fcntl
import itertools
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.formats import summary, swap
from parsmenkf.formats.atomic import remove, temporary_name
from parsmenkf.formats.disk import writing
from parsmenkf.parallel.machine import peak_memory
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings

# Everything that a job may write. The summary goes first, so a half-cleared folder never looks finished, and
# the history last, so it still looks like a job's.
_HISTORY = "history.h5"
RESULTS = (
    summary.NAME,
    "members",
    "increments",
    "statistics.nc",
    "observations.csv",
    "reanalysis",
    "checkpoints",
    "cycles",
    "report.html",
    "figures",
    _HISTORY,
)
NEXT = ".next"  # where results wait, until they can take the place of the folder's
_LOCK = ".lock"


@dataclass(frozen=True)
class Output:
    team: Team
    folder: Path
    work: Path  # where the job writes: the folder itself, or NEXT in it
    command: str
    settings: Settings
    started: float  # by time.perf_counter

    def clear(self) -> None:
        """Remove the results in `work`. Call it as late as possible, so that bad input loses nothing."""
        with self.team.together():
            if self.team.is_root:
                for name in RESULTS:
                    remove(self.work / name)

    def publish(self) -> None:
        """Let the results that have waited replace the folder's, all at once. Collective."""
        with self.team.together(), writing(self.folder, self.folder):
            if self.team.is_root and self.work != self.folder:
                swap.swap(self.folder, self.work, RESULTS)

    def finish(self, contents: Mapping[str, Any]) -> None:
        """Write summary.json from the root's `contents` and what all jobs record, and publish. Collective."""
        peaks = self.team.allgather(round(peak_memory() / 2**20, 1))
        with self.team.together():
            if self.team.is_root:
                settings = {**self.settings.for_command(self.command), "out": str(self.folder)}
                common = {
                    "command": self.command,
                    "ranks": self.team.size,
                    "settings": {**settings, **contents.get("settings", {})},
                    "seconds": {"total": time.perf_counter() - self.started, **contents["seconds"]},
                    "peak_rss_mb": peaks,
                }
                summary.write_summary(self.work, {**common, **contents, **common})
        self.publish()


@contextmanager
def claim_output(
    team: Team, command: str, settings: Settings, label: str, inputs: Iterable[Path] = ()
) -> Iterator[Output]:
    """Make and lock the output folder. `label` begins the name of a default one. Collective."""
    started = time.perf_counter()
    with ExitStack() as held:
        folders = None
        with team.together():
            if team.is_root:
                try:
                    folders = _claim(held, command, settings, label, inputs)
                except OSError as cause:
                    raise InputError(
                        f"The output folder {settings.out or 'runs'} cannot be written: {cause.strerror}. "
                        "Give another with --out."
                    ) from None
        yield Output(team, *team.broadcast(folders), command, settings, started)


def recover(folder: Path) -> None:
    """For a reader: put in order what a killed job left, unless a job is at work there."""
    if (folder / swap.NAME).exists():
        with suppress(InputError, OSError), ExitStack() as held:
            _lock(held, folder)
            swap.settle(folder, RESULTS)


def _claim(
    held: ExitStack, command: str, settings: Settings, label: str, inputs: Iterable[Path]
) -> tuple[Path, Path]:
    """Return the output folder, and the one to work in."""
    folder = _new_folder(label) if settings.out is None else Path(settings.out)
    if settings.out is None or not folder.exists():
        folder.mkdir(parents=True, exist_ok=True)
        held.callback(_remove_if_empty, folder)
    _lock(held, folder)
    written = {folder.resolve() / name for name in (*RESULTS, NEXT, swap.NAME)}
    for path in inputs:
        if written.intersection((path.resolve(), *path.resolve().parents)):
            raise InputError(
                f"The input {path} lies where the results in {folder} go, and inputs are never modified. "
                "Give another folder with --out."
            )
    swap.settle(folder, RESULTS)
    found = [name for name in RESULTS if (folder / name).exists()]
    if found and not (settings.overwrite or settings.resume):
        raise InputError(
            f"{folder} already holds results ({', '.join(found)}). Give another folder with --out, "
            "or add --overwrite to replace them. For twin and run, --resume continues them."
        )
    work = folder / NEXT
    if not (settings.resume and (work / _HISTORY).exists()):
        remove(work)
        whole = command in ("analyze", "perturb")  # their results appear together, or not at all
        if whole or (found and command != "scaling" and not settings.resume):
            work.mkdir()
            held.callback(remove if whole else _remove_if_empty, work)
        else:
            work = folder
    swap.settle(work, RESULTS)
    for name in RESULTS:  # left by a job that was killed
        remove(temporary_name(work / name))
    return folder, work


def _new_folder(label: str) -> Path:
    stem = f"{label}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _lock(held: ExitStack, folder: Path) -> None:
    """The system drops this lock with the process, so a killed job never blocks its own resume."""
    path = folder / _LOCK
    file = held.enter_context(path.open("a"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # A job that ended just now may have unlinked the file that we opened.
        taken = os.fstat(file.fileno()).st_nlink == 0
    except OSError as cause:
        taken = cause.errno in (errno.EAGAIN, errno.EACCES)  # anything else: the file system has no locks
    if taken:
        raise InputError(
            f"Another job is writing to {folder}. Wait for it, or give another folder with --out."
        )
    held.callback(path.unlink, missing_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
