"""What a cycling job is to do, as every rank knows it: the job file, the members, and the clock."""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parsmenkf.commands.files.ensemble import FileEnsemble, describe_ensemble, open_ensemble
from parsmenkf.commands.start.state import one_state
from parsmenkf.cycling.failures import FREE
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import member_paths
from parsmenkf.formats.ensemble.records import Record, date_text, parse_date
from parsmenkf.formats.ensemble.single import Restart, has_dates
from parsmenkf.formats.jobfile import Job, read_job
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener
from parsmenkf.models.user.placeholders import Moment, fill
from parsmenkf.models.user.table import UserModel, parse_model
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import NO_STATIC_PREDICTIONS, Settings
from parsmenkf.settings.option import flag
from parsmenkf.state.fields import Field

OBSERVATIONS = "observations.csv"  # in a cycle's folder, for a model that predicts them
SAME_DATE = 0.25  # of a step, which allows for times that are stored in float32
_NEEDED = {"step": 'step = "6h", the time between analyses', "cycles": "cycles = 10, the number of analyses"}
_OF_NATURE = (
    *("nature", "start", "step", "cycles", "seed", "variables", "grid", "conventions"),
    *("out", "overwrite", "resume", "checkpoint_every", "walltime"),
)


@dataclass(frozen=True)
class Plan:
    path: Path
    job: Job
    settings: Settings
    model: UserModel
    ensemble: FileEnsemble  # the initial one
    start: float
    truth_dir: Path  # what the name of the truth is relative to

    @property
    def size(self) -> int:
        return len(self.ensemble.members)

    @property
    def min_members(self) -> int:
        return self.model.min_members or self.size

    @property
    def calendar(self) -> str:
        return self.ensemble.members.record.calendar

    @property
    def fields(self) -> list[Field]:
        """The model's state: the analysed fields, and the other floating-point ones."""
        description, analysed = self.ensemble.description, [field.name for field in self.ensemble.fields]
        names = {*description.usual, *analysed, *(description.scalars if self.model.python else ())}
        return [field for name, field in description.fields.items() if name in names]

    @property
    def dry_run(self) -> Settings:
        """Settings that only compare. With noise the members may be identical, and a dry run adds none."""
        return replace(self.settings, dry_run=True, increments=False, dfs=False, model_noise=1.0)

    def time(self, cycle: float) -> float:
        return self.start + cycle * (self.settings.step or 0)

    def window(self, cycle: int) -> tuple[float, float]:
        """Return (start, end] of a cycle's observations. One formula gives both, so windows leave no gap."""
        end = cycle if self.settings.asynchronous else cycle + 0.5
        return self.time(end - 1), self.time(end)

    def lag(self, record: Record, cycle: int) -> float | None:
        """Return the steps by which a file's date falls short of a cycle's end, or None if it has no date."""
        if record.seconds is None:
            return None
        steps = (self.time(cycle) - record.seconds) / (self.settings.step or 1)
        return steps if abs(steps) > SAME_DATE else 0.0

    def stopped_short(self, record: Record, cycle: int) -> bool:
        """Tell whether a forecast is dated within its cycle, but before the end."""
        return 0 < (self.lag(record, cycle) or 0) <= 1 + SAME_DATE

    def truth(self, cycle: int) -> Path:
        known = {"time": Moment(self.time(cycle), self.calendar), "cycle": cycle}
        return self.truth_dir / os.path.expanduser(fill(self.settings.truth or "", known, "truth"))

    def label(self, number: int) -> str:
        return "free run" if number == FREE else self.ensemble.members.labels[number - 1]

    def word(self, number: int) -> str:
        """Return the label in a form that can name a file."""
        return re.sub(r"[^\w.]+", "_", self.label(number))[-100:]

    def initial(self, number: int) -> Restart:
        """Return a member's files. With a member dimension, they have yet to be split off from these."""
        members = self.ensemble.members
        files = [file for file in members.files if max(number, 1) - 1 in file.members]
        below = Path(str(number) if members.member_dim else "")
        return tuple(replace(file, members=range(1), relative=below / file.relative) for file in files)

    def dated(self, record: Record, cycle: int) -> Record:
        """Return the record with the date of a cycle's end, since a file's own may be stale or absent."""
        return replace(record, seconds=self.time(cycle), calendar=self.calendar)

    def placeholders(self, cycle: int, number: int, attempt: int, folder: Path) -> dict[str, Any]:
        step, streams = self.settings.step or 0.0, Streams(self.settings.seed or 0, cycle)
        purpose = "nature run" if self.settings.nature else "user model"  # no member may share its noise
        known = {
            "job_dir": str(self.model.job_dir),
            "python": sys.executable,
            "start": Moment(self.time(cycle - 1), self.calendar),
            "end": Moment(self.time(cycle), self.calendar),
            "seconds": int(step) if step.is_integer() else step,
            "cycle": cycle,
            "member": FREE if self.settings.nature else number,
            "attempt": attempt,
            "seed": int(streams.generator(purpose, number).integers(1, 2**31)),
        }
        if self.model.predictions:
            known["observations"] = str(folder.parent / OBSERVATIONS)
        several = len(self.ensemble.members.firsts) > 1
        names = {key: str(folder / self.model.restart(key, known, several)) for key in ("input", "output")}
        return known | names

    def restart_paths(self, number: int, known: Mapping[str, Any], key: str) -> list[Path]:
        """Return where the model finds a member's files, or with the key "output" where it writes them."""
        files = self.initial(number)
        names = [Path(file.relative.name) for file in files]
        if len(set(names)) < len(names):
            common = os.path.commonpath([file.relative for file in files])
            names = [file.relative.relative_to(common) for file in files]
        return [Path(known[key])] if len(files) == 1 else [known[key] / name for name in names]


