"""What an ensemble's first member holds, and which of it is analysed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats import conventions, netcdf
from parsmenkf.formats.ensemble.boxes import chunk_bytes
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.placement import Placer
from parsmenkf.formats.jobfile import Hints
from parsmenkf.formats.netcdf import Dataset, Variable, text_attribute
from parsmenkf.state.fields import Field, Horizontal

_SAME_DEGREES = 1e-4  # above the rounding of a float32 longitude


@dataclass(frozen=True)
class Catalog:
    """A variable that cannot be used is only an error once it is asked for."""

    path: Path  # of the first file, for messages
    fields: Mapping[str, Field]
    refusals: Mapping[str, str]  # by variable, why it cannot be used
    usual: tuple[str, ...]  # the floating-point and packed variables that are no coordinates
    axes: tuple[str, ...]  # the observations' position columns
    period: tuple[float, ...]  # for each axis, or 0

    @property
    def standard_names(self) -> dict[str, str]:
        """The variables that an observation may name."""
        known = {name: field.attributes.get("standard_name", "") for name, field in self.fields.items()}
        return {name: known.get(name, "") for name in self.usual}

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

    def analysed(self, variables: Sequence[str]) -> list[Field]:
        """Return the named fields, or else all gridded ones. They keep the order of the files."""
        if variables:
            named = [self.field(name) for name in variables]
            return [field for field in self.fields.values() if field in named]
        fields = [
            field for field in map(self.field, self.usual) if field.horizontal or len(field.row_lengths) > 1
        ]
        if not fields:
            raise InputError(
                f"{self.path} has no gridded floating-point or packed field. Name what to analyse with "
                "--variables, and check --member-dim."
            )
        return fields


def read_catalog(
    members: MemberFiles, grid: Path | None, hints: Hints, warn: Callable[[str], None]
) -> Catalog:
    fields: dict[str, Field] = {}
    refusals: dict[str, str] = {}
    usual: dict[str, Path] = {}
    with ExitStack() as opened:
        grid_file = None if grid is None else opened.enter_context(netcdf.open_dataset(grid))
        for file in members.firsts:
            for name, is_usual, found in _read_fields(file, members.member_dim, grid_file, hints, warn):
                if name not in usual:
                    refusals.pop(name, None)
                    if isinstance(found, Field):
                        fields[name] = found
                    else:
                        refusals[name] = found
                    usual |= {name: file.path} if is_usual else {}
                elif is_usual:
                    refusals[name] = (
                        f"{name} is in both {usual[name]} and {file.path}, which make one member. Leave one "
                        "file out, or choose other variables with --variables."
                    )
        if grid_file is not None and not any(name in refusals for name in usual):
            _check_grid_is_used(grid_file, [fields[name] for name in usual], warn)
    path = members.files[0].path
    main = _main_grid([fields[name] for name in usual if name not in refusals])
    axes = main.axes if main else ()
    for name, field in fields.items():
        if field.horizontal and not (main and _comparable(field.horizontal, main)):
            fields[name] = replace(field, horizontal=None, mask=None)
    for name in hints.coordinates.keys() - fields.keys() - refusals.keys():
        raise InputError(f"coordinates.{name} names no variable of {path}. {suggest(name, usual)}")
    for axis in hints.period:
        if axis not in axes or (main and (main.sphere or not hasattr(main.grid, "axes"))):
            raise InputError(
                f"period.{axis} does nothing: a period is for an axis of a rectilinear plane grid, and the "
                f"axes here are {', '.join(axes) or 'none'}. Correct or remove it."
            )
    return Catalog(path, fields, refusals, tuple(usual), axes, tuple(hints.period.get(a, 0.0) for a in axes))


def _read_fields(
    file: MemberFile, member_dim: str | None, grid: Dataset | None, hints: Hints, warn: Callable[[str], None]
) -> Iterator[tuple[str, bool, Field | str]]:
    """Yield each variable's name, whether it is one of the usual, and its field or why it is none."""
    with netcdf.open_dataset(file.path) as dataset:
        if grid is not None:
            _compare_directions(dataset, grid)
            _compare_positions(dataset, grid, hints, warn)
        placer, helpers = Placer(dataset, file, member_dim, grid, hints.period), _helpers(dataset, hints)
        for name, variable in dataset.variables.items():
            if unfit := _unfit(variable, member_dim):
                yield name, False, f"{file.path}: {name} cannot be analysed, since {unfit}."
                continue
            found: Field | str
            try:
                found = _describe(variable, placer, member_dim, hints, name in helpers)
            except InputError as refusal:
                found = str(refusal)
            yield name, name not in helpers and bool(_lengths(variable, file, member_dim)), found


def _compare_directions(dataset: Dataset, grid: Dataset) -> None:
    """A grid file whose axis runs the other way would put every value and mask in the wrong place."""
    for name in dataset.dimensions:
        pair = [
            file[name] for file in (dataset, grid) if name in file.variables and netcdf.is_numeric(file[name])
        ]
        if len(pair) == 2 and pair[0].ndim == 1 and pair[0].shape == pair[1].shape:
            own, theirs = (netcdf.read_values(variable) for variable in pair)
            if conventions.horizontal_role(pair[0]) == "lon":
                own, theirs = own % 360, theirs % 360
            if not np.allclose(own, theirs) and np.allclose(np.sort(own), np.sort(theirs)):
                raise InputError(
                    f"{netcdf.place(pair[1])} runs in another order than in {dataset.filepath()}. "
                    "Give a grid file that is stored as the members are."
                )


