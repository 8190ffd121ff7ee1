"""The cells of one NetCDF variable as rows, with other variables matched to them by dimension name."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats import conventions, netcdf
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.observations import calendars, dates
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.roles import TEXT_ROLES
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, ObservationSet

MOST_CELLS = 100_000_000


def all_variables(group: Dataset) -> dict[str, Variable]:
    """Return the variables of a group and of those below it, by paths such as 'MetaData/latitude'."""
    found = dict(group.variables)
    for name, child in group.groups.items():
        found |= {f"{name}/{path}": variable for path, variable in all_variables(child).items()}
    return found


def named_variable(name: str, variables: Mapping[str, Variable], request: Request) -> Variable:
    if name.lstrip("/") not in variables:
        raise InputError(
            f"{request.path} has no variable {name!r}, which {request.source.place} names. "
            + suggest(name, variables)
        )
    return variables[name.lstrip("/")]


def dimensions(variable: Variable, value: Variable) -> tuple[str, ...]:
    """Return a variable's dimensions, without the one that counts a text's characters.

    Characters along a dimension of the value are one for each cell, as Argo's quality flags are.
    """
    own: tuple[str, ...] = variable.dimensions
    return own[:-1] if variable.dtype == np.dtype("S1") and own and own[-1] not in value.dimensions else own


class Cells:
    def __init__(self, value: Variable, request: Request, thinned: Collection[str] = ()) -> None:
        """`thinned` names the dimensions along which only every so many cells are read."""
        self._value, self._request = value, request
        self._steps = {name: request.source.thin if name in thinned else 1 for name in value.dimensions}
        if len(self._steps) < value.ndim:
            raise InputError(f"{netcdf.place(value)} uses a dimension twice, so its cells have no position.")
        netcdf.check_size(value)
        self._ranges = [range(0, n, step) for n, step in zip(value.shape, self._steps.values(), strict=True)]
        self.shape = tuple(map(len, self._ranges))
        self.size = math.prod(self.shape)
        if self.size > MOST_CELLS:
            raise InputError(
                f"{netcdf.place(value)} gives {self.size:,} observations, and the limit is {MOST_CELLS:,}. "
                "Give a larger thin in the job file, or cut out your region first."
            )

    def fits(self, variable: Variable) -> bool:
        sizes = dict(zip(self._value.dimensions, self._value.shape, strict=True))
        own = dimensions(variable, self._value)
        return len(set(own)) == len(own) and all(
            sizes.get(name, 1) == size for name, size in zip(own, variable.shape, strict=False)
        )

    def _index(self, variable: Variable) -> tuple[Any, ...]:
        if not self.fits(variable):
            raise InputError(
                f"{netcdf.place(variable)} lies on {variable.dimensions}, which do not fit "
                f"{self._value.name}'s {self._value.dimensions}. Name a variable that shares them."
            )
        return tuple(
            slice(None, None, self._steps[n]) if n in self._steps else 0
            for n in dimensions(variable, self._value)
        )

    def _spread(self, values: NDArray[Any], variable: Variable) -> NDArray[Any]:
        own = [name for name in dimensions(variable, self._value) if name in self._steps]
        ordered = np.transpose(values, [own.index(name) for name in self._steps if name in own])
        shape = [size if name in own else 1 for name, size in zip(self._steps, self.shape, strict=True)]
        return np.broadcast_to(ordered.reshape(shape), self.shape).flatten()

    def numbers(self, variable: Variable) -> Array:
        return self._spread(netcdf.read_values(variable, self._index(variable)), variable)

    def texts(self, variable: Variable) -> Labels:
        if netcdf.is_numeric(variable):
            distinct, codes = np.unique(self.numbers(variable), return_inverse=True)
            return Labels.of("" if math.isnan(n) else f"{n:.17g}" for n in distinct.tolist()).select(codes)
        index, shape = self._index(variable), variable.shape[: len(dimensions(variable, self._value))]
        if variable.dtype == np.dtype("S1") and len(shape) == variable.ndim:
            distinct, codes = np.unique(netcdf.read_raw(variable).ravel(), return_inverse=True)
            labels = Labels.of(mark.decode(errors="replace").strip() for mark in distinct).select(codes)
        else:
            labels = Labels.of(netcdf.read_texts(variable) if variable.size else [""] * math.prod(shape))
        return Labels(self._spread(labels.codes.reshape(shape)[index], variable), labels.names).compact()

    def flags(self, variable: Variable) -> Labels | Array:
        return self.numbers(variable) if netcdf.is_numeric(variable) else self.texts(variable)

    def times(self, variable: Variable) -> Array:
        source, calendar, place = self._request.source, self._request.calendar, netcdf.place(variable)
        if not netcdf.is_numeric(variable):
            source.refuse(("time_units",), self._request.path, "a file whose times are text")
            texts = self.texts(variable)
            return dates.read_dates(
                texts, calendar, source.time_format, lambda row: f"{place}, cell {row + 1}"
            )
        source.refuse(("time_format",), self._request.path, "a file whose times are numbers")
        own = calendars.known(spelling := netcdf.text_attribute(variable, "calendar"))
        if own is None:
            raise InputError(
                f"{place} has the calendar {spelling!r}. {suggest(spelling, calendars.CALENDARS)}"
            )
        counts = netcdf.read_values(variable, self._index(variable))
        units = source.time_units or netcdf.text_attribute(variable, "units")
        times = dates.read_counts(counts.ravel(), units, own, calendar, place)
        return self._spread(times.reshape(counts.shape), variable)

    def durations(self, variable: Variable) -> Array:
        try:
            return calendars.counted_from(0, self.numbers(variable), netcdf.text_attribute(variable, "units"))
        except ValueError as cause:
            raise InputError(f"{netcdf.place(variable)} cannot be added to a time. {cause}") from None

    def read(self, roles: Mapping[str, Variable]) -> Reading:
        """Return the rows, with a variable for each role."""
        table = ObservationSet.blank(self.size, self._request.calendar)
        name = f"{self._value.group().path}/{self._value.name}".lstrip("/")
        table.origin = Labels.constant(f"{self._request.path}, variable {name}, cell", self.size)
        if self.size and self.shape:
            table.number = np.ravel_multi_index(np.ix_(*self._ranges), self._value.shape).ravel() + 1
        reading = Reading(table)
        for role, variable in roles.items():
            if role == "time":
                reading.set_numbers(role, self.times(variable))
            elif role not in TEXT_ROLES:
                reading.set_numbers(role, self.numbers(variable), netcdf.text_attribute(variable, "units"))
        if "level" in roles:
            table.level_kind = Labels.constant(conventions.vertical_kind(roles["level"]), self.size)
        for role in roles.keys() & set(TEXT_ROLES) - {"status"}:
            setattr(table, role, self.texts(roles[role]))
        return reading
