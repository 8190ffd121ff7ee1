"""From sources to one table of observations. Serial: one rank reads, and shares the result."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf, paths
from parsmenkf.formats.observations import patterns, roles, screening, text
from parsmenkf.formats.observations.delimited import read_delimited
from parsmenkf.formats.observations.ioda import is_ioda, read_ioda
from parsmenkf.formats.observations.obs_seq import read_obs_seq
from parsmenkf.formats.observations.patterns import DatedFile
from parsmenkf.formats.observations.product import read_product
from parsmenkf.formats.observations.reading import Reading, Request, Warn
from parsmenkf.formats.observations.source import Source
from parsmenkf.observations.set import MISSING_TIME, OUTSIDE_WINDOW, Mask, ObservationSet

Window = tuple[float, float]  # (start, end], in seconds since 1970 in the calendar

_SPREADSHEET = "is a spreadsheet or a zip archive. Save the table as CSV."
_UNREAD = {
    b"PK\x03\x04": _SPREADSHEET,
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"BUFR": "is BUFR. Convert it to IODA, obs_seq or a table.",
    b"GRIB": "is GRIB. Convert it to NetCDF.",
    b"CDF\x01": "is gzipped NetCDF. Unpack it first.",
    b"CDF\x02": "is gzipped NetCDF. Unpack it first.",
    b"\x89HDF": "is gzipped NetCDF. Unpack it first.",
}


def _ignore(warning: str) -> None:
    pass


def _readings(request: Request) -> Iterator[Reading]:
    """Read a file of any kind, which its contents tell and not its name."""
    path = request.path
    if netcdf.is_netcdf(path):
        with netcdf.open_dataset(path) as dataset:
            yield from read_ioda(dataset, request) if is_ioda(dataset) else [read_product(dataset, request)]
        return
    with text.open_bytes(path) as file:
        start = file.read(256)
    if start[:4] in _UNREAD:
        raise InputError(f"{path} {_UNREAD[start[:4]]}")
    if b"\0" in start[:8] and b"obs_sequence" in start[:24]:
        raise InputError(
            f"{path} is a binary obs_seq file. Write it as ASCII with DART's obs_sequence_tool, "
            "with write_binary_obs_sequence = .false. in obs_sequence_nml."
        )
    with text.open_text(path) as lines:
        is_obs_seq = lines.read(256).split()[:1] == ["obs_sequence"]
    yield read_obs_seq(request) if is_obs_seq else read_delimited(request)


@dataclass(frozen=True)
class _Entry:
    """One file of one source."""

    source: int
    path: Path
    date: DatedFile | None = None
    neighbour: bool = False  # its name is outside the window, but some of its rows may be inside


def _entries(sources: Sequence[Source], window: Window | None, calendar: str) -> Iterator[_Entry]:
    for index, source in enumerate(sources):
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
        yield from found.values()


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
    entry: _Entry, source: Source, axes: Sequence[str], calendar: str, warn: Warn, listing: bool = False
) -> list[Reading]:
    request = Request(entry.path, source, roles.own_axes(axes, source, listing), calendar, warn, listing)
    readings = screening.screen(list(_readings(request)), request)
    for reading in readings:
        if entry.date and "time" not in reading.declared:
            reading.table.time = np.full(len(reading.table), entry.date.start)
    return readings


def _inside(table: ObservationSet, window: Window) -> Mask:
    return (table.time > window[0]) & (table.time <= window[1])


def _part(reading: Reading, rows: Mask) -> Reading:
    return Reading(reading.table.select(rows), declared=reading.declared, serial_ids=reading.serial_ids)


def _joined(readings: Sequence[Reading], calendar: str) -> ObservationSet:
    table = ObservationSet.join([reading.table for reading in readings], calendar)
    serial = np.array([reading.serial_ids for reading in readings], bool)
    screening.reject_duplicates(table, serial.repeat([len(reading.table) for reading in readings]))
    return table


def read_observations(
    sources: Sequence[Source],
    axes: Sequence[str] = (),
    window: Window | None = None,
    warn: Warn = _ignore,
    calendar: str = "standard",
    listing: bool = False,
) -> ObservationSet:
    """Return every observation in the sources' files, in order, each with its status.

    `axes` are the grid's own horizontal axes, which may serve as positions. A `window` chooses among
    dated files and rejects the rows outside it, but keeps those of a file that has no times. A `listing` is
    only to be looked at: see `Request`.
    """
    readings = []
    for entry in _entries(sources, window, calendar):
        source = sources[entry.source]
        if window and entry.neighbour:
            with suppress(InputError):  # a fault there is for the analysis of its own date to report
                found = _read(entry, source, axes, calendar, _ignore)
                parts = [_part(reading, _inside(reading.table, window)) for reading in found]
                readings += [part for part in parts if len(part.table)]
        else:
            readings += _read(entry, source, axes, calendar, warn, listing)
    untimed = []
    for reading in readings:
        if window and ("time" in reading.declared or np.isfinite(reading.table.time).any()):
            reading.table.reject(np.isnan(reading.table.time), MISSING_TIME)
            reading.table.reject(~_inside(reading.table, window), OUTSIDE_WINDOW)
        elif window and len(reading.table):
            untimed.append(reading.table.place(0))
    if untimed:
        warn(
            f"{untimed[0]} and the rows like it have no time, so the window leaves none of them out. If they "
            "do have times, name them with columns.time in a job file."
        )
    return _joined(readings, calendar)


class ObservationFeed:
    """Observations for one window after another. It holds only the files that the latest window needed."""

    def __init__(
        self,
        sources: Sequence[Source],
        axes: Sequence[str] = (),
        warn: Warn = _ignore,
        calendar: str = "standard",
    ) -> None:
        self._sources, self._axes, self._warn, self._calendar = sources, axes, warn, calendar
        self._held: dict[tuple[int, Path], tuple[object, list[Reading], list[str]]] = {}

    def between(self, start: float, end: float) -> ObservationSet:
        """Return the rows in (start, end], rejected ones too. Adjacent windows share no row."""
        entries = list(_entries(self._sources, (start, end), self._calendar))
        needed = {(entry.source, entry.path) for entry in entries}
        self._held = {key: held for key, held in self._held.items() if key in needed}
        parts = []
        for entry in entries:
            try:
                readings, warnings = self._fetch(entry)
            except InputError:
                if entry.neighbour:  # it may still be arriving, and its own cycle will report a fault
                    continue
                raise
            parts += [_part(reading, _inside(reading.table, (start, end))) for reading in readings]
            while warnings and not entry.neighbour:
                self._warn(warnings.pop(0))
        return _joined(parts, self._calendar)

    def _fetch(self, entry: _Entry) -> tuple[list[Reading], list[str]]:
        """Return a file's rows, and the warnings not yet given. It is read again only if it has changed."""
        key, version = (entry.source, entry.path), None
        with suppress(OSError):
            status = entry.path.stat()
            version = status.st_mtime_ns, status.st_size
        if key not in self._held or self._held[key][0] != version:
            warnings: list[str] = []
            readings = _read(entry, self._sources[entry.source], self._axes, self._calendar, warnings.append)
            for reading in readings:
                _check_times(reading, entry.path, warnings.append)
            self._held[key] = version, readings, warnings
        return self._held[key][1:]


def _check_times(reading: Reading, path: Path, warn: Warn) -> None:
    table = reading.table
    untimed = np.flatnonzero(np.isnan(table.time) & table.used)
    if len(untimed) and not np.isfinite(table.time).any():
        raise InputError(
            f"{path} gives no times, so no cycle can use its observations. Add a time column, give "
            "time in the job file, or put the date in the file's name and use {time:%Y%m%d} in files."
        )
    if len(untimed):
        warn(f"{table.place(untimed[0])} has no time. No cycle uses such rows ({len(untimed):,} in all).")
