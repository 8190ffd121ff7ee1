"""The cells of one NetCDF variable as rows, with other variables matched to them by dimension name."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.observations import calendars, dates, ragged, zones
from parsmenkf.formats.observations.reading import Reading, Request
from parsmenkf.formats.observations.roles import TEXT_COLUMNS, TEXT_ROLES
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.observations.set import Labels, ObservationSet, join_column
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.state import cf, units

MOST_CELLS = 100_000_000
_FILL = re.compile(r"_?fill_?val(ue)?|missing(_?val(ue)?)?|no_?data(_?value)?|bad_?(value|flag)", re.I)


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


def _codes(variable: Variable) -> Array:
    """Return the values that stand for no measurement, but which CF's own attributes do not mark."""
    said = netcdf.attributes(variable)
    names = [name for name in said if _FILL.fullmatch(name) and name not in ("_FillValue", "missing_value")]
    codes = [code for name in names for code in attribute_numbers(variable, name)]
    flags = attribute_numbers(variable, "flag_values")
    # A variable whose codes include 0 and 1 is a category itself.
    if units.is_declared(netcdf.text_attribute(variable, "units")) and not {0, 1} <= set(flags):
        codes += flags
    if not codes:
        return np.zeros(0)
    packing = netcdf.packing_of(variable)
    with np.errstate(all="ignore"):
        stored = np.array(codes).astype(np.float64 if packing.stored.kind == "f" else np.int64)
        decoded = packing.decode(stored.astype(packing.stored))
    return decoded[stored == codes]


