"""The state's description: what the members hold and where it lies. It has no member's values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.state import cf, grid_file
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.conventions import MASKS, POSITIONS, Conventions, matches
from parsmenkf.state.derived import derived_field
from parsmenkf.state.expressions import Unfit
from parsmenkf.state.fields import Field, Horizontal, LandMask
from parsmenkf.state.formulas import FormulaError
from parsmenkf.state.header import Header, Variable
from parsmenkf.state.levels import inherit_levels, with_levels
from parsmenkf.state.placement import Placer
from parsmenkf.state.scope import Choice, FileScope, bound, onto, refuse
from parsmenkf.state.vectors import is_along_grid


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
        if name in self.refusals:
            raise InputError(self.refusals[name])
        if name not in self.fields:
            raise InputError(f"{self.path} has no variable {name!r}. {suggest(name, self.usual)}")
        return self.fields[name]

    def quantity(self, name: str) -> Field:
        """Return a field or a derived quantity."""
        return self.derived.get(name) or self.field(name)

    @property
    def gridded(self) -> list[Field]:
        return [field for field in map(self.field, self.usual) if _is_gridded(field)]

    def analysed(self, variables: Sequence[str]) -> list[Field]:
        """Return the named fields, or else the gridded ones that are not fixed, in the files' order."""
        for name in set(variables).intersection(self.derived):
            raise InputError(
                f"{name} is derived, so it cannot be analysed. Name the fields that it is made of."
            )
        if variables:
            named = [self.field(name) for name in variables]
            return [field for field in self.fields.values() if field in named]
        if not (fields := [field for field in self.gridded if field.role != "fixed"]):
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
    warn: Callable[[str], None],
) -> StateDescription:
    """`members` are the first member's files. The job's word comes before that of the model's conventions."""
    stated = [job, *filter(None, [model])]
    members, grid = [_amended(header, stated) for header in members], grid and _amended(grid, stated)
    scope = FileScope(members, [grid] if grid else [], stated)
    periods = {
        axis: period for conventions in reversed(stated) for axis, period in conventions.period.items()
    }
    placers = [Placer(header, grid, periods, scope.meets) for header in members]
    fields, refusals, usual = _stored_fields(placers, scope, warn)

    main = _main_grid([fields[name] for name in usual if name not in refusals])
    for name, field in fields.items():
        if field.horizontal and not (main and _comparable(field.horizontal, main)):
            fields[name] = replace(field, horizontal=None, mask=None)
    _check_job(job, scope, main, usual)
    scope.read_from_members(fields)
    fields = {name: with_levels(field, scope) if name in usual else field for name, field in fields.items()}
    fields |= {name: inherit_levels(fields[name], fields) for name in usual if name in fields}
    fields = {
        name: replace(field, role=_role(field, name in usual, stated)) for name, field in fields.items()
    }
    derived, undefined = {}, {}
    for name, conventions in scope.derived.items():
        try:
            if name not in scope.variables:
                derived[name] = _derived(name, scope, fields, placers[0])
        except InputError as fault:
            if not conventions.name:
                raise
            undefined[name] = str(fault)
    if grid is not None and not any(name in refusals for name in usual):
        grid_file.check_is_used(grid, [fields[name] for name in usual], grid.path in scope.files_read, warn)
    axes = main.axes if main and any(field.horizontal for field in fields.values()) else ()
    period = tuple(periods.get(axis, 0.0) for axis in axes)
    path = members[0].path
    return StateDescription(
        path, fields, derived, refusals, undefined, tuple(usual), axes, period, scope.variables, model
    )


def _amended(header: Header, stated: Sequence[Conventions]) -> Header:
    variables = dict(header.variables)
    for pattern, attributes in (pair for own in reversed(stated) for pair in own.attributes.items()):
        for name in [name for name in variables if matches(pattern, name)]:
            variables[name] = replace(
                variables[name], attributes={**variables[name].attributes, **attributes}
            )
    return replace(header, variables=variables)


def _stored_fields(
    placers: Sequence[Placer], scope: FileScope, warn: Callable[[str], None]
) -> tuple[dict[str, Field], dict[str, str], dict[str, Path]]:
    """Return the fields, why the other variables are none, and the file of each usual variable."""
    fields: dict[str, Field] = {}
    refusals: dict[str, str] = {}
    usual: dict[str, Path] = {}
    roles = [pair for own in scope.stated for table in own.coordinates.values() for pair in table.items()]
    given = [texts for role, texts in roles if role in (*POSITIONS, *MASKS)]
    named = {name for texts in given for name in ([texts] if isinstance(texts, str) else texts)}
    for part, placer in enumerate(placers):
        header, helpers = placer.member, _helpers(placer.member) | named
        if placer.grid is not None:
            grid_file.compare_directions(header, placer.grid)
            grid_file.compare_positions(header, placer.grid, named, warn)
        for name, variable in header.variables.items():
            is_usual = not variable.unfit and name not in helpers and bool(variable.lengths)
            if name in usual:
                if is_usual:
                    refusals[name] = (
                        f"{name} is in both {usual[name]} and {header.path}, which make one member. Leave "
                        "one file out, or choose other variables with --variables."
                    )
                continue
            usual |= {name: header.path} if is_usual else {}
            try:
                fields[name] = _stored_field(variable, part, placer, scope, name in helpers)
                refusals.pop(name, None)
            except InputError as refusal:
                refusals[name] = str(refusal)
    return fields, refusals, usual


