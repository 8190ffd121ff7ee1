"""Which time record of a file is analysed."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cftime
import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.netcdf import (
    Dataset,
    Variable,
    is_numeric,
    lengths_of,
    read_texts,
    read_values,
    text_attribute,
)
from parsmenkf.formats.observations import calendars, dates
from parsmenkf.formats.observations.numbers import BadCell
from parsmenkf.kernels.arrays import Array
from parsmenkf.state import cf

EPOCH = "seconds since 1970-01-01"
SAME_MOMENT = 0.5  # seconds
_DAY_AS_DIGITS = r"day as %Y%m%d\.%f"  # an absolute time axis, such as 20240131.25


@dataclass(frozen=True)
class Record:
    index: dict[str, int]  # for each of the file's time dimensions
    seconds: float | None = None  # since 1970 in the calendar, where the file has dates
    calendar: str = "standard"
    several: bool = False  # whether there was a choice
    rounding: float = 0.0  # the seconds by which storing it as float32 may have moved the date

    def require_exact(self, span: float, path: Path, option: str) -> None:
        """Refuse a date that is too uncertain to place a window of `span` seconds."""
        if self.rounding > span / 50:
            raise InputError(
                f"{path} is dated {self.date}, but its time is a float32, which may be off by "
                f"{self.rounding:.0f} s. That is too coarse for a window of {span:g} s. Give the "
                f"date with {option}."
            )

    @property
    def date(self) -> str:
        return "no date" if self.seconds is None else date_text(self.seconds, self.calendar)

    def same_date(self, other: "Record") -> bool:
        if self.seconds is None or other.seconds is None:
            return self.seconds == other.seconds and (not self.several or self.index == other.index)
        return self.date == other.date


def date_text(seconds: float, calendar: str) -> str:
    return str(cftime.num2date(round(seconds), EPOCH, calendar).isoformat())


def parse_date(text: str, calendar: str) -> float:
    """Return the seconds since 1970 of an ISO 8601 date, such as 30 February in a 360-day calendar."""
    with suppress(BadCell):
        if math.isfinite(seconds := float(dates.parse_dates([text.strip()], calendar)[0])):
            return seconds
    raise InputError(f"{text!r} is not a date in the {calendar} calendar. Write it as 2024-01-31T06:00.")


def counted_dates(numbers: Array, units: str, calendar: str) -> Array:
    """Return the seconds since 1970 of a time variable's numbers."""
    if not cf.says(_DAY_AS_DIGITS, units):
        return dates.read_counts(numbers, units, calendar, calendar, "")
    digits = [f"{int(n):08}" if 0 < n < 1e8 else "" for n in numbers]
    days = [parse_date(f"{d[:4]}-{d[4:6]}-{d[6:]}", calendar) if d else np.nan for d in digits]
    return np.asarray(days + np.round(numbers % 1 * calendars.DAY))


def count_of(seconds: float, units: str, calendar: str) -> float:
    """Undo `counted_dates`."""
    if cf.says(_DAY_AS_DIGITS, units):
        return (
            int(date_text(seconds - seconds % calendars.DAY, calendar)[:10].replace("-", ""))
            + seconds % calendars.DAY / calendars.DAY
        )
    origin = counted_dates(np.zeros(1), units, calendar)[0]
    return float((seconds - origin) / _unit(units, calendar))


def _unit(units: str, calendar: str) -> float:
    """Return its length in seconds."""
    return float(counted_dates(np.array([1e3]), f"{units.split()[0]} since 1970-01-01", calendar)[0] / 1e3)


def choose_record(dataset: Dataset, path: Path, member_dim: str | None, when: str | None) -> Record:
    """Take the record at `when`, or else the latest. A lone record is taken whatever its date."""
    if not dataset.groups:
        return _record(dataset, path, member_dim, when)
    merged = groups.flat(dataset)
    if groups.state_is_in_root(dataset):  # the groups then have no say in the date
        record = _record(dataset, path, member_dim, when)
        nested = dict.fromkeys(_record(merged, path, member_dim, None).index, -1)
        with suppress(InputError):
            nested = _record(merged, path, member_dim, when).index
        return replace(record, index=nested | record.index)
    record = _record(merged, path, member_dim, when)
    for group in groups.walk(dataset):
        for dim in record.index.keys() & group.dimensions.keys():
            if len(group.dimensions[dim]) != len(merged.dimensions[dim]):
                raise InputError(
                    f"{path}: the groups have different numbers of records along {dim}, so none can be "
                    "chosen for all. Give those dimensions different names."
                )
    return record


