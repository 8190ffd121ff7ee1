"""Times as seconds since 1970-01-01 in a CF calendar. A date keeps its spelling from calendar to calendar."""

import re
from collections.abc import Iterable
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels

DAY = 86400
NO_DATE = np.inf  # a date that the calendar lacks, as 29 February in noleap; NaN is "no time given"
_EPOCH = "days since 1970-01-01"
_FARTHEST = 20_000 * 365 * DAY
_SECONDS = {
    **dict.fromkeys(("day", "d"), DAY),
    **dict.fromkeys(("hour", "hr", "h"), 3600),
    **dict.fromkeys(("minute", "min"), 60),
    **dict.fromkeys(("second", "sec", "s"), 1),
    **dict.fromkeys(("millisecond", "ms"), 1e-3),
    **dict.fromkeys(("microsecond", "us"), 1e-6),
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
}
# CF's names, each with the other spellings that models write for it.
_NAMES = {
    "standard": ("", "gregorian", "utc", "tai"),  # leap seconds are not counted
    "proleptic_gregorian": ("gregorian_proleptic",),
    "julian": ("365.25 days in every year",),
    "noleap": ("365_day", "365d", "no_leap", "365.0 days in every year"),
    "all_leap": ("366_day",),
    "360_day": ("360d", "thirty_day_months", "360.0 days in every year"),
}
CALENDARS = tuple(_NAMES)

Date = tuple[int, int, int]


def known(spelling: str) -> str | None:
    """Return the CF name of the calendar that an attribute gives."""
    return next((name for name, others in _NAMES.items() if spelling.lower() in (name, *others)), None)


def midnight(date: Date, calendar: str) -> float:
    """Return the time at which a date starts, or NO_DATE."""
    if date[0] <= 0 and calendar in ("standard", "gregorian", "julian"):
        return NO_DATE
    try:
        start = cftime.datetime(*date, calendar=calendar)
    except ValueError:
        return NO_DATE
    return float((start.toordinal() - cftime.datetime(1970, 1, 1, calendar=calendar).toordinal()) * DAY)


def _dates(days: NDArray[Any], calendar: str) -> Iterable[Date]:
    return ((date.year, date.month, date.day) for date in cftime.num2date(days, _EPOCH, calendar))


def convert(times: Array, source: str, target: str) -> Array:
    """Return the times that have, in the target calendar, the dates that these have in the source's."""
    known = np.isfinite(times)
    if source == target or not known.any():
        return times
    days, clock = np.divmod(times[known], DAY)
    distinct, index = np.unique(days, return_inverse=True)
    result = times.copy()
    result[known] = np.array([midnight(date, target) for date in _dates(distinct, source)])[index] + clock
    return result


def counted_from(origin: float, counts: Array, unit: str) -> Array:
    """Return `origin` plus so many of a unit, such as 'days'. Raises ValueError."""
    name = unit.lower()
    size = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))
    if size is None:
        raise ValueError(f"{unit!r} is no unit of time with a fixed length. Use days, hours or seconds.")
    with np.errstate(over="ignore"):
        times = origin + counts * size
    if (np.abs(times) > _FARTHEST).any():
        raise ValueError("The numbers give dates over 20,000 years away. Check their units.")
    # Fractions of a day are inexact, and a window's edge must not turn on their rounding.
    return np.round(times, 3) if size > 1 else times


def split_units(units: str) -> tuple[str, str] | None:
    """Return the unit and the origin of 'days since 1950-01-01', or None for other text."""
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(\S.*)", units, re.IGNORECASE)
    return (match[1], match[2].strip()) if match else None


def iso_texts(times: Array, calendar: str) -> Labels:
    """Spell times in ISO 8601, and absent ones as ''."""
    known = np.isfinite(times)
    distinct, index = np.unique(np.round(times[known] * 1e6).astype(np.int64), return_inverse=True)
    codes = np.zeros(len(times), np.int32)
    codes[known] = index + 1
    if not len(distinct):
        return Labels(codes, ("",))
    days, day_of = np.unique(distinct // (DAY * 10**6), return_inverse=True)
    clocks, clock_of = np.unique(distinct % (DAY * 10**6), return_inverse=True)
    dates = np.array([f"{y:04}-{m:02}-{d:02}T" for y, m, d in _dates(days, calendar)], np.object_)
    hours = np.array([_clock(micros) for micros in clocks.tolist()], np.object_)
    return Labels(codes, ("", *(dates[day_of] + hours[clock_of])))


def _clock(micros: int) -> str:
    seconds, rest = divmod(micros, 10**6)
    fraction = f".{rest:06}".rstrip("0") if rest else ""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}Z"
