"""The state's description: what the members hold and where it lies. It has no member's values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.listener import Warn
from parsmenkf.state import cf, grid_file, units
from parsmenkf.state.conventions import MASKS, Conventions, matches
from parsmenkf.state.derived import derived_field
from parsmenkf.state.fields import Field, Horizontal
from parsmenkf.state.formulas import words
from parsmenkf.state.header import Header, Variable, short_name
from parsmenkf.state.levels import inherit_levels, with_levels
from parsmenkf.state.placement import Placer
from parsmenkf.state.roles import DIRECTION, special_role, wraps_message
from parsmenkf.state.scope import FileScope
from parsmenkf.state.staggering import with_edge_positions
from parsmenkf.state.stored import Roles, integer_field, stored_fields

STATION_LIMIT = 150.0  # m between a station and the model's ground

_MOST_PARAMETERS = 100  # a longer list with no position is more likely a field on a mesh


@dataclass(frozen=True)
class StateDescription:
    """A variable that cannot be used is only an error once it is asked for."""

    path: Path  # of the first file, for messages
    fields: Mapping[str, Field]  # the stored ones
    derived: Mapping[str, Field]
    refusals: Mapping[str, str]  # by variable, why it cannot be used
    undefined: Mapping[str, str]  # by quantity of the model's conventions, what the files lack for it
    usual: tuple[str, ...]  # the floating-point and packed variables that are no coordinates
    axes: tuple[str, ...]  # the observations' position columns
    period: tuple[float, ...]  # for each axis, or 0
    variables: Mapping[str, Variable]  # all that the first member and the grid file hold
    model: Conventions | None
    fallbacks: frozenset[str] = frozenset()  # the derived quantities that rest on standard names alone
    station_limit: float = STATION_LIMIT

    @property
    def aliases(self) -> dict[str, str]:
        """The axes by the names that the file has for them, which observations may use as well."""
        grids = [field.horizontal for field in self.fields.values() if field.horizontal]
        named = [pair for g in grids if g.coordinates for pair in zip(g.coordinates, g.axes, strict=True)]
        return {c.name: axis for c, axis in named if c.dims == (c.name,) and c.name not in self.axes}

    @property
    def columns(self) -> tuple[str, ...]:
        """The position columns to read from observation files."""
        return (*self.axes, *self.aliases)

    def field(self, name: str) -> Field:
        name = short_name(name, self.variables)
        if name in self.refusals:
            raise InputError(self.refusals[name])
        if name not in self.fields:
            raise InputError(f"{self.path} has no variable {name!r}. {suggest(name, self.usual)}")
        return self.fields[name]

    def quantity(self, name: str) -> Field:
        """Return a field or a derived quantity."""
        return self.derived.get(name) or self.field(name)

    def yields_to(self, name: str, stored: Field) -> bool:
        """With no model to say more, a quantity replaces a stored variable only as a conversion of it."""
        if name not in self.fallbacks:
            return False
        read = self.derived[name].values.fields
        same = units.same_units(self.derived[name].units, stored.units)
        return not (same and stored.name in read and len(read) > 1)

    def require_linear(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.fields and self.fields[name].role == DIRECTION:
                raise InputError(wraps_message(self.variables[name]))

    @property
    def scalars(self) -> list[str]:
        """The single numbers that may be part of a model's state: all but its clock and coordinates."""
        named = {c.name for field in self.fields.values() for c in field.coordinates}
        for variable in self.variables.values():
            named.update(
                *(cf.text_attribute(variable, key).split() for key in ("coordinates", "grid_mapping"))
            )
        single = [
            self.variables[n] for n, field in self.fields.items() if not field.lengths and n not in named
        ]
        return [
            own.name
            for own in single
            if not (
                own.extra or cf.is_time(own) or cf.is_time_name(own.name) or cf.is_position_name(own.name)
            )
        ]

    @property
    def gridded(self) -> list[Field]:
        return [field for field in map(self.field, self.usual) if _is_gridded(field)]

    def needs_no_position(self, field: Field) -> bool:
        """Tell a short list of parameters from a field whose position was not found."""
        placed = {dim for own in self.fields.values() if own.horizontal for dim in own.horizontal.dims}
        short = field.size <= _MOST_PARAMETERS
        return field.role == "parameter" and short and placed.isdisjoint(field.row_lengths)

    def analysed(self, variables: Sequence[str]) -> list[Field]:
        """Return the named fields, or else the gridded ones that are not fixed, in the files' order."""
        for name in set(variables).intersection(self.derived):
            raise InputError(
                f"{name} is derived, so it cannot be analysed. Name the fields that it is made of."
            )
        if variables:
            named = [self.field(name) for name in variables]
            self.require_linear(field.name for field in named)
            return [field for field in self.fields.values() if field in named]
        if not (fields := [field for field in self.gridded if field.role == "analysed"]):
            self.require_linear(field.name for field in self.gridded)
            raise InputError(
                f"{self.path} has no gridded floating-point or packed field. Name what to analyse with "
                "--variables, and check --member-dim."
            )
        return fields