def every_record(dataset: Dataset, path: Path, member_dim: str | None) -> list[Record]:
    """Return those that have a date. A variable on a time dimension that lacks the date gets the index -1."""
    latest = choose_record(dataset, path, member_dim, None)
    if latest.seconds is None or not latest.several:
        return [] if latest.seconds is None else [latest]
    merged = dataset if groups.state_is_in_root(dataset) else groups.flat(dataset)
    dims = [dim for dim, size in merged.dimensions.items() if dim in latest.index and len(size) > 1]
    clocks = {dim: clock for dim in dims if (clock := _clock(merged, dim)) is not None}
    times = {dim: own for dim, clock in clocks.items() if (own := _dates(clock)[0]) is not None}
    main = next(dim for dim, own in times.items() if own[latest.index[dim]] == latest.seconds)
    records, rounding = [], _rounding(clocks[main], latest.calendar)
    for at in np.flatnonzero(~np.isnan(times[main])).tolist():
        seconds, index = float(times[main][at]), latest.index | dict.fromkeys(dims, -1)
        for dim, own in times.items():
            index[dim] = int(np.flatnonzero(np.abs(own - seconds) <= SAME_MOMENT).max(initial=-1))
        doubt = rounding if round(seconds) % 900 else 0.0
        records.append(replace(latest, index=index | {main: at}, seconds=seconds, rounding=doubt))
    return records


def _record(dataset: Dataset, path: Path, member_dim: str | None, when: str | None) -> Record:
    dims = [name for name in dataset.dimensions if name != member_dim and _is_record_dim(dataset, name)]
    # The fields' own time comes first, and the start of their forecast last.
    dims.sort(key=lambda name: (name in forecast_starts(dataset), -_values_along(dataset, name)))
    records = [_choose(dataset, path, dim, when if dim == dims[0] else None) for dim in dims]
    if not records:
        clock = _clock(dataset, None)
        seconds, calendar = (None, "standard") if clock is None else _dates(clock)
        if seconds is None or np.isnan(seconds[0]):
            return Record({}, None, calendar)
        return Record({}, float(seconds[0]), calendar, rounding=_doubt(clock, seconds[0], calendar))
    main, index = records[0], {}
    for dim, record in zip(dims, records, strict=True):
        if record.several and when and record is not main:
            with suppress(InputError):  # -1 refuses the variables that have no record at that date
                index[dim] = -1
                index[dim] = _choose(dataset, path, dim, when).index[dim]
        else:
            index[dim] = record.index[dim]
    return replace(main, index=index)


def _values_along(dataset: Dataset, dim: str) -> int:
    shapes = [lengths_of(variable) for variable in dataset.variables.values() if dim in variable.dimensions]
    return sum(math.prod(length for name, length in shape.items() if name != dim) for shape in shapes)


def _is_record_dim(dataset: Dataset, name: str) -> bool:
    coordinate = dataset.variables.get(name)
    if cf.is_time_name(name) or (coordinate is not None and cf.is_time(coordinate)):
        return True
    if cf.says("steps?|forecast_period|leadtime", name) and _clock(dataset, name) is not None:
        return True
    # Writers make other dimensions unlimited too, and those have a coordinate or a telling name.
    return dataset.dimensions[name].isunlimited() and (
        cf.says(r"rec(ords?)?|steps?|iter\w*|nt", name) or _clock(dataset, name) is not None
    )


def forecast_starts(dataset: Dataset) -> set[str]:
    """Return the variables that say when a forecast began, if another says when it is valid."""
    dated = [v for v in dataset.variables.values() if " since " in text_attribute(v, "units")]
    starts = {variable.name for variable in dated if cf.is_reference_time(variable)}
    return starts if len(starts) < len(dated) else set()


