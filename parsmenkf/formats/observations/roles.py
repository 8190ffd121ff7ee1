"""Which of a file's columns plays which canonical role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.observations.source import Source
from parsmenkf.wording import plain

# For each role, its names. A bar lowers the rank, and two columns of one rank are ambiguous.
_SPELLINGS = {
    "variable": "variable | var variablename varname | obstype observationtype parameter quantity "
    "| type kind field",
    "lon": "lon | longitude long lng",
    "lat": "lat | latitude",
    "level": "level | lev lvl plev pressurelevel vertical | depth pressure | height altitude alt z",
    "level_kind": "levelkind",
    "level_units": "levelunits levelunit",
    "datum": "datum",
    "time": "time | datetime obstime validtime observationtime isotime | timestamp | date | epoch unixtime",
    "value": "value | val values obsvalue observationvalue observedvalue "
    "| obs observation observed measurement",
    "error": "error errorstd | err errors errorsd errstd errsd errorstddev obserror obserr observationerror "
    "obserrorstd obsstd uncertainty sigma | std sd stddev stdev standarddeviation stderr standarderror",
    "error_variance": "errorvariance | errorvar errvar errvariance obserrorvariance obserrvar obsvariance "
    "| variance",
    "units": "units | unit uom",
    "error_units": "errorunits errorunit",
    "position_units": "positionunits",
    "zone": "timezone tz tzcd tzname tzone | utcoffset gmtoffset tzoffset | zone",
    "id": "id | obsid observationid identifier | station stationid | stationname site siteid",
    "status": "status",
}
_ROLES = {
    name: (role, rank)
    for role, spellings in _SPELLINGS.items()
    for rank, names in enumerate(spellings.split("|"))
    for name in names.split()
}
_TIME_PARTS = (
    "year yyyy yy yr",
    "month mo mon mm",
    "day dd dy",
    "hour hh hr",
    "minute min mn mm",
    "second sec ss",
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[\uff08\uff3b](.*)[)\]\uff09\uff3d]")  # full-width ones too
_RARER = r"kpa|db|[cm]m|met(?:er|re)s|ft|feet|percent|rad|radians|west|south|deg(?:rees)?_?[enws][a-z]{0,4}"
_SUFFIXED = re.compile(rf"(.*?)[\s_]+(h?pa|mbar|mb|dbar|km|m|k|degc|deg|degrees|dd|utc|{_RARER})", re.I)
_SECOND_CHOICE = re.compile(rf".*[\s_]({_RARER})", re.I)  # as depth_ft is beside depth_m
_KINDS = {"depth": "depth", "height": "height", "altitude": "altitude", "alt": "altitude"} | dict.fromkeys(
    ("pressure", "plev", "pressurelevel"), "pressure"
)
TEXT_COLUMNS = (
    "variable",
    "level_kind",
    "level_units",
    "datum",
    "units",
    "error_units",
    "position_units",
    "id",
)
TEXT_ROLES = (*TEXT_COLUMNS, "zone", "status")
ERROR_ROLES = ("error", "error_variance")


@dataclass(frozen=True)
class Heading:
    text: str
    name: str  # plain, and without the units
    units: str

    @classmethod
    @lru_cache(1024)  # a source's many files have the same headings
    def of(cls, text: str) -> "Heading":
        text = text.strip()
        match = len(text) < 200 and (_BRACKETED.fullmatch(text) or _SUFFIXED.fullmatch(text))
        if match and plain(match[2]) in ("variance", "var"):
            return cls(text, plain(text), "")
        return cls(text, plain(match[1]), match[2].strip()) if match else cls(text, plain(text), "")

    @cached_property
    def whole(self) -> str:
        return plain(self.text)

    @property
    def level_kind(self) -> str:
        return _KINDS.get(self.name, "")


def own_axes(axes: Sequence[str], source: Source, listing: bool) -> tuple[str, ...]:
    """Return the position roles besides lon and lat. A listing has no grid, so it trusts the source's."""
    named = [role for role in (*source.columns, *source.constants) if role not in _SPELLINGS]
    if not axes:
        trusted = [role for role in named if listing and not get_close_matches(role, _SPELLINGS, cutoff=0.75)]
        axes = list(dict.fromkeys(("x", "y", *trusted)))
    taken = " ".join((*_SPELLINGS, _SPELLINGS["lon"], _SPELLINGS["lat"])).split()
    own = tuple(axis for axis in axes if axis.lower() not in taken)
    for role in named:
        if role not in own:
            raise InputError(
                f"{source.place}: {role!r} is neither a canonical column nor an axis of the grid. "
                + suggest(role, [*own, *(name for name in _SPELLINGS if name != "status")])
            )
    return own


