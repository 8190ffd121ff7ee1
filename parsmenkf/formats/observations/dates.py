"""Dates as people spell them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import calendars
from parsmenkf.formats.observations.calendars import DAY, NO_DATE, Date
from parsmenkf.formats.observations.numbers import MISSING_WORDS, BadCell
from parsmenkf.formats.observations.reading import FileTeam
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:cut]: n for n, name in enumerate(_MONTHS.split(), 1) for cut in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:(?:t|_|,? (?:at )?)(?P<h>\d\d?)"
    r"(?:(?P<mark>[: ]?)(?P<m>\d\d|(?<=[: ])\d)(?:(?P=mark)(?P<s>(?:\d\d|(?<=[: ])\d)(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?))?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
)
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})(?P<mark>[-/. ])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4})",
        r"(?P<a>\d\d?)(?P<mark>[-/])(?P<b>\d\d?)(?P=mark)(?P<y>\d{4})",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<y>\d{{4}}|\d\d)",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ](?P<y>\d{{4}})",
        rf"(?P<y>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
_COMPACT = re.compile(r"(?:1[6-9]|2[0-4])\d{6}(?:\d\d){0,3}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?")
_HOW = "Write it as 2024-01-31T12:00:00Z, or give its spelling as time_format in a job file."
_NUMBER = (
    'It is a number with no origin. Give one in a job file, as time_units = "days since 1950-01-01" '
    '(for a spreadsheet\'s dates, "days since 1899-12-30"), or ignore times with columns.time = false.'
)


def _clock(text: str) -> float:
    """Return the seconds after midnight UTC that the text after a date gives."""
    match = _CLOCK.fullmatch(text)
    if not match:
        raise ValueError(f"Its time of day or its zone is not understood. {_HOW}")
    hour, minute = int(match["h"] or 0), int(match["m"] or 0)
    second = float((match["s"] or "0").replace(",", "."))
    if (
        minute > 59
        or second >= 61
        or hour * 3600 + minute + second > (13 * 3600 - 1 if match["half"] else DAY)
    ):
        raise ValueError("There is no such time of day.")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    zone = int(match["zh"] or 0) * 3600 + int(match["zm"] or 0) * 60
    if zone > 14 * 3600:
        raise ValueError(f"There is no such time zone. {_HOW}")
    return hour * 3600 + minute * 60 + second + (zone if match["sign"] == "-" else -zone)


def _match(text: str) -> re.Match[str]:
    words = _WEEKDAY.sub("", " ".join(text.lower().split()))
    if re.fullmatch(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", words) and words.count(".") < 2:
        if not _COMPACT.fullmatch(words):
            raise ValueError(_NUMBER)
        words = f"{words[:8]} {words[8:]}".strip()
    for pattern in _DATES:
        if match := pattern.match(words):
            return match
    raise ValueError(f"It is no date with a four-digit year. {_HOW}")


class _Reader:
    """Reads the dates of one column, which share an order of day and month."""

    def __init__(self, orders: set[bool], calendar: str, time_format: str | None) -> None:
        self._orders, self._calendar, self._format = orders, calendar, time_format
        self._midnights: dict[Date, float] = {}
        self._iso_midnights: dict[str, float] = {}
        self._clocks: dict[str, float] = {}

    def read(self, text: str) -> float:
        # Most times share their date with one row and their clock with another.
        date, clock = text[:10], text[10:]
        if date in self._iso_midnights and clock in self._clocks:
            return self._iso_midnights[date] + self._clocks[clock]
        if text.lower() in MISSING_WORDS:
            return np.nan
        if self._format:
            return self._formatted(text, self._format)
        if _ISO.fullmatch(text):
            self._iso_midnights[date] = self._midnight((int(date[:4]), int(date[5:7]), int(date[8:])))
            return self._iso_midnights[date] + self._clock(clock)
        match = _match(text)
        return self._midnight(self._date(match)) + self._clock(match.string[match.end() :])

    def _clock(self, text: str) -> float:
        if text not in self._clocks:
            self._clocks[text] = _clock(text.lower())
        return self._clocks[text]

    def _formatted(self, text: str, spelling: str) -> float:
        try:
            at = datetime.strptime(text, spelling)
        except (ValueError, re.error):
            raise ValueError(f"It does not match time_format, {spelling!r}. Correct one of them.") from None
        zone = at.utcoffset()
        clock = at.hour * 3600 + at.minute * 60 + at.second + at.microsecond / 1e6
        return self._midnight((at.year, at.month, at.day)) + clock - (zone.total_seconds() if zone else 0)

    def _midnight(self, date: Date) -> float:
        if date not in self._midnights:
            start = calendars.midnight(date, self._calendar)
            if start == NO_DATE and calendars.midnight(date, "proleptic_gregorian") == NO_DATE:
                raise ValueError(f"The {self._calendar} calendar has no such date.")
            self._midnights[date] = start
        return self._midnights[date]

    def _date(self, match: re.Match[str]) -> Date:
        parts, year = match.groupdict(), int(match["y"])
        if "name" in parts:
            if parts["name"] not in _MONTH:
                raise ValueError(f"{parts['name']!r} is no English month. {_HOW}")
            century = 0 if len(match["y"]) == 4 else 1900 if year >= 69 else 2000
            return century + year, _MONTH[parts["name"]], int(parts["d"])
        if "a" not in parts:
            return year, int(parts["m"]), int(parts["d"])
        first, second = int(parts["a"]), int(parts["b"])
        return (year, second, first) if first == second or self._day_first() else (year, first, second)

    def _day_first(self) -> bool:
        if len(self._orders) != 1:
            cause = "The file has both orders" if self._orders else "No date in the file shows the order"
            raise ValueError(
                f"{cause} of day and month. Write dates as 2024-01-31, or give the order "
                'in a job file, such as time_format = "%d/%m/%Y %H:%M".'
            )
        return True in self._orders


def _orders(texts: Sequence[str]) -> set[bool]:
    """Return True if a date shows that the day comes first, and False if one shows that the month does."""
    text = "\n".join(texts)
    if "/" not in text and not re.search(r"-\d{4}", text):
        return set()
    pairs = [(int(a), int(b)) for a, b in set(re.findall(r"\b(\d\d?)[-/](\d\d?)[-/]\d{4}", text))]
    return {first > 12 for first, second in pairs if max(first, second) > 12}


def parse_dates(
    texts: Sequence[str], calendar: str, time_format: str | None = None, orders: set[bool] | None = None
) -> Array:
    """Return the times that the texts spell, NaN where they are missing. Raises BadCell."""
    read = _Reader(_orders(texts) if orders is None else orders, calendar, time_format).read
    times: list[float] = []
    try:
        times.extend(map(read, texts))
    except ValueError as cause:
        raise BadCell(len(times), str(cause)) from None
    return np.array(times, np.float64)


def read_dates(
    column: Labels, calendar: str, time_format: str | None, place: Callable[[int], str], ranks: FileTeam
) -> Array:
    """Return the times of this rank's part of a column. `place` names a row for a message."""
    orders = set().union(*ranks.share(_orders(column.names)))
    with suppress(BadCell):
        return parse_dates(column.names, calendar, time_format, orders)[column.codes]
    try:  # row by row, to find the first
        return parse_dates(column.tolist(), calendar, time_format, orders)
    except BadCell as bad:
        raise InputError(f"{place(bad.index)}: the time is {column[bad.index][:60]!r}. {bad}") from None


def read_counts(counts: Array, units: str, own_calendar: str, calendar: str, place: str) -> Array:
    """Return the times of numbers in CF units, such as 'days since 1950-01-01' in `own_calendar`."""
    try:
        parts = calendars.split_units(units)
        if parts is None:
            raise ValueError('Give a unit and an origin, as time_units = "days since 1950-01-01".')
        # CF lets an origin's year be short, and its zone have no sign.
        text = re.sub(r"^\d{1,3}(?=-)", lambda year: year[0].zfill(4), parts[1])
        text = re.sub(r"(:[\d.]+) (\d\d?:\d\d)$", r"\1 +\2", text)
        origin = parse_dates([text], own_calendar)[0]
        if not np.isfinite(origin):
            raise ValueError(f"The origin is no date in the {own_calendar} calendar.")
        unit = parts[0]
        if own_calendar == "360_day" and unit.lower() in ("month", "months"):
            counts, unit = counts * 30, "days"
        return calendars.convert(calendars.counted_from(origin, counts, unit), own_calendar, calendar)
    except ValueError as cause:
        raise InputError(f"{place}: times in {units!r} cannot be read. {cause}") from None
