"""A truth in files, which is observed as an ensemble of one member."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.commands.files.asynchronous import RecordFiles, timed_types
from parsmenkf.commands.files.ensemble import FileEnsemble, describe_files
from parsmenkf.commands.start.state import in_memory, load_state, one_state
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import loading
from parsmenkf.formats.ensemble.members import MemberFile
from parsmenkf.formats.ensemble.records import SAME_MOMENT, Record, parse_date
from parsmenkf.formats.ensemble.single import record_at
from parsmenkf.formats.ensemble.tiles import tile_number, with_tile
from parsmenkf.formats.ensemble.timeline import scan, timeline
from parsmenkf.formats.jobfile import Job, read_job
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import Warn
from parsmenkf.models.user.placeholders import fill, names_in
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
from parsmenkf.wording import command_line


def cycle_files(job: Job) -> dict[Path, float | None]:
    """Return the files of a cycling job's truth, if {cycle} names them, with the dates that the job gives."""
    keys = read_job(job.path, "run").keys if job.path and job.model else {}
    if job.path is None or "cycle" not in names_in(keys.get("truth", "")):
        return {}
    start, files = None, {}
    with suppress(InputError):  # then the files have dates, and a calendar, of their own
        start = parse_date(keys.get("start", ""), "standard")
    for cycle in range(keys.get("cycles", 0) + 1):
        path = job.path.parent / os.path.expanduser(fill(keys["truth"], {"cycle": cycle}, "truth"))
        while path.exists() and path not in files:  # the first tile stands for those after it
            files[path] = None if start is None else start + cycle * keys.get("step", 0)
            path = with_tile(path, (tile_number(path) or 0) + 1)
    if not files:
        remedy = command_line("run", job.path, "--nature", "STATE", "--out", "DIR")
        raise InputError(f"{job.path}: no cycle has its truth {keys['truth']}. Make it with {remedy}")
    return files


def open_truth(
    team: Team, given: Mapping[Path, float | None], settings: Simulation, job: Job, warn: Warn
) -> FileEnsemble:
    """The files with a record at the chosen time are the state, and all are its history. Collective.

    Each is `given` with the date that stands in if it has none.
    """
    paths = list(given)
    files = [MemberFile(path, Path(path.name), range(1), 0, Record({})) for path in paths]
    dates, state = [records for records, _ in scan(team, files, None, ())], None
    for own, (path, seconds) in zip(dates, given.items(), strict=True):
        if not own and seconds is not None:
            own.append(replace(record_at(path, seconds, "standard"), seconds=seconds))
    every = [record for records in dates for record in records]
    several = len({record.date for record in every}) > 1
    with team.together():
        if team.is_root:
            state = one_state(
                _holding(paths, dates, settings.time) if several else paths, settings.time, "simulate", warn
            )
    state = team.broadcast(state)
    if state.record.seconds is None and (stated := given.get(state.files[0].path)) is not None:
        dated = (replace(file, record=replace(file.record, seconds=stated)) for file in state.files)
        state = replace(state, files=tuple(dated))
    with team.together():
        reading = Settings(grid=settings.grid, conventions=settings.conventions)
        description = describe_files(state, reading, job.hints, warn)
        if settings.station_limit is not None:
            stations.check_limit(description)
            description = replace(description, station_limit=settings.station_limit)
    truth, fields = FileEnsemble(state, description, [], {}, []), list(description.fields.values())
    if not several:
        return truth
    contents = zip(files, dates, scan(team, files, None, fields), strict=True)
    found = [(replace(file, record=own), held) for file, records, (_, held) in contents for own in records]
    with team.together():
        return replace(truth, records=timeline(found, state, None, fields, state.record.seconds, False))


def observe_truth(truth: FileEnsemble, table: ObservationSet, sources: Sequence[Source], warn: Warn) -> None:
    """Give the rows the truth's values, under their own names and units, or else NaN and why. Collective."""
    table.status = table.status.with_name(table.status.equals(reasons.DUPLICATE), reasons.USED)
    conversion.assume_usual_units(table, np.isnan(table.value), truth.description)
    names, units = table.variable, table.units
    types = locate(table, truth.description, sources, None, warn)
    table.value = _predict(truth, table, types, warn)
    table.variable, table.type = names, Labels.constant("", len(table))
    for kind in types:
        if isinstance(kind.operator, Interpolation):
            conversion.convert_back(table, kind.rows, kind.operator.field, units, truth.description)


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
    held = dict(zip(paths, dates, strict=True))
    if any(own[-1] in there for own in dates if own):  # the next file may begin by repeating that record
        paths = [path for path, own in held.items() if not (own[1:] and own[0] in there)]
    return [path for path in paths if not held[path] or any(own in there for own in held[path])]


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
        records = RecordFiles(truth, timed, own)
        values[rows] = records.predict(table, rows, state, owners, in_memory, warn)[:, 0]
    for text in level_warnings(table, types):
        warn(text)
    return np.where(table.used, values, np.nan)
