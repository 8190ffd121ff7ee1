"""Variables that fit on a field's dimensions, and so could be its coordinates or its mask."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from parsmenkf.state import cf, masks
from parsmenkf.state.header import Variable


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
    return [
        c
        for c in candidates
        if c.role == role and not c.own_dims and (c.name in listed or cf.is_position_name(c.name))
    ]


def on_tiles(c: Candidate) -> bool:
    """Positions with three dimensions are those of a cube's faces, unless they vary with the level."""
    flat = len(c.own_dims) == 3 and not any(map(cf.is_vertical_name, c.own_dims))
    return flat and c.role in ("lon", "lat")


def spare_dims(variable: Variable, lengths: Mapping[str, int], role: str) -> list[str]:
    """A surface field takes the top of a layered mask."""
    flat = role in ("mask", "land") and sum(length > 1 for length in lengths.values()) <= 2
    return [dim for dim in variable.lengths if flat and cf.is_vertical_name(dim)]