def _clock(dataset: Dataset, dim: str | None) -> Variable | None:
    """Return the variable that gives the times along a dimension, or with none the file's one time."""
    found, starts = [], forecast_starts(dataset)
    for variable in dataset.variables.values():
        named = variable.name == "xtime" or cf.is_time_name(variable.name)
        if variable.name in starts or not (named or cf.is_time(variable)):
            continue
        if is_numeric(variable):
            along = dim in variable.dimensions or (dim is None and named)
            others = [length for name, length in lengths_of(variable).items() if name != dim]
            if along and (not others or (cf.is_time(variable) and set(others) == {1})):
                found.append(variable)
        elif named and variable.dimensions[:1] == (dim,):
            found.append(variable)

    def demerit(clock: Variable) -> tuple[bool, ...]:
        unnamed = not cf.is_time_name(clock.name)
        return clock.name != dim, unnamed, dim is None and not cf.is_time(clock)

    best = min(found, key=demerit, default=None)
    if best is not None and best.dtype == np.float32:  # the same dates may be there as text, or in float64
        seconds, calendar = _dates(best)
        for other in (other for other in found if other.dtype != np.float32 and seconds is not None):
            exact, own = _dates(other)
            if exact is not None and (own, exact.shape) == (calendar, seconds.shape):
                apart = np.abs(exact - seconds)
                if SAME_MOMENT < apart.max(initial=0) <= SAME_MOMENT + 2 * _rounding(best, calendar):
                    return other
    return best


def _dates(clock: Variable) -> tuple[Any, str]:
    """Return a time variable's seconds since 1970, or None if it holds no dates, and its calendar."""
    calendar = calendars.known(text_attribute(clock, "calendar") or text_attribute(clock, "calendar_type"))
    if calendar is None:
        return None, "standard"
    if not is_numeric(clock):
        texts = read_texts(clock)
        with suppress(InputError):
            return np.array([parse_date(text, calendar) for text in texts]), calendar
    else:
        numbers, units = read_values(clock).ravel(), text_attribute(clock, "units")
        numbers[np.isinf(numbers)] = np.nan
        with suppress(InputError):
            return counted_dates(numbers, units, calendar), calendar
    return None, "standard"


def _choose(dataset: Dataset, path: Path, dim: str, when: str | None) -> Record:
    length, clock = len(dataset.dimensions[dim]), _clock(dataset, dim)
    if not length:
        return Record({dim: -1})
    seconds, calendar = (None, "standard") if clock is None else _dates(clock)
    if seconds is None or np.isnan(seconds).all():
        if when and length > 1:
            raise InputError(
                f"{path} has {length} records along {dim}, but no dates, so --time cannot choose one. Give "
                "the time variable units such as 'days since 2000-01-01', or leave --time out for the latest."
            )
        counted = clock is not None and is_numeric(clock)
        return Record(
            {dim: _latest(read_values(clock).ravel()) if counted else length - 1}, several=length > 1
        )
    index = _latest(seconds)
    if when and length > 1:
        distance = np.abs(seconds - parse_date(when, calendar))
        index = _latest(-distance)
        rounding = _rounding(clock, calendar)
        if rounding > SAME_MOMENT and np.count_nonzero(distance <= rounding) > 1:
            raise InputError(
                f"{path} stores its times as float32, which is too coarse to tell its records near {when} "
                "apart. Store them as float64, or count them from a later origin."
            )
        if distance[index] > SAME_MOMENT + rounding:
            first, last, near = (
                date_text(s, calendar) for s in (np.nanmin(seconds), np.nanmax(seconds), seconds[index])
            )
            raise InputError(
                f"{path} has no record at {when}. Its {length} records run from {first} to {last}, and the "
                f"nearest is {near}. Give one of their dates with --time."
            )
    return Record(
        {dim: index}, float(seconds[index]), calendar, length > 1, _doubt(clock, seconds[index], calendar)
    )


def _latest(times: Any) -> int:
    """Of equal times, the one that was written last."""
    return len(times) - 1 - int(np.argmax(np.nan_to_num(times[::-1], nan=-np.inf)))


def _rounding(clock: Variable, calendar: str) -> float:
    """Return how far the rounding of stored times, which in float32 can be minutes, may have moved a date."""
    if clock.dtype != np.float32:
        return 0.0
    units = text_attribute(clock, "units")
    unit = _unit("days since" if cf.says(_DAY_AS_DIGITS, units) else units, calendar)
    return float(np.spacing(np.float32(np.nanmax(np.abs(read_values(clock)), initial=0))) * unit / 2)


def _doubt(clock: Variable, seconds: float, calendar: str) -> float:
    """Return the seconds by which a date may be off. One on a quarter of an hour is taken as exact."""
    return _rounding(clock, calendar) if round(seconds) % 900 else 0.0
