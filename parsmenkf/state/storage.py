"""How a field is kept in a member's files: its group, its tiles, and the part of it that is the state."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError
from parsmenkf.settings import values

TILE = "tile"  # the leading dimension of a field that has a file for each tile


@dataclass(frozen=True)
class Cut:
    """The part of a dimension that is the state: a range as in Python, or one index."""

    start: int | None = None
    stop: int | None = None
    index: int | str | None = None  # or the name of the variable that holds it
    first: int = 0  # what `index` calls the first
    others: str = "keep"  # or "shift": the other indices get the same increment


@dataclass(frozen=True)
class Storage:
    """The variables of one group of one kind of file share one of these."""

    path: Path = Path()  # the first member's file
    parts: tuple[int, ...] = ()  # which of a member's files hold it: one, or one for each tile
    group: str = ""
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # new names, by variable
    select: Mapping[str, Cut] = field(default_factory=dict)  # by dimension
    units: Mapping[str, str] = field(default_factory=dict)  # as stored, whatever the job says they are


def parse_cut(given: Any, at: str) -> Cut:
    if isinstance(given, str) and (ends := re.fullmatch(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*", given)):
        start, stop = (int(end) if end else None for end in ends.groups())
        return Cut(start, stop)
    keys = given if isinstance(given, Mapping) else {"index": given}
    index = values.table(keys, at, ("index", "first", "others")).get("index")
    if type(index) is not int and not (isinstance(index, str) and re.fullmatch(r"/?[^\W\d][^:]*", index)):
        raise InputError(
            f'{at} cannot be {given!r}. Give a range such as "2:-2", an index such as 0, or the name of the '
            "variable that holds the index."
        )
    return Cut(
        index=index,
        first=values.parsed(values.integer(0), keys.get("first", 0), f"{at}.first"),
        others=values.parsed(values.choice("keep", "shift"), keys.get("others", "keep"), f"{at}.others"),
    )


def dimension_names(value: Any) -> tuple[str, ...]:
    names = tuple(name for text in values.texts(value) for name in text.split())
    if not names or len(set(names)) < len(names):
        raise ValueError('Give each dimension a name of its own, as in "x y z".')
    return names