def make_plan(team: Team, path: Path, flags: Mapping[str, Any], listener: Listener) -> Plan:
    """Read the job file and the members' headers. Collective."""
    read = None
    with team.together():
        if team.is_root:
            job, settings, model, paths = _read(path, flags)
            # Of records that have no dates, the latest is the state.
            when = settings.start if has_dates(paths[0], settings.member_dim) else None
            read = job, settings, model, paths, when
    job, settings, model, paths, when = team.broadcast(read)
    if settings.nature:
        with team.together():
            state = one_state(paths, when, "--nature", listener.warn)
        ensemble = describe_ensemble(team, state, settings, job.hints, listener)
    else:
        ensemble = open_ensemble(team, paths, replace(settings, time=when), job.hints, listener)
    record, size = ensemble.members.record, len(ensemble.members)
    start = parse_date(settings.start, record.calendar) if settings.start else record.seconds
    if start is None:
        raise InputError(
            f"{path} needs start = 2024-01-01T00:00:00Z, the time of the initial ensemble, since "
            f"{ensemble.description.path} has no date."
        )
    if not settings.start:
        record.require_exact(settings.step or 0, ensemble.description.path, "start")
    settings = replace(settings, start=date_text(start, record.calendar))
    if record.seconds is not None and abs(round(record.seconds) - round(start)) > record.rounding:
        listener.warn(
            f"start is {settings.start}, but {ensemble.description.path} is dated {record.date}. The job "
            "goes by start; check that this is meant."
        )
    if (model.min_members or 0) > size:
        raise InputError(
            f"{model.place} min_members is {model.min_members}, but the ensemble has {size} members. "
            "Lower it, or check [ensemble] files."
        )
    return Plan(path, job, settings, model, ensemble, start, Path() if "truth" in flags else path.parent)


def _read(path: Path, flags: Mapping[str, Any]) -> tuple[Job, Settings, UserModel, list[Path]]:
    job = read_job(path, "run")
    settings = Settings(**{"seed": 0, "checkpoint_every": 1, **job.keys, **flags})
    model = parse_model(job.model, path)
    settings = replace(settings, asynchronous=settings.asynchronous or bool(model.history))
    if settings.static and model.predictions:
        raise InputError(f"{model.place} predictions {NO_STATIC_PREDICTIONS}")
    for name, example in _NEEDED.items():
        if getattr(settings, name) is None:
            raise InputError(f"{path} needs a line such as {example}, above every table.")
    if settings.nature:
        if idle := [name for name in flags if name not in _OF_NATURE]:
            raise InputError(
                f"{flag(idle[0])} does nothing in a nature run, which only forecasts. Leave it out."
            )
        if "out" in job.keys and "out" not in flags and "nature" in flags:
            raise InputError(f"The nature run needs a folder other than the out of {path}. Give --out.")
        settings = Settings(**{name: getattr(settings, name) for name in _OF_NATURE})
        job, model = replace(job, members=settings.nature, sources=()), replace(model, min_members=None)
    if not job.members:
        raise InputError(f'{path} needs the initial members. Add [ensemble] with files = "init/mem*.nc".')
    if not (job.sources or settings.nature):
        raise InputError(f'{path} needs observations. Add [[observations]] with files = "obs.csv".')
    return job, settings, model, member_paths(job.members, settings.grid)
