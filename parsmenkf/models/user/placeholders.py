"""Names in braces, such as {member:03d} or {start:%Y%m%d}, in a command, a template or a file's name.

Other braces are left alone, so that JSON, awk and a shell's ${VARIABLE} need no escapes.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import cftime

from parsmenkf.errors import InputError, suggest

_FIELD = re.compile(r"\{(\{[A-Za-z_]\w*(?::[^{}\n]*)?\})\}|\{([A-Za-z_]\w*)(?::([^{}\s][^{}\n]*))?\}")
_GREGORIAN_SINCE = {"standard": 1583, "proleptic_gregorian": 1}


@dataclass(frozen=True)
class Moment:
    seconds: float  # since 1970 in the calendar
    calendar: str

    @property
    def date(self) -> Any:
        """A datetime in UTC, or a cftime.datetime in a calendar that Python's own does not have."""
        date = cftime.num2date(self.seconds, "seconds since 1970-01-01", self.calendar)
        if not _GREGORIAN_SINCE.get(self.calendar, 10**4) <= date.year < 10**4:
            return date
        day = (date.year, date.month, date.day)
        return datetime(*day, date.hour, date.minute, date.second, date.microsecond, UTC)

    def __format__(self, layout: str) -> str:
        return self.date.strftime(layout) if layout else self.date.isoformat().removesuffix("+00:00") + "Z"


def fill(text: str, known: Mapping[str, Any], place: str) -> str:
    """Return the text with its placeholders filled. What they are filled with is not read again."""

    def value(match: re.Match[str]) -> str:
        escaped, name, layout = match.groups()
        if escaped:
            return escaped
        if name not in known:
            if text[: match.start()].endswith("$"):
                return match[0]
            remedy = "It needs predictions under [model]." if name == "observations" else suggest(name, known)
            raise InputError(
                f"{_where(text, match, place)}: there is no placeholder {match[0]} here. "
                f"{remedy} For the text itself, double the braces."
            )
        try:
            return format(known[name], layout or "")
        except (ValueError, TypeError) as cause:
            raise InputError(
                f"{_where(text, match, place)}: {match[0]} cannot be filled: {cause}. Write a layout as in "
                "{member:03d} or {start:%Y%m%d}."
            ) from None

    return _FIELD.sub(value, text)


def names_in(text: str) -> set[str]:
    return {match[2] for match in _FIELD.finditer(text) if match[2]}


def _where(text: str, match: re.Match[str], place: str) -> str:
    line = text.count("\n", 0, match.start()) + 1
    return f"{place}, line {line}" if "\n" in text else place