def describe(
    members: Sequence[Header],
    grid: Header | None,
    job: Conventions,
    model: Conventions | None,
    warn: Warn,
) -> StateDescription:
    """Return the state's description, from the headers of the first member's files and of the grid file.

    The job's word comes before that of the model's conventions.
    """
    stated = [job, *([model, *model.included] if model else [])]
    members, grid = [_amended(header, stated) for header in members], grid and _amended(grid, stated)
    grid = grid and grid_file.with_attributes_of(members, grid)
    scope = FileScope(members, [grid] if grid else [], stated)
    periods = {
        axis: period for conventions in reversed(stated) for axis, period in conventions.period.items()
    }
    parts = [Roles(Placer(header, grid, periods, scope.meets), scope) for header in members]
    fields, refusals, usual = stored_fields(parts, scope, warn)

    main = _main_grid([fields[name] for name in usual if name not in refusals])
    for name, field in fields.items():
        if field.horizontal and not (main and _comparable(field.horizontal, main)):
            named = field.mask if field.mask and not field.mask.sense else None
            fields[name] = replace(field, horizontal=None, mask=named)
    _check_job(job, scope, main, usual)
    for name in (name for ways in job.derived.values() for way in ways for name in words(way.formula)):
        if name in scope.variables and (whole := integer_field(scope.variables[name], scope.meets)):
            fields.setdefault(name, whole)
    scope.read_from_members(fields)
    if model and not model.is_fallback:
        fields = {name: with_edge_positions(field, scope) for name, field in fields.items()}
        scope.read_from_members(fields)
    fields = {name: with_levels(field, scope) if name in usual else field for name, field in fields.items()}
    fields |= {name: inherit_levels(fields[name], fields) for name in usual if name in fields}
    fields = {name: _with_role(field, name in usual, scope) for name, field in fields.items()}
    derived, undefined = {}, {}
    for name, conventions in scope.derived.items():
        try:
            if name not in scope.variables and not (conventions.name and name.startswith("_")):
                derived[name] = _derived(name, scope, fields, parts[0])
        except InputError as fault:
            if not conventions.name:
                raise
            if not conventions.is_fallback:
                undefined[name] = str(fault)
    if grid is not None and not any(name in refusals for name in usual):
        is_read = any(variable.path in scope.files_read for variable in grid.variables.values())
        grid_file.check_is_used(grid, [fields[name] for name in usual], is_read, warn)
    axes = main.axes if main and any(field.horizontal for field in fields.values()) else ()
    period = tuple(periods.get(axis, 0.0) for axis in axes)
    path = members[0].path
    fallbacks = frozenset(name for name in derived if scope.derived[name].is_fallback)
    variables = scope.variables
    return StateDescription(
        path, fields, derived, refusals, undefined, tuple(usual), axes, period, variables, model, fallbacks
    )


def _amended(header: Header, stated: Sequence[Conventions]) -> Header:
    variables = dict(header.variables)
    for pattern, attributes in (pair for own in reversed(stated) for pair in own.attributes.items()):
        for name in [name for name in variables if matches(pattern, name)]:
            own = variables[name]
            limits = (max(own.valid_range[0], _least(attributes, own)), own.valid_range[1])
            variables[name] = replace(own, attributes={**own.attributes, **attributes}, valid_range=limits)
    return replace(header, variables=variables)


