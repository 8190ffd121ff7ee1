"""The command `simulate`: observations of a truth, which is taken as an ensemble of one member."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.files.asynchronous import RecordFiles, timed_types
from parsmenkf.commands.files.ensemble import FileEnsemble, describe_files
from parsmenkf.commands.start.state import Warn, in_memory, job_and_keys, load_state, one_state, require
from parsmenkf.errors import InputError
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import loading
from parsmenkf.formats.ensemble.members import MemberFile, grid_paths, member_paths
from parsmenkf.formats.ensemble.records import SAME_MOMENT, Record, date_text, parse_date
from parsmenkf.formats.ensemble.timeline import scan, timeline
from parsmenkf.formats.jobfile import Job
from parsmenkf.formats.observations import patterns
from parsmenkf.formats.observations.read import read_observations, source_files
from parsmenkf.formats.observations.source import Source, with_errors
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener
from parsmenkf.observations import conversion, stations
from parsmenkf.observations import set as reasons
from parsmenkf.observations.forward import Members, ModelPredictions
from parsmenkf.observations.innovations import level_warnings
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.observing import observe
from parsmenkf.observations.set import Labels, ObservationSet
from parsmenkf.observations.timing import as_predicted
from parsmenkf.observations.types import ObservationType, locate
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.start import Simulation
from parsmenkf.wording import counted

_FAR_SECONDS = 86400  # from a truth's only record, beyond which an observation earns a warning
_EXPLAINED = {
    reasons.OUTSIDE_GRID: "beyond the grid's edge, or above or below its levels",
    reasons.ON_LAND: "where the truth is masked or missing",
    reasons.FAR_FROM_GROUND: "further from the model's ground than --station-limit",
    reasons.NO_PREDICTION: "the operator gives no finite value",
    reasons.MISSING_VALUE: "a gap in the file",
}


def run_simulate(team: Team, path: Path | None, flags: Mapping[str, Any], listener: Listener) -> Path:
    """Write the table, and return its path. Collective."""
    plan, warn = None, listener.warn
    with team.together():
        if team.is_root:
            plan = _plan(path, flags)
    settings, job, paths, out = team.broadcast(plan)
    truth = _open_truth(team, paths, settings, job, warn)
    calendar = truth.records.calendar if truth.records else truth.members.record.calendar
    table = read_observations(job.sources, truth.description.columns, None, warn, calendar, team=team)
    table.status = table.status.with_name(table.status.equals(reasons.DUPLICATE), reasons.USED)
    conversion.assume_usual_units(table, np.isnan(table.value), truth.description)
    names, units = table.variable, table.units
    types = locate(table, truth.description, job.sources, None, warn)
    table.value = _predict(truth, table, types, warn)
    table.variable, table.type = names, Labels.constant("", len(table))
    for kind in types:
        if isinstance(kind.operator, Interpolation):
            conversion.convert_back(table, kind.rows, kind.operator.field, units, truth.description)
    if settings.noise:
        assert settings.seed is not None
        table.value += (
            table.error * Streams(settings.seed).normal("simulate", range(1), table.blocks()[team.rank])[0]
        )
    used, lines = _outcome(table, truth)
    if not used:
        raise InputError(
            "\n".join(["No row can be simulated." if lines else "The files hold no rows.", *lines])
        )
    _warn_of_times(table, truth, warn)
    with writing(out, out.parent):
        write_observations(out, table)
    noise = f"with seed {settings.seed}" if settings.noise else "with no noise"
    dated = team.any(bool(np.isfinite(table.time).any()))
    head = f"Simulated {counted(used, 'observation')} of {_span(truth, dated)}, {noise}"
    rest = ["These rows have no value, and their status says why:", *lines] if lines else []
    listener.note("\n".join([head, *rest, f"The table is {out}"]))
    return out


def _plan(path: Path | None, flags: Mapping[str, Any]) -> tuple[Simulation, Job, list[Path], Path]:
    job, keys = job_and_keys(path, "simulate", ("error", "station_limit", "truth", "noise"))
    if job.model:  # then that is the start, of which a truth needs no record
        keys.pop("time", None)
    settings = Simulation(**{**keys, **flags})
    sources = (Source(settings.obs),) if settings.obs else job.sources
    require(
        "simulate", {"--truth FILE": settings.truth, "--obs FILE...": sources, "--out FILE.csv": settings.out}
    )
    sources = tuple(replace(with_errors(own, settings.error), needs_value=False) for own in sources)
    named = [patterns.any_date(own, "truth") if patterns.is_dated(own) else own for own in settings.truth]
    paths, out = member_paths(named, settings.grid), Path(settings.out or "")
    if out.is_dir() or out.suffix in (".nc", ".nc4", ".gz"):
        raise InputError(f"--out cannot be {out}, since simulate writes one table as CSV. Give FILE.csv.")
    inputs = [*paths, *source_files(sources), *grid_paths(settings.grid), *filter(None, [path])]
    if out.exists() and any(own.exists() and os.path.samefile(out, own) for own in inputs):
        raise InputError(f"{out} is an input, and inputs are never modified. Give another --out.")
    if out.exists() and not settings.overwrite:
        raise InputError(f"{out} exists already. Give another --out, or add --overwrite to replace it.")
    with writing(out, out.parent):
        out.parent.mkdir(parents=True, exist_ok=True)
    return settings, replace(job, sources=sources), paths, out


def _open_truth(
    team: Team, paths: Sequence[Path], settings: Simulation, job: Job, warn: Warn
) -> FileEnsemble:
    """The files with a record at the chosen time are the state, and all are its history. Collective."""
    files = [MemberFile(path, Path(path.name), range(1), 0, Record({})) for path in paths]
    dates, state = [records for records, _ in scan(team, files, None, ())], None
    every = [record for records in dates for record in records]
    several = len({record.date for record in every}) > 1
    with team.together():
        if team.is_root:
            state = one_state(
                _holding(paths, dates, settings.time) if several else paths, settings.time, "simulate", warn
            )
    state = team.broadcast(state)
    with team.together():
        reading = Settings(grid=settings.grid, conventions=settings.conventions)
        description = describe_files(state, reading, job.hints, warn)
        if settings.station_limit is not None:
            stations.check_limit(description)
            description = replace(description, station_limit=settings.station_limit)
    truth, fields = FileEnsemble(state, description, [], {}, []), list(description.fields.values())
    if not several:
        return truth
    contents = zip(files, scan(team, files, None, fields), strict=True)
    found = [(replace(file, record=own), held) for file, (records, held) in contents for own in records]
    with team.together():
        return replace(truth, records=timeline(found, state, None, fields, state.record.seconds, False))


def _holding(paths: Sequence[Path], dates: Sequence[Sequence[Record]], when: str | None) -> list[Path]:
    """Return the files that have a record at that date, or else at the latest, and those with no dates."""
    every = sorted((record for records in dates for record in records), key=lambda own: own.seconds or 0)
    moment = parse_date(when, every[0].calendar) if when else every[-1].seconds or 0
    there = [own for own in every if abs((own.seconds or 0) - moment) <= SAME_MOMENT + own.rounding]
    if not there:
        raise InputError(
            f"The truth has no record at {when}. Give --time one of its dates, from {every[0].date} to "
            f"{every[-1].date}."
        )
    return [path for path, own in zip(paths, dates, strict=True) if not own or any(r in there for r in own)]


def _predict(
    truth: FileEnsemble, table: ObservationSet, types: Sequence[ObservationType], warn: Warn
) -> Array:
    """Return a value for each row, and NaN for those that are rejected. Collective."""
    team, files = table.team, truth.members
    timed = timed_types(truth, table, types, warn)
    read = team.allgather({name for kind in types for name in kind.operator.fields(kind.sites)})
    store = load_state(team, files, truth.description, set().union(*read), warn)
    owners = Blocks.on_root(1, team.size)
    own = owners.items(team.rank)
    state = Members(store, files.labels[: len(own)], lambda _, field: loading.read_rows(files, 0, field))
    rows = np.sort(np.concatenate([np.zeros(0, np.intp), *(part.kind.rows for part in timed)]))
    values = np.full(len(table), np.nan)
    *untimed, _ = as_predicted(table, types, ModelPredictions(rows, 0))
    predicted = observe(table, untimed, state, owners)
    values[table.used] = predicted[:, 0]
    if timed:
        values[rows] = RecordFiles(truth, timed, own).predict(table, rows, state, owners, in_memory, warn)[
            :, 0
        ]
    for text in level_warnings(table, types):
        warn(text)
    return np.where(table.used, values, np.nan)


def _span(truth: FileEnsemble, dated: bool = True) -> str:
    if truth.records is None or not dated:
        return "the truth" + f" at {truth.members.record.date}" * (truth.members.record.seconds is not None)
    first, *_, last = (date_text(seconds, truth.records.calendar) for seconds in truth.records.snapshots)
    return f"the truth from {first} to {last}"


def _outcome(table: ObservationSet, truth: FileEnsemble) -> tuple[int, list[str]]:
    """Return how many rows have a value, and a line for each reason why others have none. Collective."""
    counts, lines = table.counts(), []
    own = {why: table.place(table.status.equals(why).argmax()) for why in table.status.counts()}
    firsts = {why: place for share in table.team.allgather(own)[::-1] for why, place in share.items()}
    explained = _EXPLAINED | {reasons.OUTSIDE_WINDOW: f"not within {_span(truth)}"}
    for why, count in counts["rejected"].items():
        cause = f" ({explained[why]})" if why in explained else ""
        lines.append(f"  {count:,} {why}{cause}: {firsts[why]}{' and others' * (count > 1)}")
    return counts["used"], lines


def _warn_of_times(table: ObservationSet, truth: FileEnsemble, warn: Warn) -> None:
    record = truth.members.record
    apart = np.abs(table.time[table.used] - (np.nan if record.seconds is None else record.seconds))
    if truth.records is None and table.team.any(bool((apart > _FAR_SECONDS).any())):
        warn(
            f"The truth has one record, at {record.date}, which stands in for rows that are over a day from "
            "it. To observe each at its own time, give --truth the records of those times."
        )