def attribute_numbers(variable: Variable, name: str) -> list[float]:
    given = np.ravel(variable.getncattr(name) if name in variable.ncattrs() else [])
    if given.dtype.kind not in "fiu":
        given = np.array(re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", " ".join(map(str, given))))
    return given.astype(np.float64).tolist()


def _declared_units(role: str, variable: Variable) -> str:
    """Return a variable's units, or `west` or `south` for degrees that are said to count that way."""
    own, side = netcdf.text_attribute(variable, "units"), {"lon": "west", "lat": "south"}.get(role)
    if side and cf.says(r"(deg(ree)?s?)?", own):
        words = " ".join(netcdf.text_attribute(variable, name) for name in ("long_name", "comment")).lower()
        counted = (
            rf"positive (is |to the )?{side}|{side}(ward)?( is)? positive|^{side}(ward)? l|degrees {side}"
        )
        if cf.positive(variable).startswith(side) or (re.search(counted, words) and "negative" not in words):
            return side
    return own


def _boxes(ranges: Sequence[range], start: int, stop: int) -> Iterator[tuple[range, ...]]:
    """Yield the hyperslabs that hold the cells from `start` to `stop` of a grid, the last index fastest."""
    inner = math.prod(map(len, ranges[1:]))
    while start < stop:
        row, at = divmod(start, inner)
        if not at and (rows := (stop - start) // inner):
            yield (ranges[0][row : row + rows], *ranges[1:]) if ranges else ()
            start += rows * inner
        else:
            end = min(stop - row * inner, inner)
            yield from ((ranges[0][row : row + 1], *box) for box in _boxes(ranges[1:], at, end))
            start = row * inner + end


class Cells:
    """This rank's consecutive block of the cells."""

    def __init__(
        self,
        value: Variable,
        request: Request,
        thinned: Collection[str] = (),
        links: ragged.Links | None = None,
    ) -> None:
        """`thinned` names the dimensions along which only every so many cells are read."""
        self._value, self._request, self._links = value, request, links or {}
        self._features: dict[str, Indices] = {}
        if len(set(value.dimensions)) < value.ndim:
            raise InputError(f"{netcdf.place(value)} uses a dimension twice, so its cells have no position.")
        netcdf.check_size(value)
        steps = [request.source.thin if name in thinned else 1 for name in value.dimensions]
        ranges = [range(0, n, step) for n, step in zip(value.shape, steps, strict=True)]
        total = math.prod(map(len, ranges))
        if total > MOST_CELLS:
            raise InputError(
                f"{netcdf.place(value)} gives {total:,} observations, and the limit is {MOST_CELLS:,}. "
                "Give a larger thin in the job file, or cut out your region first."
            )
        own = Blocks.even(total, request.ranks.size).items(request.ranks.rank)
        self.size, self._first = len(own), own.start
        self._boxes = [
            dict(zip(value.dimensions, box, strict=True)) for box in _boxes(ranges, own.start, own.stop)
        ]

    def _index(self, name: str) -> Indices:
        """Return each cell's index along a dimension of the value or of a ragged file's features, or -1."""
        if name not in self._links:
            axis = self._value.dimensions.index(name)
            parts = [np.meshgrid(*box.values(), indexing="ij")[axis].ravel() for box in self._boxes]
            return np.asarray(join_column(parts or [np.arange(0)]))
        if name not in self._features:
            self._features[name] = self._links[name].follow(self._index(self._links[name].start))
        return self._features[name]

    def _feature(self, variable: Variable) -> str | None:
        own = dimensions(variable, self._value)
        return own[0] if len(own) == 1 and own[0] in self._links else None

    def fits(self, variable: Variable) -> bool:
        if self._feature(variable):
            return True
        sizes = dict(zip(self._value.dimensions, self._value.shape, strict=True))
        own = dimensions(variable, self._value)
        return len(set(own)) == len(own) and all(
            sizes.get(name, 1) == size for name, size in zip(own, variable.shape, strict=False)
        )

    def _read(self, variable: Variable, read: Callable[[tuple[Any, ...]], NDArray[Any]]) -> NDArray[Any]:
        """Return an item for each cell, given a function that reads a hyperslab of the variable."""
        if not self.fits(variable):
            raise InputError(
                f"{netcdf.place(variable)} lies on {variable.dimensions}, which do not fit "
                f"{self._value.name}'s {self._value.dimensions}. Name a variable that shares them."
            )
        if feature := self._feature(variable):
            index = self._index(feature)
            first, last = (int(index.clip(0).min()), max(int(index.max()), 0)) if self.size else (0, 0)
            return read((slice(first, last + 1),))[index.clip(0) - first]
        names, parts = dimensions(variable, self._value), []
        for box in self._boxes:
            values = read(
                tuple(slice(box[n].start, box[n].stop, box[n].step) if n in box else 0 for n in names)
            )
            own = [name for name in names if name in box]
            ordered = np.transpose(values, [own.index(name) for name in box if name in own])
            shape = [len(box[name]) if name in own else 1 for name in box]
            parts.append(np.broadcast_to(ordered.reshape(shape), tuple(map(len, box.values()))).flatten())
        return np.asarray(join_column(parts or [np.empty(0)]))

    def numbers(self, variable: Variable) -> Array:
        values = self._read(variable, lambda index: netcdf.read_values(variable, index))
        if feature := self._feature(variable):
            values[self._index(feature) < 0] = np.nan
        return values

    def measurements(self, variable: Variable) -> Array:
        """As `numbers`, but without the codes that stand among them."""
        values = self.numbers(variable)
        if len(codes := _codes(variable)):
            values[np.isin(values, codes)] = np.nan
        return values

    def texts(self, variable: Variable) -> Labels:
        if netcdf.is_numeric(variable):
            distinct, codes = np.unique(self.numbers(variable), return_inverse=True)
            return Labels.of("" if math.isnan(n) else f"{n:.17g}" for n in distinct.tolist()).select(codes)
        netcdf.check_size(variable)
        seen: dict[str, int] = {}

        def read(index: tuple[Any, ...]) -> NDArray[np.int32]:
            raw = netcdf.read_raw(variable, index or ...)
            if len(index) < variable.ndim:  # its last dimension counts the characters
                width = raw.shape[-1]
                raw = (
                    np.ascontiguousarray(raw).view(f"S{width}")[..., 0]
                    if width
                    else np.full(raw.shape[:-1], "")
                )
            distinct = Labels.of(raw.ravel().tolist())
            texts = (n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in distinct.names)
            codes = [seen.setdefault(text.strip(" \0").strip(), len(seen)) for text in texts]
            return np.array(codes, np.int32)[distinct.codes].reshape(raw.shape)

        return Labels(self._read(variable, read).astype(np.int32), tuple(seen))

    def flags(self, variable: Variable) -> Labels | Array:
        return self.numbers(variable) if netcdf.is_numeric(variable) else self.texts(variable)

    def times(self, variable: Variable) -> Array:
        source, calendar, place = self._request.source, self._request.calendar, netcdf.place(variable)
        if not netcdf.is_numeric(variable):
            source.refuse(("time_units",), self._request.path, "a file whose times are text")
            texts = self.texts(variable)
            return dates.read_dates(
                texts,
                calendar,
                source.time_format,
                lambda row: f"{place}, cell {self._first + row + 1}",
                self._request.ranks,
            )
        source.refuse(("time_format",), self._request.path, "a file whose times are numbers")
        own = calendars.known(spelling := netcdf.text_attribute(variable, "calendar"))
        if own is None:
            raise InputError(
                f"{place} has the calendar {spelling!r}. {suggest(spelling, calendars.CALENDARS)}"
            )
        unit = source.time_units or netcdf.text_attribute(variable, "units")

        def read(index: tuple[Any, ...]) -> Array:
            counts = netcdf.read_values(variable, index)
            return dates.read_counts(counts.ravel(), unit, own, calendar, place).reshape(counts.shape)

        return self._read(variable, read)

    def _set_times(self, reading: Reading, variable: Variable) -> None:
        times, unit = self.times(variable), netcdf.text_attribute(variable, "units")
        self._request.ranks.meet()
        zone = netcdf.text_attribute(variable, "time_zone") or netcdf.text_attribute(variable, "timezone")
        if (
            zone
            and netcdf.is_numeric(variable)
            and not zones.has_zone(self._request.source.time_units or unit)
        ):
            times = zones.to_utc(
                times, np.isfinite(times), Labels.constant(zone, self.size), "zone", reading.table
            )
        reading.set_numbers("time", times)
        if variable.dtype == np.float32 and (parts := calendars.split_units(unit)):
            largest = max(self._request.ranks.share(np.nanmax(np.abs(self.numbers(variable)), initial=0)))
            reading.time_step = float(np.spacing(np.float32(largest))) * (units.factor(parts[0], "s") or 0)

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
        if self.size and self._value.ndim:
            cells = (np.ravel_multi_index(np.ix_(*box.values()), self._value.shape) for box in self._boxes)
            table.number = join_column([numbers.ravel() + 1 for numbers in cells])
        reading = Reading(table)
        for role, variable in roles.items():
            if role == "time":
                self._set_times(reading, variable)
                self._request.ranks.meet()
            elif role not in TEXT_ROLES:
                reading.set_numbers(role, self.measurements(variable), _declared_units(role, variable))
        if "level" in roles:
            table.level_kind = Labels.constant(kind := cf.vertical_kind(roles["level"]), self.size)
            if kind == "depth" and cf.positive(roles["level"]) == "up":
                table.level = 0 - table.level
        for role in sorted(roles.keys() & set(TEXT_COLUMNS)):
            setattr(table, role, self.texts(roles[role]))
        return reading
