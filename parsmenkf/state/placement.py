"""Where a field's values lie: its coordinates, from the member's file, the grid file or the job file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.state import cf, units
from parsmenkf.state.candidates import Candidate, on_tiles, scalars, spare_dims, unlisted_level
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.conventions import CELLS
from parsmenkf.state.degrees import in_degrees
from parsmenkf.state.fields import Coordinate, Horizontal, LandMask, Vertical
from parsmenkf.state.grids.choice import grid_through
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.stencils import Axis
from parsmenkf.state.header import Header, Variable
from parsmenkf.state.meshes import Meshes

_KEPT = ("units", "standard_name", "long_name", "axis", "positive")
_FOR_ALL = "That serves every variable along {}. One that is staggered takes its own, under its own name."


class Placer:
    """Finds the coordinates of the fields in one file, and reads each once."""

    def __init__(
        self, member: Header, grid: Header | None, periods: Mapping[str, float], meets: Mapping[str, str]
    ) -> None:
        self.member, self.grid, self.periods, self._meets = member, grid, periods, meets
        self._coordinates: dict[Any, Coordinate] = {}
        self._horizontals: dict[Any, Horizontal] = {}
        self._fitting: dict[Any, list[Candidate]] = {}
        self.computed: dict[str, Variable] = {}  # formulas that stand for variables, by their text
        self._headers = [header for header in (grid, member) if header is not None]
        self.meshes = Meshes(self._headers, meets, self._find)

    def place(
        self, variable: Variable, lengths: Mapping[str, int], named: Mapping[str, str], insisted: bool = False
    ) -> tuple[Horizontal | None, Vertical | None]:
        """Return a variable's horizontal grid and vertical coordinate, where it has them.

        `named` has the variables that are stated, by role. `insisted` refuses named cells that do not fit.
        """
        candidates = {c.name: c for c in self._candidates(lengths) if c.name != variable.name}
        listed = text_attribute(variable, "coordinates").split()
        chosen = {r: self._named(variable, lengths, r, name) for r, name in named.items() if r not in CELLS}

        def find(role: str) -> Candidate | None:
            return chosen.get(role) or self._best(variable, role, candidates, listed)

        horizontal = None
        for roles in (("x", "y"),) if named.keys() & {"x", "y"} else (("lon", "lat"), ("x", "y")):
            pair = [found for role in roles if (found := find(role))]
            if horizontal is None and len(pair) == 2:
                horizontal = self._pair(variable, roles, pair, lengths)
            elif named.keys() & set(roles) and "x" not in named:
                raise InputError(
                    f"coordinates.{variable.name} needs both {roles[0]} and {roles[1]}. Name both."
                )
        if horizontal is None or len(horizontal.dims) == 1:
            tables = {role: self._held(variable, role, named[role]) for role in CELLS if role in named}
            horizontal = self.meshes.with_cells(variable, horizontal, tables, insisted)
        free = [dim for dim in lengths if horizontal is None or dim not in horizontal.dims]
        vertical = self._vertical(free, lengths, candidates, listed, chosen.get("level"))
        bare = not (vertical and (vertical.coordinate or vertical.varying))
        if horizontal and bare and (own := unlisted_level(variable, free, candidates.values(), self.member)):
            vertical = self._vertical(free, lengths, candidates, listed, own)
            vertical = vertical and replace(vertical, unlisted=True)
        if horizontal is None:
            free = [dim for dim in free if lengths[dim] > 1]
            level = [dim for dim in free if vertical and dim == vertical.dim]
            if free == level:
                return self._plane(level, lengths, candidates, upright=True), None
            along = {c.own_dims[0]: c for c in [find("x")] if c and len(c.own_dims) == 1}
            across = [dim for dim in free if dim not in level]
            horizontal = self._plane(across, lengths, candidates | along, dict.fromkeys(along, "x"))
        return horizontal, vertical

    def site(self, variable: Variable, lengths: Mapping[str, int]) -> dict[str, float]:
        """Return the longitude and the latitude that are scalars, as those of a column or a section are."""
        listed, candidates = text_attribute(variable, "coordinates").split(), self._candidates(lengths)
        found = {role: scalars(candidates, role, listed) for role in ("lon", "lat")}
        return {
            role: self._read(own[-1]).values.item() * (cf.to_degrees(own[-1].variable) or np.nan)
            for role, own in found.items()
            if len({c.name for c in own}) == 1
        }

    def mask(
        self, variable: Variable, lengths: Mapping[str, int], named: Mapping[str, str], on: Horizontal | None
    ) -> LandMask | None:
        for role in named.keys() & {"mask", "land"}:
            found = self._named(variable, lengths, role, named[role])
            return self._as_mask(found, found.variable, role == "mask")
        fitting = [
            c
            for c in self._candidates(lengths)
            if on and c.is_mask and set(c.own_dims) >= set(on.dims)
            # Atmosphere and land models keep a mask beside their fields too, and need the values under it.
            if not c.in_members or cf.says("mask_(rho|u|v|psi)", c.name)
        ]
        best = max(((not c.in_members, len(c.own_dims)) for c in fitting), default=None)
        fitting = [c for c in fitting if (not c.in_members, len(c.own_dims)) == best]
        if not (fitting and on) or cf.is_mask(variable):
            return None
        first = fitting[0]
        if len(fitting) > 1 or first.sea is None:
            doubt = "which applies" if len(fitting) > 1 else "whether its zeros are land or sea"
            raise InputError(
                f"{first.variable.place}: {' or '.join(c.name for c in fitting)} could mask "
                f"{variable.name}, but the file does not say {doubt}. Under [ensemble] in a job file, write "
                f'coordinates.{on.dims[-1]} = {{ mask = "{first.name}" }} to analyse where it is not 0, '
                f'{{ land = "{first.name}" }} to analyse where it is 0, or {{ mask = "{first.name} == 2" }} '
                f"to analyse where it is 2. {_FOR_ALL.format(on.dims[-1])}"
            )
        return self._as_mask(first, first.sea[0], True, first.sea[1])

    def holds(self, name: str) -> bool:
        return self._find(name) is not None

    def is_blank(self, name: str) -> bool:
        values = found.read({}) if (found := self._find(name)) else np.zeros(0)
        return not np.nan_to_num(values).any()

    def _find(self, name: str) -> Variable | None:
        return next(
            (h.variables[name] for h in self._headers if name in h.variables), self.computed.get(name)
        )

    def fits(self, name: str, lengths: Mapping[str, int], role: str) -> bool:
        """Tell whether a variable of that name lies on some of a field's dimensions, by their names."""
        found = self._find(name)
        if found and role in ("lon", "lat") and units.measures(text_attribute(found, "units"), "m"):
            return False  # on a plane, a model may keep the names
        return bool(
            found and found.numeric and any(self._fit(found, lengths, spare_dims(found, lengths, role)) or ())
        )

    def _as_mask(self, found: Candidate, values: Variable, zero_is_land: bool, sense: str = "") -> LandMask:
        if found.variable.fault:
            raise InputError(found.variable.fault)
        viewed = replace(found, variable=values).viewed.viewed(self._meets)
        return LandMask(found.name, viewed.expression, zero_is_land, not found.in_members, sense)

    def _candidates(self, lengths: Mapping[str, int]) -> list[Candidate]:
        """Those of the grid file come last, and replace any of the same name."""
        if (key := tuple(lengths.items())) not in self._fitting:
            fitting = [
                Candidate(variable, dims, header is self.member)
                for header in (self.member, self.grid)
                if header is not None
                for variable in header.variables.values()
                if variable.numeric and (dims := self._fit(variable, lengths)) is not None
            ]
            self._fitting[key] = [
                c for c in fitting if len(c.own_dims) < 2 or c.role or c.is_mask or cf.is_vertical(c.variable)
            ]
        return self._fitting[key]

    def _fit(
        self, variable: Variable, lengths: Mapping[str, int], spare: Sequence[str] = ()
    ) -> tuple[str | None, ...] | None:
        """Of `spare` dimensions that the field lacks, the first index is taken."""
        dims: list[str | None] = []
        own = {self._meets.get(dim, dim): dim for dim in lengths}
        for name, length in variable.lengths.items():
            dim = name if name in lengths else own.get(self._meets.get(name, name))
            if not (lengths[dim] == length if dim else length == 1 or name in spare):
                return None
            dims.append(dim)
        return tuple(dims)

    def _held(self, field: Variable, role: str, name: str) -> Variable:
        if (variable := self._find(name)) is None:
            known = [known for header in self._headers for known in header.variables]
            raise InputError(
                f"coordinates.{field.name}.{role} names {name!r}, which is in neither {self.member.path} nor "
                f"a grid file. {suggest(name, known)}"
            )
        return variable

    def _named(self, field: Variable, lengths: Mapping[str, int], role: str, name: str) -> Candidate:
        place, variable = f"coordinates.{field.name}.{role}", self._held(field, role, name)
        dims = self._fit(variable, lengths, spare_dims(variable, lengths, role))
        by_length = {length: dim for dim, length in lengths.items()}
        sizes = [length for length in variable.lengths.values() if length > 1]
        distinct = all(list(lengths.values()).count(n) == 1 == sizes.count(n) for n in sizes)
        clash = any(lengths.get(dim, length) != length for dim, length in variable.lengths.items())
        if dims is None and distinct and not clash:  # a grid file may have its own names for the dimensions
            dims = tuple(by_length[length] if length > 1 else None for length in variable.lengths.values())
        if dims is None:
            raise InputError(
                f"{place}: {name} has the dimensions "
                f"{dict(variable.lengths)}, which do not fit those of "
                f"{field.name}, {dict(lengths)}. Name a variable on the same grid. If only the "
                'names of the dimensions differ, pair them, as same_dimensions = [["x", "i"], ["y", "j"]].'
            )
        return Candidate(variable, dims, variable is self.member.variables.get(name))

    def _best(
        self, field: Variable, role: str, candidates: Mapping[str, Candidate], listed: list[str]
    ) -> Candidate | None:
        """True two-dimensional positions come before nominal axes, and then what the field itself lists."""

        def merit(c: Candidate) -> tuple[bool, ...]:
            own_axis = c.own_dims == (c.name,)
            if role in ("x", "y"):
                return c.name in listed, own_axis, c.name == role
            meant = c.name in listed or not c.in_members or cf.is_position_name(c.name)
            spans = len(c.own_dims)
            return spans >= 2 and meant, spans < 3, c.name in listed, own_axis, not c.in_members

        found = [
            c
            for c in candidates.values()
            if c.role == role and (0 < len(c.own_dims) <= 2 or on_tiles(c))
            # A short name alone does not make a field a coordinate.
            if role in ("lon", "lat") or len(c.own_dims) == 1 or c.name in listed or not c.in_members
        ]
        if not found and role in ("lon", "lat"):  # a section keeps the one that it has left as a scalar
            other = [c for c in candidates.values() if c.role in {"lon", "lat"} - {role} and c.own_dims]
            found = [c for c in scalars(candidates.values(), role, listed) if other]
        found = [c for c in found if merit(c) == max(map(merit, found))]
        if not all(self._read(found[0]).agrees(self._read(other).values) for other in found[1:]):
            dim, pair = (
                (field.name, *found[0].own_dims)[-1],
                ("x", "y") if role in ("x", "y") else ("lon", "lat"),
            )
            raise InputError(
                f"{self.member.path}: {' or '.join(c.name for c in found)} could be the {role} of "
                f"{field.name}. Choose under [ensemble] in a job file, as in "
                f'coordinates.{dim} = {{ {pair[0]} = "NAME", {pair[1]} = "NAME" }}. {_FOR_ALL.format(dim)}'
            )
        return found[0] if found else None

    def _read(self, found: Candidate) -> Coordinate:
        key, variable = (found.name, found.dims, found.in_members), found.variable
        if key not in self._coordinates:
            kept = {name: text for name in _KEPT if (text := text_attribute(variable, name))}
            self._coordinates[key] = Coordinate(
                found.name, found.own_dims, found.viewed.read({}), kept, variable.precision, found.in_members
            )
        return self._coordinates[key]

    def _axis(self, found: Candidate, repeats: bool = False) -> Coordinate:
        coordinate = self._read(found)
        values = coordinate.values.ravel()
        distinct = repeats or (values[1:] > values[:-1]).all() or len(np.unique(values)) == len(values)
        if not (distinct and np.isfinite(values).all()):
            raise InputError(
                f"{found.variable.place} is a coordinate, but has missing or repeated values. "
                "Correct it, or give the coordinates in a --grid file."
            )
        return coordinate

    def _pair(
        self, field: Variable, roles: tuple[str, str], pair: list[Candidate], lengths: Mapping[str, int]
    ) -> Horizontal | None:
        key = tuple((found.name, found.dims, found.in_members) for found in pair)
        if key in self._horizontals:
            return self._horizontals[key]
        sphere = roles[0] == "lon"
        dims = tuple(dim for dim in lengths if any(dim in found.own_dims for found in pair))
        separate = len(dims) == 2 and all(len(found.own_dims) == 1 for found in pair)
        if not dims or (len(dims) > 2 and any(len(found.own_dims) != 3 for found in pair)) or len(dims) > 3:
            raise InputError(
                f"{self.member.path}: {pair[0].name} and {pair[1].name} span the dimensions {dims}, but a "
                "horizontal grid has one or two, and on tiles both have the same three. Name other "
                f"coordinates for {field.name} under [ensemble] in a job file."
            )
        if separate and not sphere:
            by_dim = {found.own_dims[0]: found for found in pair}
            names = {found.own_dims[0]: role for found, role in zip(pair, roles, strict=True)}
            return self._plane([dim for dim in dims if lengths[dim] > 1], lengths, by_dim, names)
        coordinates = tuple(self._axis(c, c is pair[0]) if separate else self._read(c) for c in pair)
        shape = [lengths[dim] for dim in dims]
        x, y = (np.broadcast_to(_on(c, dims), shape) for c in coordinates)
        if sphere:
            x, y = in_degrees(x, y, [found.variable for found in pair], separate)
            if np.nanmax(np.abs(y), initial=0) > 90.001:
                raise InputError(
                    f"{pair[1].variable.place} goes beyond 90 degrees, so it is no latitude. Correct it. If "
                    f"the grid is a plane, say so under [ensemble] in a job file: coordinates.{dims[-1]} = "
                    f'{{ x = "{pair[0].name}", y = "{pair[1].name}" }}.'
                )
        try:
            period = self.periods.get("lon", 0.0) % 360 if sphere else 0.0
            grid = grid_through(x, y, sphere, max(c.precision for c in coordinates), period)
        except InputError as cause:
            raise InputError(f"{pair[0].variable.place}, with period.lon: {cause}") from None
        self._horizontals[key] = Horizontal(roles, dims, math.prod(shape), grid, coordinates)
        return self._horizontals[key]

    def _plane(
        self,
        dims: list[str],
        lengths: Mapping[str, int],
        candidates: Mapping[str, Candidate],
        names: Mapping[str, str] | None = None,
        upright: bool = False,
    ) -> Horizontal | None:
        """Take the dimensions that have a coordinate as axes, or if none has, all of them by index."""
        found = {
            dim: candidates[dim] for dim in dims if dim in candidates and candidates[dim].own_dims == (dim,)
        }
        roles = {dim: (names or {}).get(dim) or c.role for dim, c in found.items()}
        dims = [dim for dim in found if roles[dim]] or list(found) or dims
        if not 0 < len(dims) <= 3:
            return None
        labels = [roles.get(dim) or dim for dim in dims]
        labels = labels if len(set(labels)) == len(labels) else dims
        key = frozenset(
            (dim, label, found[dim].name if found else "") for dim, label in zip(dims, labels, strict=True)
        )
        if key not in self._horizontals:
            coordinates = {dim: self._axis(found[dim]) for dim in dims if found}
            axes = {}
            for dim, label in zip(dims, labels, strict=True):
                values = coordinates[dim].values if found else np.arange(float(lengths[dim]))
                period = self.periods.get(label, 0.0)
                if period and np.ptp(values) > period:
                    raise InputError(
                        f"period.{label} is {period:g}, but {dim} spans {np.ptp(values):g}. Correct it."
                    )
                axes[label] = Axis(values, coordinates[dim].precision if found else 0.0, period, period > 0)
            ordered = sorted(axes)
            grid = Rectilinear(tuple(axes[label] for label in ordered), tuple(map(ordered.index, labels)))
            size = math.prod(lengths[dim] for dim in dims)
            own = tuple(coordinates[dims[labels.index(label)]] for label in ordered if found)
            self._horizontals[key] = Horizontal(tuple(ordered), tuple(dims), size, grid, own, upright)
        return self._horizontals[key]

    def _vertical(
        self,
        free: list[str],
        lengths: Mapping[str, int],
        candidates: Mapping[str, Candidate],
        listed: list[str],
        named: Candidate | None,
    ) -> Vertical | None:
        options = [named] if named else [
            c
            for c in candidates.values()
            if (c.name in listed or c.own_dims == (c.name,) or (not c.in_members and len(c.own_dims) == 1))
            and cf.is_vertical(c.variable)
        ]  # fmt: skip
        for c in options:
            if len(c.own_dims) > 1 and (across := [dim for dim in c.own_dims if dim in free]):
                return Vertical(across[0], lengths[across[0]], None, varying=c.name)
        options = [c for c in options if len(c.own_dims) <= 1 and set(c.own_dims) <= set(free)]
        bare = [dim for dim in free if cf.is_vertical_name(dim) and lengths[dim] > 1]
        best = max(
            options,
            key=lambda c: (
                c.variable.size > 1,
                bool(cf.vertical_kind(c.variable)),
                c.own_dims == (c.name,),
            ),
            default=None,
        )
        if best is None or (bare and best.variable.size == 1):
            return Vertical(bare[0], lengths[bare[0]], None) if bare else None
        coordinate = self._axis(best)
        kind = cf.vertical_kind(best.variable)
        if kind == "altitude" or (kind == "depth" and coordinate.values.min() < 0 >= coordinate.values.max()):
            kind = "height"
        varying = best.name if cf.follows_terrain(best.variable) and not named else ""
        dim = best.own_dims[0] if best.own_dims else None
        unit, datum = text_attribute(best.variable, "units"), cf.height_datum(best.variable)
        if cf.follows_terrain(best.variable) and not (kind or units.is_declared(unit)):
            unit = "1"  # so that no depth or pressure is taken for a number on it
        return Vertical(dim, coordinate.values.size, coordinate, unit, kind, varying, datum)


def _on(coordinate: Coordinate, dims: tuple[str, ...]) -> Any:
    """Return a coordinate's values with an axis for each of `dims`, in their order."""
    values = coordinate.values.transpose([coordinate.dims.index(d) for d in dims if d in coordinate.dims])
    return values[tuple(slice(None) if dim in coordinate.dims else None for dim in dims)]