def is_settled(role: str, source: Source) -> bool:
    """Tell whether the job file gives this role, so that no column need be looked for."""
    if role in ERROR_ROLES:
        return any(name in source.constants or source.columns.get(name) for name in ERROR_ROLES) or (
            role in source.columns
        )
    return role in source.constants or role in source.columns


def locate(name: str, headings: Sequence[Heading]) -> list[int]:
    """Return the columns that a name given by the user means."""
    exact = [n for n, heading in enumerate(headings) if heading.text == name]
    wanted = plain(name)
    return exact or [n for n, h in enumerate(headings) if wanted and wanted in (h.whole, h.name)]


def candidates(headings: Sequence[Heading], axes: Sequence[str], source: Source) -> dict[str, list[int]]:
    """Return for each role the columns with the best claim to it, leaving out those the job file names."""
    claimed = {n for names in source.columns.values() for name in names for n in locate(name, headings)}
    found: dict[str, list[int]] = {}
    for axis in axes:
        if (
            columns := [n for n in locate(axis, headings) if n not in claimed]
        ) and axis not in source.columns:
            found[axis] = columns
            claimed.update(columns)
    ranks: dict[str, int] = {}
    for n, heading in enumerate(headings):
        if heading.name in _ROLES and n not in claimed:
            role, rank = _ROLES[heading.name]
            rank += 10 * bool(_SECOND_CHOICE.fullmatch(heading.text))
            if role not in ranks or rank < ranks[role]:
                found[role], ranks[role] = [], rank
            if rank == ranks[role]:
                found[role].append(n)
    if all(role in found for role in ERROR_ROLES) and ranks["error"] != ranks["error_variance"]:
        del found[max(ERROR_ROLES, key=ranks.__getitem__)]
    return {role: columns for role, columns in found.items() if not is_settled(role, source)}


def _parts(names: Sequence[str], spellings: Sequence[str]) -> list[int]:
    """Return the columns of successive parts of a time, as far as they go."""
    parts: list[int] = []
    for words in spellings:
        free = [n for n, name in enumerate(names) if name in words.split() and n not in parts]
        if not free:
            break
        parts.append(free[0])
    return parts


def _time_columns(headings: Sequence[Heading], best: list[int]) -> list[int]:
    """A time may take several columns: a date and a clock, or a year, a month and so on."""
    names = [heading.name for heading in headings]
    parts = _parts(names, _TIME_PARTS)
    if not best:
        return parts if len(parts) >= 3 else []
    if names[best[0]] == "date":
        return best + _parts(names, _TIME_PARTS[3:])
    if names[best[0]] in ("time", "obstime") and "since" not in headings[best[0]].units:
        return ([names.index("date")] if "date" in names else parts if len(parts) == 3 else []) + best
    return best


def assign(
    headings: Sequence[Heading], axes: Sequence[str], source: Source, place: str
) -> dict[str, list[int]]:
    """Return the columns of each role: one, but for a time in parts."""
    found = candidates(headings, axes, source)
    for role, columns in found.items():
        if len(columns) > 1 and role != "zone":
            first, second = (headings[n].text for n in columns[:2])
            raise InputError(
                f"{place}: both {first!r} and {second!r} could be the {role}. Rename one, "
                f"or choose in a job file with columns.{role} = {first!r}."
            )
    if all(role in found for role in ERROR_ROLES):
        first, second = (headings[found[role][0]].text for role in ERROR_ROLES)
        raise InputError(
            f"{place}: both {first!r} and {second!r} give the error. Remove one, "
            f"or choose in a job file with columns.error = {first!r}."
        )
    found |= {"zone": found["zone"][:1]} if "zone" in found else {}
    whole = found.get("time", [])
    if not (is_settled("time", source) or source.time_units) and (parts := _time_columns(headings, whole)):
        found["time"] = parts
    for role, names in source.columns.items():
        if names:
            found[role] = [named_column(name, headings, source, place) for name in names]
    return found


def named_column(name: str, headings: Sequence[Heading], source: Source, place: str) -> int:
    columns = locate(name, headings)
    if not columns:
        known = [heading.text for heading in headings if heading.text]
        raise InputError(
            f"{place} has no column {name!r}, which {source.place} names. {suggest(name, known)}"
        )
    if len(columns) > 1:
        raise InputError(f"{place} has {len(columns)} columns called {name!r}. Rename all but one.")
    return columns[0]
