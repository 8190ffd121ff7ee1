"""From sources to one table of observations, whose rows are dealt over the ranks in file order."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import paths
from parsmenkf.formats.observations import patterns, roles, screening
from parsmenkf.formats.observations.patterns import DatedFile
from parsmenkf.formats.observations.reading import FileTeam, Reading, Request
from parsmenkf.formats.observations.registry import read_file
from parsmenkf.formats.observations.source import Source
from parsmenkf.listener import Warn, ignore
from parsmenkf.observations.exchange import deal_in_order
from parsmenkf.observations.set import MISSING_TIME, OUTSIDE_WINDOW, Mask, ObservationSet, join_column
from parsmenkf.parallel.team import Team
from parsmenkf.plugins import Given

Window = tuple[float, float]  # (start, end], in seconds since 1970 in the calendar

SMALL_FILE = 2**18  # bytes: not worth the meetings that sharing it takes
_MOST_SHARED = 64  # files
_OPENING = 2**14  # what opening a file costs, in bytes read


@dataclass(frozen=True)
class _Entry:
    """One file of one source."""

    source: int
    path: Path
    date: DatedFile | None = None
    neighbour: bool = False  # its name is outside the window, but some of its rows may be inside
    size: int = 0
    modified: int = 0  # so that a file that has changed is another entry


@dataclass
class _Contents:
    """What came of reading a file. Only the rows differ from rank to rank."""

    readings: list[Reading] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: Exception | None = None


def _entries(sources: Sequence[Source], window: Window | None, calendar: str) -> Iterator[_Entry]:
    for index, source in enumerate(sources):
        if isinstance(source.reader, Given):  # a table in memory
            yield _Entry(index, Path(source.place))
            continue
        found: dict[str, _Entry] = {}
        for pattern in source.files:
            if not patterns.is_dated(pattern):
                entries = [_Entry(index, path) for path in paths.expand([pattern], source.base_dir)]
            elif files := patterns.dated_files(pattern, source.base_dir, calendar, source.place):
                inside, beside = map(set, patterns.around(files, *window) if window else (files, []))
                entries = [_Entry(index, f.path, f, f in beside) for f in files if f in inside or f in beside]
            else:
                raise InputError(
                    f"{source.place}: {source.base_dir / pattern} matches no file of any date. Check the "
                    "pattern: it is relative to the job file."
                )
            for entry in entries:
                found.setdefault(os.path.abspath(entry.path), entry)
        for entry in found.values():
            with suppress(OSError):
                status = entry.path.stat()
                entry = replace(entry, size=status.st_size, modified=status.st_mtime_ns)
            yield entry


def _listed(team: Team, sources: Sequence[Source], window: Window | None, calendar: str) -> list[_Entry]:
    """One rank looks, so that all agree while files are arriving."""
    with team.together():
        entries = list(_entries(sources, window, calendar)) if team.is_root else None
    return team.broadcast(entries)


def source_files(sources: Sequence[Source]) -> list[Path]:
    """Return every file that the sources name, whatever its date."""
    dated = [
        path
        for source in sources
        for pattern in filter(patterns.is_dated, source.files)
        for path in paths.matches(patterns.any_date(pattern, source.place), source.base_dir)
    ]
    plain = [paths.expand([p for p in s.files if not patterns.is_dated(p)], s.base_dir) for s in sources]
    return [path for files in plain for path in files] + dated


def _read(
    entry: _Entry, source: Source, axes: Sequence[str], calendar: str, ranks: FileTeam, listing: bool = False
) -> list[Reading]:
    request = Request(entry.path, source, roles.own_axes(axes, source, listing), calendar, ranks, listing)
    readings = screening.screen(read_file(request), request)
    for reading in readings:
        if entry.source:
            reading.table.source[:] = entry.source
        if entry.date and "time" not in reading.declared:
            reading.set_numbers("time", np.full(len(reading.table), entry.date.start))
    return readings


def _read_files(
    team: Team, entries: Sequence[_Entry], read: Callable[[_Entry, FileTeam], list[Reading]]
) -> Iterator[_Contents]:
    """Yield each file's contents in turn. Collective.

    All ranks share a file that is more than one rank's fair part. The others are dealt whole, and are
    read with no messages but one for all of them.
    """

    def attempt(entry: _Entry, readers: Team) -> _Contents:
        ranks = FileTeam(readers)
        try:
            with ranks.together():
                readings = read(entry, ranks)
        except (InputError, RunError) as fault:
            return _Contents([], ranks.warnings, fault)
        return _Contents(readings, ranks.warnings)

    limit = max(SMALL_FILE, sum(entry.size for entry in entries) / min(team.size, _MOST_SHARED))
    costs = {index: entry.size + _OPENING for index, entry in enumerate(entries) if entry.size <= limit}
    total, own = sum(costs.values()), {}
    with team.together():
        for (index, cost), end in zip(costs.items(), accumulate(costs.values()), strict=True):
            if (end - cost // 2) * team.size // total == team.rank:
                own[index] = attempt(entries[index], Team())
                if own[index].fault and not entries[index].neighbour:
                    break
    reports = team.allgather({index: replace(found, readings=[]) for index, found in own.items()})
    whole = {index: found for report in (*reports, own) for index, found in report.items()}
    own.clear()
    for index, entry in enumerate(entries):
        yield whole.pop(index) if index in costs else attempt(entry, team)


def _inside(table: ObservationSet, window: Window) -> Mask:
    return (table.time > window[0]) & (table.time <= window[1])


def _warn_of_coarse_times(reading: Reading, window: Window, ranks: FileTeam) -> None:
    """Times on the hour are taken to be meant so, however coarse their type."""
    table, step = reading.table, reading.time_step
    if step > 1:
        edge = np.minimum(np.abs(table.time - window[0]), np.abs(table.time - window[1]))
        if (rows := table.used & (edge <= step / 2) & (table.time % 3600 > 0)).any():
            warning = (
                f"{table.place(rows.argmax())}: the time is stored as float32, which is too coarse, in steps "
                f"of {step:.0f} s, to tell whether it is in the window. Store times as float64."
            )
            ranks.warn(warning, "coarse time")


def _part(reading: Reading, window: Window) -> Reading:
    return replace(reading, table=reading.table.select(_inside(reading.table, window)))


def _joined(team: Team, files: list[list[Reading]], calendar: str) -> ObservationSet:
    """Make one table of the rows that the ranks hold of each file, which are given up. Collective."""
    own = {(n, k, team.rank): part for n, parts in enumerate(files) for k, part in enumerate(parts)}
    files.clear()
    listed = team.allgather([(key, len(part.table), tuple(part.table.position)) for key, part in own.items()])
    parts = sorted(part for held in listed for part in held)
    starts = dict(
        zip((key for key, _, _ in parts), accumulate((n for _, n, _ in parts), initial=0), strict=False)
    )
    axes = dict.fromkeys(axis for _, _, held in parts for axis in held)
    numbers = [starts[key] + np.arange(len(part.table)) for key, part in own.items()]
    pieces = [
        part.table.columns(axes) | {"serial": np.full(len(part.table), part.serial_ids)}
        for part in own.values() or [Reading(ObservationSet.blank(0))]
    ]
    own.clear()
    columns = {name: join_column([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}
    columns = deal_in_order(team, columns, join_column(numbers or [np.arange(0)]))
    del numbers
    table = ObservationSet.of(columns, calendar, team)
    screening.reject_duplicates(table, columns["serial"])
    return table


def read_observations(
    sources: Sequence[Source],
    axes: Sequence[str] = (),
    window: Window | None = None,
    warn: Warn = ignore,
    calendar: str = "standard",
    listing: bool = False,
    team: Team | None = None,
) -> ObservationSet:
    """Return this rank's block of the observations in the sources' files, each with its status. Collective.

    `axes` are the grid's own horizontal axes, which may serve as positions. A `window` chooses among
    dated files and rejects the rows outside it, but keeps those of a file that has no times. A `listing` is
    only to be looked at: see `Request`. Every rank gets the same warnings, and the same InputError.
    """

    def read(entry: _Entry, ranks: FileTeam) -> list[Reading]:
        readings = _read(entry, sources[entry.source], axes, calendar, ranks, listing)
        if window and entry.neighbour:
            parts = [_part(reading, window) for reading in readings]
            return [part for part in parts if any(ranks.share(len(part.table)))]
        for reading in readings:
            if window and "time" in reading.declared:
                _warn_of_coarse_times(reading, window, ranks)
                reading.table.reject(np.isnan(reading.table.time), MISSING_TIME)
                reading.table.reject(~_inside(reading.table, window), OUTSIDE_WINDOW)
        return readings

    team = team or Team()
    entries, files = _listed(team, sources, window, calendar), []
    for entry, contents in zip(entries, _read_files(team, entries, read), strict=True):
        if not entry.neighbour:  # a fault there is for the analysis of its own date to report
            _report(contents, warn)
        files.append(contents.readings)
        contents.readings = []
    untimed = [
        (n, k, team.rank, part.table.place(0))
        for n, parts in enumerate(files)
        for k, part in enumerate(parts)
        if len(part.table) and "time" not in part.declared
    ]
    if window and (firsts := [first for held in team.allgather(untimed[:1]) for first in held]):
        warn(
            f"{min(firsts)[-1]} and the rows like it have no time, so the window leaves none of them out. If "
            "they do have times, name them with columns.time in a job file."
        )
    return _joined(team, files, calendar)


def _report(contents: _Contents, warn: Warn) -> None:
    while contents.warnings:
        warn(contents.warnings.pop(0))
    if contents.fault:
        raise contents.fault


class ObservationFeed:
    """Observations for one window after another. It holds only the files that the latest window needed."""

    def __init__(
        self,
        sources: Sequence[Source],
        axes: Sequence[str] = (),
        warn: Warn = ignore,
        calendar: str = "standard",
        team: Team | None = None,
    ) -> None:
        self._sources, self._axes, self._warn, self._calendar = sources, axes, warn, calendar
        self._team = team or Team()
        self._held: dict[_Entry, _Contents] = {}  # so a file is read again only if it has changed

    def between(self, start: float, end: float) -> ObservationSet:
        """Return the rows in (start, end], rejected ones too. Adjacent windows share no row. Collective."""
        entries = _listed(self._team, self._sources, (start, end), self._calendar)
        keys = [replace(entry, neighbour=False) for entry in entries]
        self._held = {key: self._held[key] for key in keys if key in self._held}
        new = [entry for entry, key in zip(entries, keys, strict=True) if key not in self._held]
        fresh, files = _read_files(self._team, new, self._read), []
        for entry, key in zip(entries, keys, strict=True):
            contents = self._held.get(key) or next(fresh)
            if not contents.fault:
                self._held[key] = contents
            if not entry.neighbour:  # it may still be arriving, and its own cycle will report a fault
                _report(contents, self._warn)
            files.append([_part(reading, (start, end)) for reading in contents.readings])
        return _joined(self._team, files, self._calendar)

    def _read(self, entry: _Entry, ranks: FileTeam) -> list[Reading]:
        readings = _read(entry, self._sources[entry.source], self._axes, self._calendar, ranks)
        for table in (reading.table for reading in readings):
            rows = np.flatnonzero(np.isnan(table.time) & table.used)
            untimed, timed = np.sum(ranks.share((len(rows), np.isfinite(table.time).sum())), axis=0)
            if untimed and not timed:
                raise InputError(
                    f"{entry.path} gives no times, so no cycle can use its observations. Add a time column, "
                    "give time in the job file, or put the date in the file's name and use {time:%Y%m%d} in "
                    "files."
                )
            if len(rows):
                place = table.place(rows[0])
                ranks.warn(f"{place} has no time. No cycle uses such rows ({untimed:,} in all).", "untimed")
        return readings
