"""Local clock times to UTC, by the zone that a file gives beside them."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.observations import calendars
from parsmenkf.formats.observations.numbers import MISSING_WORDS
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, Mask, ObservationSet

# Only the abbreviations that mean one zone: CST, BST, IST and AST do not.
_HOURS = {
    "UTC": 0,
    "UT": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(\d\d?)(?::?([0-5]\d)|(\.\d+))?")
_STATED = re.compile(
    r"(?:\d ?z|utc|gmt|(?::|t\d*)\d\d?(?:[.,]\d+)? ?(?:[ap]m ?|utc|gmt)?[-+ ]\d\d?(?::?\d\d)?)$", re.I
)


def has_zone(date: str) -> bool:
    return _STATED.search(date) is not None


def _zone(text: str, heading: str) -> tzinfo | None:
    hours = _HOURS | ({"CST": -6, "AST": -4} if heading == "tzcd" else {})  # the codes of the USGS
    if text.upper() in hours:
        return timezone(timedelta(hours=hours[text.upper()]))
    if match := _OFFSET.fullmatch(text.upper()):
        size = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        numbered = heading == "zone" and text[0].isdigit()
        return (
            timezone(timedelta(hours=-size if match[1] == "-" else size))
            if size <= 14 and not numbered
            else None
        )
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", text) else None
    return None


def to_utc(times: Array, local: Mask, zones: Labels, heading: str, table: ObservationSet) -> Array:
    """Move the `local` rows' times. A `heading` of only "zone" may mean zones of another kind."""
    times, local = times.copy(), local & np.isfinite(times)
    rows = np.flatnonzero(local)
    for first in np.sort(rows[np.unique(zones.codes[rows], return_index=True)[1]]):
        text = zones[first]
        if zone := _zone(text, heading):
            own = local & zones.equals(text)
            clocks = np.nan_to_num(calendars.convert(times[own], table.calendar, "standard"), posinf=0)
            hours, index = np.unique((clocks // 3600).clip(-1e7, 1e7), return_inverse=True)
            starts = (datetime(1970, 1, 1) + timedelta(hours=hour) for hour in hours.tolist())
            times[own] -= np.array([(zone.utcoffset(at) or timedelta()).total_seconds() for at in starts])[
                index
            ]
        elif text.lower() not in MISSING_WORDS and (
            heading != "zone" or re.fullmatch("[A-Z]{1,2}[SD]T", text)
        ):
            raise InputError(
                f"{table.place(first)}: the time zone {text[:60]!r} is unknown or ambiguous. Write it as "
                "-06:00 or America/Chicago. If the times are UTC, give columns.zone = false in a job file."
            )
    return times