def _helpers(header: Header) -> set[str]:
    """Return the variables that describe others: coordinates, cell bounds and masks."""
    names = set()
    for name, variable in header.variables.items():
        for attribute in ("coordinates", "bounds", "climatology", "edges", "grid_mapping"):
            names.update(text_attribute(variable, attribute).split())
        role = cf.horizontal_role(variable)
        if name in header.dimensions or role in ("lon", "lat") or cf.is_mask(variable):
            names.add(name)
        if cf.says(r"\w+_(bnds|bounds)|bounds_\w+", name) or " since " in text_attribute(variable, "units"):
            names.add(name)
        if role and len(variable.lengths) == 1 and len(name) == 1 and {"x", "y"} <= header.variables.keys():
            names.add(name)
    return names


def _stored_field(variable: Variable, part: int, placer: Placer, scope: FileScope, helper: bool) -> Field:
    if variable.unfit or variable.fault:
        unfit = f"{variable.path}: {variable.name} cannot be analysed, since {variable.unfit}."
        raise InputError(unfit if variable.unfit else variable.fault)
    described = ("units", "standard_name", "long_name")
    field = Field(
        variable.name,
        part,
        variable.lengths,
        {name: text for name in described if (text := text_attribute(variable, name))},
        along_grid=is_along_grid(variable, scope.variables),
        valid_range=variable.valid_range,
        chunk_bytes=variable.chunk_bytes,
        meets=scope.meets,
    )
    choices = {
        role: c for role, c in scope.choices(field.name, field.lengths).items() if c.binding or not helper
    }
    named = _named(choices, placer, field)
    horizontal, vertical = (
        (None, None) if helper and not named else placer.place(variable, field.lengths, named)
    )
    evidence = {role: choices[role].place for role in named}
    field = replace(field, horizontal=horizontal, vertical=vertical, evidence=evidence)
    mask = None if named.keys() & set(MASKS) else _mask_formula(field, choices, scope)
    return replace(field, mask=mask or placer.mask(variable, field.lengths, named, horizontal))


def _named(choices: Mapping[str, Choice], placer: Placer, field: Field) -> dict[str, str]:
    """Return the variable for each role: the first that fits, or else the one that the job insists on."""
    named = {}
    for role in (role for role in (*POSITIONS, *MASKS) if role in choices):
        texts = choices[role].texts
        is_formula = role in MASKS and not texts[0].isidentifier() and not placer.holds(texts[0])
        fitting = [name for name in texts if placer.fits(name, field.lengths, role)]
        if found := [*fitting, *texts[: choices[role].binding and not is_formula]]:
            named[role] = found[0]
    for pair in ({"lon", "lat"}, {"x", "y"}):
        for role in pair & named.keys() if pair <= choices.keys() and not pair <= named.keys() else ():
            del named[role]
    return named


def _mask_formula(field: Field, choices: Mapping[str, Choice], scope: FileScope) -> LandMask | None:
    """It is bound before any name means a member's own field, so the first member's values count."""
    for role in (role for role in MASKS if role in choices):
        faults = []
        for text, values in zip(choices[role].texts, bound(choices[role], scope), strict=True):
            try:
                if isinstance(values, FormulaError):
                    faults.append(values)
                    continue
                moved = onto(values, field, False) if choices[role].binding else values
                if moved.lengths.items() <= field.values.lengths.items():
                    return LandMask(text, moved, role == "mask", False)
            except Unfit as cause:
                faults.append(FormulaError(f"{choices[role].place}: {cause}"))
        refuse(choices[role], faults)
    return None


def _derived(name: str, scope: FileScope, fields: Mapping[str, Field], placer: Placer) -> Field:
    choices = scope.choices(name, ())
    field = derived_field(name, scope, fields, bool(choices.keys() & {"lon", "x"}))
    named = _named(choices, placer, field)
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
    for axis in job.period:
        if axis not in axes or (main and (main.sphere or not hasattr(main.grid, "axes"))):
            raise InputError(
                f"period.{axis} does nothing: a period is for an axis of a rectilinear plane grid, and the "
                f"axes here are {', '.join(axes) or 'none'}. Correct or remove it."
            )


def _role(field: Field, usual: bool, stated: Sequence[Conventions]) -> str:
    if any(matches(pattern, field.name) for conventions in stated for pattern in conventions.fixed):
        return "fixed"
    if usual and _is_gridded(field):
        return "analysed"
    return "parameter" if usual or not field.lengths else "coordinate"


def _is_gridded(field: Field) -> bool:
    return bool(
        field.horizontal or len(field.row_lengths) > 1 or (field.vertical and field.vertical.formulas)
    )


def _main_grid(fields: Sequence[Field]) -> Horizontal | None:
    """Return a grid of the kind on which observations are placed."""
    grids = [field.horizontal for field in fields if field.horizontal]
    return max(grids, key=lambda g: (g.sphere, not g.upright, bool(g.coordinates), g.size), default=None)


def _comparable(grid: Horizontal, main: Horizontal) -> bool:
    return grid.axes == main.axes and bool(grid.coordinates) == bool(main.coordinates)
