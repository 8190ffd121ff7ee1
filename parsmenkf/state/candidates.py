"""Variables that fit on a field's dimensions, and so could be its coordinates or its mask."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsmenkf.state import cf, masks
from parsmenkf.state.header import Header, Variable

_LEVEL = r"depth[stuvw]?|z|lev(el)?s?|plev|pres(sure)?|isobaric\w*|heights?|altitudes?"
_NO_LEVEL = (
    r".*\b(floor|bottom|bathy\w*|total|water depth|mean depth|ref\w*|max\w*|top|surface p\w*|station).*"
)
_AT_SURFACE = r"ss[hst]|[zst]os|zeta|eta\w?|ps|sp|m?slp?|psl|\w+_?(2|10)m?|(\w+_)?surface\w*|\w*sea_level\w*"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A variable that fits on a field's dimensions."""

    variable: Variable
    dims: tuple[str | None, ...]  # the field's names for them, or None where the first index is taken
    in_members: bool

    @cached_property
    def name(self) -> str:
        return str(self.variable.name)

    @cached_property
    def role(self) -> str:
        return cf.horizontal_role(self.variable)

    @cached_property
    def is_mask(self) -> bool:
        return cf.is_mask(self.variable)

    @cached_property
    def sea(self) -> tuple[Variable, str] | None:
        return (self.variable, "") if self.variable.fault else masks.sea_of(self.variable)

    @cached_property
    def own_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.dims if dim is not None)

    @property
    def viewed(self) -> Variable:
        return self.variable.viewed(dict(zip(self.variable.lengths, self.dims, strict=True)))


def scalars(candidates: Iterable[Candidate], role: str, listed: Sequence[str]) -> list[Candidate]:
    """Return the single numbers of that role that a field lists, or that have a position's name."""
    return [
        c
        for c in candidates
        if c.role == role and not c.own_dims and (c.name in listed or cf.is_position_name(c.name))
    ]


def unlisted_level(
    field: Variable, free: Sequence[str], candidates: Iterable[Candidate], header: Header
) -> Candidate | None:
    """Return the one variable that says it is a level and fits, for a field that has no other.

    `free` are its dimensions that are not horizontal. A scalar counts only in a file of one level.
    """
    layered = [dim for dim in free if field.lengths.get(dim, 1) > 1]
    found = [
        c
        for c in candidates
        if list(c.own_dims) == layered == list(c.variable.lengths) and len(layered) < 2
        if _says_level(c.variable)
    ]
    if len(found) != 1 or found[0].variable.fault:
        return None
    level, variables = found[0].variable, header.variables.values()
    if not layered and (
        any(cf.says(_AT_SURFACE, name) for name in (field.name, cf.text_attribute(field, "standard_name")))
        or any(level.name in cf.text_attribute(other, "coordinates").split() for other in variables)
        or any(cf.is_vertical_name(dim) for other in variables for dim in other.lengths)
    ):
        return None
    values = level.read({}).ravel()
    return (
        found[0]
        if np.isfinite(values).all() and abs(np.sign(np.diff(values)).sum()) == len(values) - 1
        else None
    )


def _says_level(variable: Variable) -> bool:
    """A model's constants have such names and units too, as the depth of its basin has."""
    standard, described = (cf.text_attribute(variable, name) for name in ("standard_name", "long_name"))
    said = cf.says("z", cf.text_attribute(variable, "axis")) or cf.says(
        "depth|height|altitude|air_pressure", standard
    )
    named = not standard and cf.says(_LEVEL, variable.name) and not cf.says(_NO_LEVEL, described)
    kind = cf.vertical_kind(variable)
    site = kind == "altitude" and not variable.lengths  # that of a station
    return (said or named) and bool(kind) and not (site or cf.follows_terrain(variable))


def on_tiles(c: Candidate) -> bool:
    """Tell a position on several tiles: it has three dimensions, and none of them is vertical."""
    flat = len(c.own_dims) == 3 and not any(map(cf.is_vertical_name, c.own_dims))
    return flat and c.role in ("lon", "lat")


def spare_dims(variable: Variable, lengths: Mapping[str, int], role: str) -> list[str]:
    """Return the vertical dimensions of a layered mask, of which a surface field takes the top."""
    flat = role in ("mask", "land") and sum(length > 1 for length in lengths.values()) <= 2
    return [dim for dim in variable.lengths if flat and cf.is_vertical_name(dim)]