def _least(attributes: Mapping[str, str], variable: Variable) -> float:
    """Return the stated valid_min, which bounds the analysis, as that of a layer's thickness must."""
    try:
        return float(attributes.get("valid_min", "-inf"))
    except ValueError:
        raise InputError(f"attributes.{variable.name}.valid_min must be a number. Correct it.") from None


def _derived(name: str, scope: FileScope, fields: Mapping[str, Field], roles: Roles) -> Field:
    choices = scope.choices(name, ())
    field = derived_field(name, scope, fields, bool(choices.keys() & {"lon", "x"}))
    placer, named = roles.placer, roles.named(choices, field)
    variable = Variable(placer.member.path, {}, name, field.lengths, lambda _: np.zeros(0))
    if named.keys() & {"lon", "x"}:
        field = replace(field, horizontal=placer.place(variable, field.lengths, named)[0])
    if named.keys() & set(MASKS):
        field = replace(field, mask=placer.mask(variable, field.lengths, named, field.horizontal))
    return with_levels(field, scope)


def _check_job(
    job: Conventions, scope: FileScope, main: Horizontal | None, usual: Mapping[str, Path]
) -> None:
    """Refuse what would do nothing. A model's conventions are for many kinds of file, and may."""
    path, dims = scope.headers[0].path, [dim for header in scope.headers for dim in header.dimensions]
    for key, patterns, more in (
        ("coordinates.", job.coordinates, [*scope.derived, *dims]),
        ("attributes.", job.attributes, []),
        ("fixed: ", job.fixed, []),
    ):
        for pattern in patterns:
            if not any(matches(pattern, name) for name in (*scope.variables, *more)):
                raise InputError(f"{key}{pattern} names no variable of {path}. {suggest(pattern, usual)}")
    for name in job.derived.keys() & scope.variables.keys():
        raise InputError(f"{job.place} derived.{name} has the name of a variable in the files. Rename it.")
    axes = main.axes if main else ()
    if job.period.get("lon", 0) >= 360 and main and main.sphere:
        raise InputError(
            "period.lon does nothing, unless it is a channel's, of under 360 degrees. Remove it."
        )
    for axis in job.period:
        if axis not in axes or axis == "lat" or (main and not hasattr(main.grid, "axes")):
            raise InputError(
                f"period.{axis} does nothing: a period is for an axis of a rectilinear grid other than lat, "
                f"and the axes here are {', '.join(axes) or 'none'}. Correct or remove it."
            )


def _with_role(field: Field, usual: bool, scope: FileScope) -> Field:
    role, evidence = "parameter" if usual or not field.lengths else "coordinate", ""
    if stated := [c for c in scope.stated if any(matches(pattern, field.name) for pattern in c.fixed)]:
        role, evidence = "fixed", f"{stated[0].place} fixed"
    elif usual and _is_gridded(field):
        role, evidence = special_role(scope.variables[field.name]) or ("analysed", "")
    return replace(field, role=role, evidence={**field.evidence, "role": evidence})


def _is_gridded(field: Field) -> bool:
    return bool(
        field.horizontal or len(field.row_lengths) > 1 or (field.vertical and field.vertical.formulas)
    )


def _main_grid(fields: Sequence[Field]) -> Horizontal | None:
    """Return a grid of the kind on which observations are placed."""
    grids = [field.horizontal for field in fields if field.horizontal]
    return max(grids, key=lambda g: (g.sphere, not g.upright, bool(g.coordinates), g.size), default=None)


def _comparable(grid: Horizontal, main: Horizontal) -> bool:
    if grid.axes != main.axes or len(grid.coordinates) != len(main.coordinates):
        return False
    pairs = zip(grid.axis_units, main.axis_units, strict=True)
    return grid.sphere or all(units.same_units(*pair) or not units.factor(*pair) for pair in pairs)
