"""The part of a stored variable that is the state. Headers, loading and saving all look through this."""

from collections.abc import Mapping

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.kernels.arrays import Array
from parsmenkf.state.conventions import matches
from parsmenkf.state.header import Selection
from parsmenkf.state.storage import Cut, Storage


def stored_variable(dataset: Dataset, storage: Storage, name: str, nearest: bool = False) -> Variable | None:
    """Return a variable of the storage's group, or if `nearest` then also of its ancestors."""
    if not nearest:
        return groups.find(dataset, f"{storage.group}/{name.rpartition('/')[2]}")
    group = dataset
    for step in filter(None, storage.group.split("/")):
        group = group.groups.get(step, group)
    return groups.find(group, name)


def dimensions_of(variable: Variable, storage: Storage, chosen: Mapping[str, int]) -> tuple[str, ...]:
    """Return the names of a variable's dimensions. New ones are for those that are not `chosen`."""
    free = [axis for axis, dim in enumerate(variable.dimensions) if dim not in chosen]
    for pattern, names in storage.dimensions.items():
        if len(names) == len(free) and is_named(variable, pattern):
            new = dict(zip(free, names, strict=True))
            return tuple(new.get(axis, dim) for axis, dim in enumerate(variable.dimensions))
    return tuple(variable.dimensions)


def is_named(variable: Variable, pattern: str) -> bool:
    return matches(pattern, variable.name) or matches(pattern.lstrip("/"), groups.path_of(variable))


class Window:
    """`chosen` gives the index along the dimensions of time and members."""

    def __init__(self, variable: Variable, storage: Storage, chosen: Mapping[str, int]) -> None:
        self.variable, self.dims = variable, dimensions_of(variable, storage, chosen)
        self.region: list[slice] = []  # for each stored axis
        self.lengths: dict[str, int] = {}  # of the dimensions that are left
        self.cuts: dict[int, Cut] = {}  # by axis
        for axis, (dim, length) in enumerate(zip(self.dims, netcdf.shape_of(variable), strict=True)):
            cut = next((cut for pattern, cut in storage.select.items() if matches(pattern, dim)), None)
            if dim in chosen:
                part = slice(chosen[dim], chosen[dim] + 1)
            elif cut is None:
                part, self.lengths[dim] = slice(0, length), length
            else:
                part, self.cuts[axis] = self._part(cut, dim, length), cut
                self.lengths |= {dim: part.stop - part.start} if cut.index is None else {}
            self.region.append(part)

    def read(self, box: Selection) -> Array:
        netcdf.check_size(self.variable)
        index: list[int | slice] = []
        for dim, part in zip(self.dims, self.region, strict=True):
            own = range(part.start, part.stop)[box.get(dim, slice(None)) if dim in self.lengths else 0]
            index.append(own if isinstance(own, int) else slice(own.start, own.stop, own.step))
        return netcdf.read_values(self.variable, tuple(index) or ...)

    def _part(self, cut: Cut, dim: str, length: int) -> slice:
        start, stop, _ = slice(cut.start, cut.stop).indices(length)
        asked = ":".join("" if end is None else str(end) for end in (cut.start, cut.stop))
        within = all(abs(end or 0) <= length for end in (cut.start, cut.stop))
        if cut.index is not None:
            number = cut.index if isinstance(cut.index, int) else self._held(cut.index, dim)
            start = number + length if number == cut.index and number < 0 else number - cut.first
            stop, asked = start + 1, f"{cut.index}" + f" = {number}" * (number != cut.index)
        if not (within and 0 <= start < stop <= length):
            raise InputError(
                f"{netcdf.place(self.variable)}: select.{dim} asks for {asked}, but {dim} has {length} "
                f"values, counted from {cut.first}. Correct select."
            )
        return slice(start, stop)

    def _held(self, name: str, dim: str) -> int:
        group = self.variable.group()
        holder = groups.find(group, name)
        found = np.unique([] if holder is None else netcdf.read_values(holder))
        if len(found) != 1 or found[0] % 1 != 0:
            problem = "is not in its group or above it" if holder is None else "is not one whole number"
            raise InputError(
                f"{netcdf.place(self.variable)}: select.{dim} takes its index from {name}, which {problem}. "
                "Give the variable's path, or the index itself."
            )
        return int(found[0])
