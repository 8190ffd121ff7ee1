"""The fields of an ensemble, and which rows of the state they take."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import OPEN, Array, Indices, Limits, Mask, Rows
from parsmenkf.state.expressions import Dimension, Expression, Points
from parsmenkf.state.grids.stencils import Grid
from parsmenkf.state.storage import Storage

NO_FILE = -1  # the part of a field that is not stored


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]  # by the field's names for them
    values: Array
    attributes: Mapping[str, Any]
    precision: float  # the relative rounding of the stored numbers
    in_members: bool  # as against in the grid file

    def agrees(self, values: Array) -> bool:
        """One of the two may have been stored as float32 and the other as float64."""
        if values.shape != self.values.shape:
            return False
        if (values == self.values).all():
            return True
        rounding = 2.4e-7 * np.fmax.reduce(np.abs(self.values), None, initial=0)
        return bool(np.allclose(values, self.values, rtol=0, atol=rounding, equal_nan=True))


@dataclass(frozen=True, eq=False)
class Horizontal:
    """Fields on the same locations share one of these."""

    axes: tuple[str, ...]  # the observations' columns: lon and lat on the sphere
    dims: tuple[str, ...]
    size: int
    grid: Grid
    coordinates: tuple[Coordinate, ...]  # one for each axis, or none where indices place the values
    upright: bool = False  # the one axis of a column model, so an observation's level is its position
    cells: str = ""  # of a mesh: the table that gives them, or why it is not used

    @property
    def sphere(self) -> bool:
        return self.axes == ("lon", "lat")

    @property
    def axis_units(self) -> list[str]:
        return [coordinate.attributes.get("units", "") for coordinate in self.coordinates]


@dataclass(frozen=True)
class Levels:
    """A vertical coordinate as a formula in a member's fields, in m or Pa."""

    values: Expression
    evidence: str
    formula: tuple[str, ...] = ()  # as the job gives it for this very field

    @property
    def key(self) -> object:
        """It is equal for fields on one grid that have the same levels."""
        return self.formula or (self.evidence, self.values.fields, self.values.steps)


@dataclass(frozen=True, eq=False)
class Vertical:
    dim: str | None  # None for a scalar coordinate
    size: int
    coordinate: Coordinate | None
    units: str = ""
    kind: str = ""  # of the coordinate: pressure, depth, height, or ""
    varying: str = ""  # the name of a coordinate that differs from place to place
    datum: str = ""  # of a height: ground, sea level, or "" if the file does not tell
    unlisted: bool = False  # only its name and attributes tie the coordinate to the field
    formulas: Mapping[str, Levels] = field(default_factory=dict)  # by kind
    faults: Mapping[str, str] = field(default_factory=dict)  # why the files allow no formula of a kind

    @property
    def levels(self) -> Array | None:
        return None if self.coordinate is None or self.varying else self.coordinate.values.ravel()

    def axis_is(self, kind: str) -> bool:
        """Tell whether the coordinate can be a depth, pressure, altitude or height above the ground."""
        datum = {"altitude": "sea level", "height": "ground"}.get(kind)
        return self.kind == ("height" if datum else kind) and self.datum in ("", datum)


