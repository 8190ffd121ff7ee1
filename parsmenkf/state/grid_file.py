"""Checks that a grid file is that of the members."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.listener import Warn
from parsmenkf.state import cf
from parsmenkf.state.fields import Field
from parsmenkf.state.header import Header

_MEANING = ("units", "standard_name", "long_name", "axis", "positive", "formula_terms")
_SAME_DEGREES = 1e-4  # above the rounding of a float32 longitude


def with_attributes_of(members: Sequence[Header], grid: Header) -> Header:
    """A coordinate that the grid file only repeats keeps what the members say of it."""
    variables = dict(grid.variables)
    for name, own in (pair for member in members for pair in member.variables.items()):
        theirs = variables.get(name)
        if theirs and own.numeric and theirs.numeric and own.lengths == theirs.lengths:
            lacking = {
                key: own.attributes[key]
                for key in _MEANING
                if key in own.attributes.keys() - theirs.attributes
            }
            if (
                lacking
                and len(own.lengths) <= 2
                and np.allclose(own.read({}).ravel(), theirs.read({}).ravel(), 1e-6, 0, True)
            ):
                variables[name] = replace(theirs, attributes={**theirs.attributes, **lacking})
    return replace(grid, variables=variables)


def compare_directions(member: Header, grid: Header) -> None:
    """Refuse a grid file whose axis runs the other way, which would misplace every value and mask."""
    for name in member.dimensions:
        pair = [
            h.variables[name] for h in (member, grid) if name in h.variables and h.variables[name].numeric
        ]
        if len(pair) == 2 and len(pair[0].lengths) == 1 and pair[0].size == pair[1].size:
            own, theirs = (variable.read({}).ravel() for variable in pair)
            if cf.horizontal_role(pair[0]) == "lon":
                own, theirs = own % 360, theirs % 360
            if not np.allclose(own, theirs) and np.allclose(np.sort(own), np.sort(theirs)):
                raise InputError(
                    f"{pair[1].place} runs in another order than in {member.path}. "
                    "Give a grid file that is stored as the members are."
                )


def compare_positions(member: Header, grid: Header, named: Collection[str], warn: Warn) -> None:
    """Warn if the grid file's positions differ from the member's: it may be another domain's."""
    for name, own in member.variables.items():
        theirs = grid.variables.get(name)
        if theirs is None or name in named or cf.horizontal_role(own) not in ("lon", "lat"):
            continue
        if own.numeric and theirs.numeric and list(own.lengths.items()) == list(theirs.lengths.items()):
            apart = np.abs((own.read({}) - theirs.read({}) + 180) % 360 - 180)
            if 2 * np.count_nonzero(apart > _SAME_DEGREES) > apart.size:
                warn(
                    f"{name} in {grid.path} differs from that in {member.path}, and takes its place. Check "
                    "that this is the members' grid. For a staggered variable, name its own positions in a "
                    'job file, as coordinates.VARIABLE = { lon = "NAME", lat = "NAME" }.'
                )
                return


def check_is_used(grid: Header, fields: Sequence[Field], named: bool, warn: Warn) -> None:
    """Refuse a grid file that serves no field, and warn of unused masks. A formula reads it if `named`."""
    masked = any(field.mask and field.mask.in_grid_file for field in fields)
    remedy = (
        "Dimensions are matched by name, so under [ensemble] in a job file pair those that differ, as "
        'same_dimensions = [["x", "i"], ["y", "j"]], and name its variables'
    )
    idle = not masked and all(c.in_members for field in fields for c in field.coordinates)
    across = {dim: f.lengths[dim] for f in fields if f.horizontal for dim in f.horizontal.dims}
    unlike = [dim for dim, length in across.items() if grid.dimensions.get(dim, length) != length]
    if idle and named and unlike:
        warn(
            f"{unlike[0]} has {grid.dimensions[unlike[0]]} points in {grid.path} and {across[unlike[0]]} in "
            "the members, so its positions and masks are not used. Give a grid file that is cut as they are."
        )
    if idle and not named:
        raise InputError(
            f"The grid file {grid.path} has no coordinate or mask that fits a variable of the members. "
            f'{remedy}, as coordinates.DIMENSION = {{ lon = "NAME", lat = "NAME", mask = "NAME" }}.'
        )
    masks = [name for name, variable in grid.variables.items() if cf.is_mask(variable)]
    if masks and not masked and not any(field.mask for field in fields):
        warn(
            f"{masks[0]} in {grid.path} fits no variable, so nothing is masked. "
            f'{remedy}, as coordinates.DIMENSION = {{ mask = "{masks[0]}" }}.'
        )
