"""File names that hold a date, such as sst/{time:%Y%m%d}*.nc."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from parsmenkf.errors import InputError
from parsmenkf.formats import paths
from parsmenkf.formats.observations.calendars import DAY, NO_DATE, midnight

_FIELD = re.compile(r"\{time(?::([^{}]*))?\}")
_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}
_SECONDS = {"H": 3600, "M": 60, "S": 1}
_WILDCARD = re.compile(r"(\*\*/|\*|\?|\[!?[^\]]+\])")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*?", "?": "[^/]"}


@dataclass(frozen=True)
class DatedFile:
    path: Path
    start: float  # the name covers [start, end): a day for %Y%m%d, an hour for %Y%m%d%H
    end: float


def is_dated(pattern: str) -> bool:
    return bool(_FIELD.search(pattern))


def _glob_as_regex(text: str) -> str:
    pieces = _WILDCARD.split(text)
    pieces[::2] = map(re.escape, pieces[::2])
    pieces[1::2] = (_WILDCARDS.get(piece, "[^/]") for piece in pieces[1::2])
    return "".join(pieces)


def _translate(pattern: str) -> tuple[str, str]:
    """Return a glob for the files of every date, and a regex that captures the date. Raises ValueError."""
    wide, regex, seen = "", "", set()
    for index, piece in enumerate(_FIELD.split(pattern)):
        if index % 2 == 0:
            wide, regex = wide + piece, regex + _glob_as_regex(piece)
            continue
        for code, literal in re.findall(r"%(.?)|([^%]+)", (piece or "").replace("%F", "%Y-%m-%d")):
            if literal:
                wide, regex = wide + glob.escape(literal), regex + re.escape(literal)
            elif code in _DIGITS:
                wide += "[0-9]" * _DIGITS[code]
                regex += f"(?P={code})" if code in seen else f"(?P<{code}>[0-9]{{{_DIGITS[code]}}})"
                seen.add(code)
            else:
                raise ValueError(f"A date in a name is spelt with %{', %'.join(_DIGITS)}, and not %{code}.")
    order = ["Y" in seen or "y" in seen, "m" in seen or "j" in seen, "d" in seen or "j" in seen]
    order += [code in seen for code in _SECONDS]
    if not order[0] or order != sorted(order, reverse=True):
        raise ValueError("A date in a name needs every part from the year down, as in {time:%Y%m%d}.")
    return wide, regex


def any_date(pattern: str, place: str) -> str:
    """Return a glob for the files of every date."""
    try:
        return _translate(os.path.expanduser(pattern))[0]
    except ValueError as cause:
        raise InputError(f"{place}: {pattern} cannot name files. {cause}") from None


def _period(parts: dict[str, int], calendar: str) -> tuple[float, float]:
    year = parts["Y"] if "Y" in parts else parts["y"] + (1900 if parts["y"] >= 69 else 2000)
    month = parts.get("m", 1)
    if "j" in parts:
        start = midnight((year, 1, 1), calendar) + (parts["j"] - 1) * DAY
    else:
        start = midnight((year, month, parts.get("d", 1)), calendar)
    if "d" not in parts and "j" not in parts:
        following = (year, month + 1, 1) if "m" in parts and month < 12 else (year + 1, 1, 1)
        return start, midnight(following, calendar)
    start += sum(parts.get(code, 0) * seconds for code, seconds in _SECONDS.items())
    return start, start + min([DAY, *(seconds for code, seconds in _SECONDS.items() if code in parts)])


def dated_files(pattern: str, base_dir: Path, calendar: str, place: str) -> list[DatedFile]:
    """Return the files of every date, earliest first. A name whose digits are no date is passed over."""
    wide = any_date(pattern, place)
    # Path drops "./" and doubled slashes from the names found, so the pattern must lose them too.
    regex = _translate(str(Path(os.path.expanduser(pattern))))[1]
    found = []
    for path in paths.matches(wide, base_dir):
        name = str(path if os.path.isabs(wide) else path.relative_to(base_dir))
        if match := re.fullmatch(regex, name):
            start, end = _period({code: int(digits) for code, digits in match.groupdict().items()}, calendar)
            if start != NO_DATE:
                found.append(DatedFile(path, start, end))
    return sorted(found, key=lambda file: file.start)


def around(files: list[DatedFile], start: float, end: float) -> tuple[list[DatedFile], list[DatedFile]]:
    """Return the files whose names fall in (start, end], and those of the nearest date on each side.

    A file is often named for the middle or the end of its period, so the neighbours may reach the window.
    """
    before = max((file.start for file in files if file.end <= start), default=None)
    after = min((file.start for file in files if file.start > end), default=None)
    inside = [file for file in files if file.end > start and file.start <= end]
    return inside, [file for file in files if file.start in (before, after)]