@dataclass(frozen=True)
class LandMask:
    name: str
    values: Expression  # the same for all members
    zero_is_land: bool
    in_grid_file: bool
    sense: str = ""  # what tells land from sea in a mask that nobody named

    def covers(self, points: Points) -> Mask:
        flags, missing = self.values.shared(points)
        return (((np.abs(flags) > 0) & ~missing) != self.zero_is_land)[..., 0]


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    part: int  # the number of its header. `storage` tells its files.
    lengths: Mapping[str, int]  # its dimensions in the file's order, without members and time
    attributes: Mapping[str, str]  # units, standard_name and long_name, where it has them
    horizontal: Horizontal | None = None
    vertical: Vertical | None = None
    mask: LandMask | None = None
    site: Mapping[str, float] = field(default_factory=dict)  # its lon and lat, where they are scalars
    along_grid: bool = False  # a vector's component along an axis of the grid
    valid_range: Limits = OPEN
    chunk_bytes: int = 0
    role: str = "analysed"  # by default. Or: fixed, category, direction, parameter, coordinate or derived
    evidence: Mapping[str, str] = field(default_factory=dict)  # by fact, what it rests on
    meets: Mapping[str, str] = field(default_factory=dict)  # the names of dimensions in formulas
    formula: Expression | None = None  # of a derived quantity
    storage: Storage = field(default_factory=Storage)

    @property
    def values(self) -> Expression:
        return self.formula or stored_values(self)

    @property
    def layers(self) -> int:
        return self.vertical.size if self.vertical else 1

    @property
    def level_dim(self) -> Dimension:
        """The vertical dimension by its name in formulas, which is empty if there is none."""
        dim = (self.vertical and self.vertical.dim) or ""
        return Dimension(self.meets.get(dim, dim), self.layers)

    def points(self, layers: Indices, locations: Indices) -> Points:
        """Return the indices of some layers at some locations of the horizontal grid, which broadcast."""
        dims = self.horizontal.dims if self.horizontal else ()
        indices = np.unravel_index(locations, [self.lengths[dim] for dim in dims]) if dims else ()
        points = dict(zip(dims, indices, strict=True))
        points[(self.vertical and self.vertical.dim) or ""] = layers
        return {self.meets.get(dim, dim): index for dim, index in points.items()}

    def land(self, box: Mapping[str, slice]) -> Mask:
        """Tell which cells of a box its mask covers, in the order of the state's rows."""
        parts = {dim: box.get(dim, slice(0, length)) for dim, length in self.row_lengths.items()}
        shape = [part.stop - part.start for part in parts.values()]
        if self.mask is None:
            return np.zeros(math.prod(shape), bool)
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in parts.values()))
        points = {self.meets.get(dim, dim): index for dim, index in zip(parts, indices, strict=True)}
        return np.broadcast_to(self.mask.covers(points), shape).ravel()

    def shaped(self, rows: Array) -> Array:
        """Return the field's rows of the state in the shape of its `lengths`."""
        order = [list(self.row_lengths).index(dim) for dim in self.lengths if dim in self.row_lengths]
        stored = rows.reshape(tuple(self.row_lengths.values())).transpose(order)
        return stored.reshape(tuple(self.lengths.values())).copy()

    def as_rows(self, array: Array) -> Array:
        """Undo `shaped`."""
        stored = [dim for dim in self.lengths if dim in self.row_lengths]
        return array.squeeze().transpose([stored.index(dim) for dim in self.row_lengths]).ravel()

    @property
    def units(self) -> str:
        return self.attributes.get("units", "")

    @property
    def size(self) -> int:
        return math.prod(self.lengths.values())

    @property
    def unplaced_dims(self) -> list[str]:
        """The dimensions along which neither a position nor a level chooses."""
        return [dim for dim, length in self.lengths.items() if length > 1 and dim not in self._placed_dims]

    @property
    def _placed_dims(self) -> list[str]:
        vertical = [self.vertical.dim] if self.vertical and self.vertical.dim else []
        return [*vertical, *(self.horizontal.dims if self.horizontal else ())]

    @cached_property
    def row_lengths(self) -> dict[str, int]:
        """The dimensions longer than 1 as the state's rows run: any others, the level, then the location."""
        dims = [*self.unplaced_dims, *self._placed_dims]
        return {dim: self.lengths[dim] for dim in dims if self.lengths[dim] > 1}

    @property
    def coordinates(self) -> list[Coordinate]:
        found = list(self.horizontal.coordinates) if self.horizontal else []
        return [*found, self.vertical.coordinate] if self.vertical and self.vertical.coordinate else found


def stored_values(of: Field) -> Expression:
    lengths = {of.meets.get(dim, dim): length for dim, length in of.lengths.items() if length > 1}
    return Expression(lambda points, read: read(of.name, points), lengths, (of.name,))


class StateLayout:
    """The fields lie one after another in the state."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = list(fields)
        self.starts = np.cumsum([0, *(field.size for field in self.fields)])
        self.size = int(self.starts[-1])
        self._named = {own.name: own for own in self.fields}
        self._first = {field.name: int(start) for field, start in zip(self.fields, self.starts, strict=False)}

    def rows(self, field: Field) -> slice:
        return slice(self._first[field.name], self._first[field.name] + field.size)

    def rows_in(self, name: str, box: Mapping[str, slice]) -> Rows:
        """Return the rows of a box, in rising order. A dimension that it does not name is taken whole."""
        lengths = self._named[name].row_lengths
        parts = [box.get(dim, slice(0, length)) for dim, length in lengths.items()]
        strides = [math.prod(list(lengths.values())[axis + 1 :]) for axis in range(len(parts))]
        first = self._first[name] + sum(p.start * n for p, n in zip(parts, strides, strict=True))
        last = self._first[name] + sum((p.stop - 1) * n for p, n in zip(parts, strides, strict=True))
        if last - first + 1 == math.prod(part.stop - part.start for part in parts):
            return slice(first, last + 1)
        rows = np.array([first], np.intp)
        for part, stride in zip(parts, strides, strict=True):
            rows = (rows[:, None] + np.arange(part.stop - part.start) * stride).ravel()
        return rows

    def first_row(self, name: str) -> int:
        return self._first[name]

    def rows_at(self, name: str, points: Points) -> Indices:
        rows, own = np.zeros((), np.intp), self._named[name]
        for dim, length in own.row_lengths.items():
            rows = rows * length + points[own.meets.get(dim, dim)]
        return np.asarray(rows + self._first[name])

    def field_numbers(self, rows: Rows) -> Indices:
        """Return the number of each row's field."""
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        return np.searchsorted(self.starts, indices, "right") - 1