def _compare_positions(dataset: Dataset, grid: Dataset, hints: Hints, warn: Callable[[str], None]) -> None:
    """The grid file may be another domain's, or give cells' centres where the members mean faces."""
    named = {name for roles in hints.coordinates.values() for name in roles.values()}
    for name, own in dataset.variables.items():
        theirs = grid.variables.get(name)
        if theirs is None or name in named or conventions.horizontal_role(own) not in ("lon", "lat"):
            continue
        if netcdf.is_numeric(own) and netcdf.is_numeric(theirs) and own.dimensions == theirs.dimensions:
            if netcdf.shape_of(own) != netcdf.shape_of(theirs):
                continue
            apart = np.abs((netcdf.read_values(own) - netcdf.read_values(theirs) + 180) % 360 - 180)
            if 2 * np.count_nonzero(apart > _SAME_DEGREES) > apart.size:
                warn(
                    f"{name} in {grid.filepath()} differs from that in {dataset.filepath()}, and takes its "
                    "place. Check that this is the members' grid. For a staggered variable, name its own "
                    'positions in a job file, as coordinates.VARIABLE = { lon = "NAME", lat = "NAME" }.'
                )
                return


def _check_grid_is_used(grid: Dataset, fields: Sequence[Field], warn: Callable[[str], None]) -> None:
    masked = any(field.mask and field.mask.path == Path(grid.filepath()) for field in fields)
    remedy = "Dimensions are matched by name. Name its variables under [ensemble] in a job file"
    if not masked and all(coordinate.in_members for field in fields for coordinate in field.coordinates):
        raise InputError(
            f"The grid file {grid.filepath()} has no coordinate or mask that fits a variable of the members. "
            f'{remedy}, as coordinates.VARIABLE = {{ lon = "NAME", lat = "NAME", mask = "NAME" }}.'
        )
    if not masked and (masks := [name for name in grid.variables if conventions.is_mask(grid[name])]):
        warn(
            f"{masks[0]} in {grid.filepath()} fits no variable, so nothing is masked. "
            f'{remedy}, as coordinates.VARIABLE = {{ mask = "{masks[0]}" }}.'
        )


def _helpers(dataset: Dataset, hints: Hints) -> set[str]:
    """Return the variables that describe others: coordinates, cell bounds and masks."""
    names = {name for roles in hints.coordinates.values() for name in roles.values()}
    for name, variable in dataset.variables.items():
        for attribute in ("coordinates", "bounds", "climatology", "edges", "grid_mapping"):
            names.update(text_attribute(variable, attribute).split())
        role = conventions.horizontal_role(variable)
        if name in dataset.dimensions or role in ("lon", "lat") or conventions.is_mask(variable):
            names.add(name)
        if conventions.says(r"\w+_(bnds|bounds)|bounds_\w+", name) or " since " in text_attribute(
            variable, "units"
        ):
            names.add(name)
        if role and variable.ndim == 1 and len(name) == 1 and {"x", "y"} <= dataset.variables.keys():
            names.add(name)
    return names


def _unfit(variable: Variable, member_dim: str | None) -> str:
    if not netcdf.is_numeric(variable):
        return "it does not hold numbers"
    if variable.dtype.kind != "f" and not {"scale_factor", "add_offset"}.intersection(variable.ncattrs()):
        return "it holds whole numbers. Store it as floating-point, or pack it with a scale_factor"
    if member_dim and member_dim not in variable.dimensions:
        return f"it lacks the member dimension {member_dim}"
    if len(set(variable.dimensions)) < variable.ndim:
        return "it has one dimension twice"
    return ""


def _lengths(variable: Variable, file: MemberFile, member_dim: str | None) -> dict[str, int]:
    dims = netcdf.lengths_of(variable).items()
    return {dim: length for dim, length in dims if dim != member_dim and dim not in file.record.index}


def _describe(
    variable: Variable, placer: Placer, member_dim: str | None, hints: Hints, helper: bool
) -> Field:
    netcdf.check_size(variable)
    lengths = _lengths(variable, placer.file, member_dim)
    if 0 in netcdf.shape_of(variable):
        raise InputError(
            f"{netcdf.place(variable)} holds no values: its shape is {netcdf.shape_of(variable)}. "
            "Write the file again, or leave the variable out with --variables."
        )
    named = hints.coordinates.get(variable.name, {})
    horizontal, vertical = (None, None) if helper and not named else placer.place(variable, lengths, named)
    described = ("units", "standard_name", "long_name")
    return Field(
        variable.name,
        placer.file.part,
        lengths,
        {name: text for name in described if (text := text_attribute(variable, name))},
        horizontal,
        vertical,
        placer.mask(variable, lengths, named, horizontal),
        conventions.is_along_grid(variable),
        netcdf.packing_of(variable).valid_range,
        chunk_bytes(variable),
    )


def _main_grid(fields: Sequence[Field]) -> Horizontal | None:
    """Return a grid of the kind on which observations are placed."""
    grids = [field.horizontal for field in fields if field.horizontal]
    return max(grids, key=lambda g: (g.sphere, not g.upright, bool(g.coordinates), g.size), default=None)


def _comparable(grid: Horizontal, main: Horizontal) -> bool:
    return grid.axes == main.axes and bool(grid.coordinates) == bool(main.coordinates)
