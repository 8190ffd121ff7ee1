"""The files of a cycling job below its output folder.

cycles/000007/mem004-try1-3fa09c/    one attempt at a forecast, with model.log
cycles/000007/observations.csv       for a model that predicts them; predictions/ collects its answers
cycles/000007/analysis/              members/ and statistics.nc: the next cycle's start. Also comparison.nc.
cycles/failures/                     the logs of failed attempts, which outlast `keep`
reanalysis/000007/                   its statistics.nc and observations.nc, which outlast `keep` too
members/, statistics.nc              the latest analysis, as hard links where the file system has them
"""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from parsmenkf.commands.files.analysis import MEMBERS
from parsmenkf.cycling.failures import FREE
from parsmenkf.formats.atomic import temporary_name
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import increments, stacking, statistics
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.single import Restart
from parsmenkf.formats.swap import swap

_LOG_BYTES = 2**20  # kept from the end of a failed attempt's log


class Folders:
    def __init__(self, out: Path) -> None:
        self.out, self._cycles = out, out / "cycles"

    def of(self, cycle: int) -> Path:
        return self._cycles / f"{cycle:06}"

    def analysis(self, cycle: int) -> Path:
        return self.of(cycle) / "analysis"

    def name(self, number: int, relative: Path) -> Path:
        """Return where a member's file lies below an analysis' folder."""
        return Path("free" if number == FREE else MEMBERS) / relative

    def keep_log(self, cycle: int, name: str, log: Path, reason: str) -> Path:
        kept, ending = self._cycles / "failures" / f"{cycle:06}-{name}.log", b""
        with writing(kept, self.out):
            if log.is_file():
                with log.open("rb") as file:
                    file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
                    ending = file.read(_LOG_BYTES)
            kept.parent.mkdir(exist_ok=True)
            kept.write_bytes(ending + os.fsencode(f"\nparsmenkf: in {log.parent}, {reason}.\n"))
        return kept

    def discard(self, unwanted: Callable[[int], bool]) -> None:
        """Remove cycles' folders. One that a stray process still writes to goes at a later call."""
        for folder in self._cycles.glob("[0-9]*"):
            if folder.name.isdigit() and unwanted(int(folder.name)):
                shutil.rmtree(folder, ignore_errors=True)

    def publish(self, cycle: int, live: Mapping[int, Restart], initial: MemberFiles) -> None:
        """Make a cycle's analysis the job's members/ and statistics.nc, and its increments/ if it has any."""
        staged = temporary_name(self.out / MEMBERS)
        with writing(self.out / MEMBERS, self.out):
            for file in initial.files:
                own = [live[k + 1][file.part] for k in file.members if k + 1 in live]
                changes = [self.analysis(cycle) / increments.NAME / one.relative for one in own]
                kinds = {
                    MEMBERS: [one.path for one in own],
                    increments.NAME: list(filter(Path.exists, changes)),
                }
                for name, paths in kinds.items():
                    if paths and initial.member_dim:
                        stacking.join(paths, initial.member_dim, file.path, staged / name / file.relative)
                    elif paths:
                        _link(paths[0], staged / name / file.relative)
            _link(self.analysis(cycle) / statistics.NAME, staged / statistics.NAME)
            swap(self.out, staged, (statistics.NAME, increments.NAME, MEMBERS))


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)
