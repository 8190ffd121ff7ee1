"""What a file says of its variables, apart from its format. Members and time have been chosen already."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import OPEN, Array, Limits
from parsmenkf.state.expressions import Expression, Points, constant
from parsmenkf.state.storage import Storage

Selection = Mapping[str, int | slice]  # by dimension

WHOLE_NUMBERS = "it holds whole numbers. Store it as floating-point, or pack it with a scale_factor"
_MOST_HELD = 2**20  # values of a variable that are kept in memory, or read at once


@dataclass(frozen=True, eq=False)
class _Attributed:
    path: Path
    attributes: Mapping[str, Any]

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]


@dataclass(frozen=True, eq=False)
class Variable(_Attributed):
    name: str
    lengths: Mapping[str, int]
    read: Callable[[Selection], Array]  # decoded, with NaN where values are missing
    numeric: bool = True
    precision: float = 0.0  # the relative rounding of the stored numbers
    unfit: str = ""  # why it cannot be analysed
    fault: str = ""  # a message, if it cannot even be read
    valid_range: Limits = OPEN
    chunk_bytes: int = 0
    storage: Storage = field(default_factory=Storage)
    inherited: bool = False  # from a group above, whose own header makes a field of it
    extra: bool = False  # in a group beside the state, so it is analysed only if it is named

    @property
    def place(self) -> str:
        return f"{self.path}, variable {self.name}"

    @property
    def size(self) -> int:
        return math.prod(self.lengths.values())

    def viewed(self, names: Mapping[str, str | None]) -> "Variable":
        """Return the variable with some dimensions renamed, or for None with only their first index."""
        if all(names.get(dim, dim) == dim for dim in self.lengths):
            return self
        own = {dim: names.get(dim, dim) for dim in self.lengths}

        def read(box: Selection) -> Array:
            return self.read({dim: box.get(name, slice(None)) if name else 0 for dim, name in own.items()})

        return replace(self, lengths={name: self.lengths[d] for d, name in own.items() if name}, read=read)

    @property
    def expression(self) -> Expression:
        """The variable as one that all members share."""
        return constant(self._at, self.lengths)

    @property
    def sample(self) -> Array:
        """The finite values of the first layers, and of all of a variable that is small."""
        box, size = {}, self.size
        for dim, length in list(self.lengths.items())[:-2]:
            if size > _MOST_HELD:
                box[dim], size = 0, size // length
        values = self.read(box)
        return values[np.isfinite(values)]

    @cached_property
    def _whole(self) -> Array:
        return self.read({})

    def _at(self, points: Points) -> Array:
        indices = [np.asarray(points[dim] if n > 1 else 0) for dim, n in self.lengths.items()]
        if self.size <= _MOST_HELD:
            return self._whole[tuple(indices)]
        if not all(index.size for index in indices):
            return np.zeros(np.broadcast(*indices).shape)
        box = [slice(int(index.min()), int(index.max()) + 1) for index in indices]
        if math.prod(part.stop - part.start for part in box) <= _MOST_HELD:
            values = self.read(dict(zip(self.lengths, box, strict=True)))
            return values[tuple(index - part.start for index, part in zip(indices, box, strict=True))]
        indices = list(np.broadcast_arrays(*indices))
        axis = next(axis for axis, part in enumerate(box) if part.stop - part.start > 1)
        lower, values = indices[axis] < (box[axis].start + box[axis].stop) // 2, np.empty(indices[0].shape)
        for half in (lower, ~lower):
            values[half] = self._at({d: index[half] for d, index in zip(self.lengths, indices, strict=True)})
        return values


@dataclass(frozen=True, eq=False)
class Header(_Attributed):
    variables: Mapping[str, Variable]
    dimensions: Mapping[str, int]


def short_name(name: str, variables: Mapping[str, Variable]) -> str:
    """Return what a variable that is given by its path is called: its bare name, if that is unique."""
    group, _, bare = name.lstrip("/").rpartition("/")
    if bare in variables and variables[bare].storage.group == group:
        return bare
    return name.lstrip("/") if name.lstrip("/") in variables else name
