"""Vectors' components along a grid: which variables are such, and how they are turned to east and north."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.state import expressions, units
from parsmenkf.state.cf import says, text_attribute
from parsmenkf.state.expressions import Dimension, Expression, Points, Unfit, Values
from parsmenkf.state.fields import Field
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.geometry import cross
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.header import Variable
from parsmenkf.state.staggering import Files, Stagger, horizontal_lengths, locations, neighbours, steps

_STANDARD = r"(^|_)[xy]_(wind|velocity|stress|transport)|grid_(east|north)ward"
_NAMES = r"[uv](n|b|o|os|10|10m|bar|vel|ice|_ice|wind|_wind|wnd|grd|cur|oce)?|vozocrtx|vomecrty"
_DESCRIBED = r"\b([uvxy]|xi|eta)[- _](momentum[- _])?(component|wind|velocity|current|direction)"


def is_along_grid(variable: Variable, others: Mapping[str, Variable]) -> bool:
    """Tell a vector's component that need not point east or north."""
    if (relative := text_attribute(variable, "GRIB_uvRelativeToGrid")) == "0":
        return False
    standard = text_attribute(variable, "standard_name")
    described = " ".join(text_attribute(variable, key) for key in ("long_name", "description")).lower()
    if re.search(_STANDARD, standard):
        return True
    if re.search("(east|north)ward", f"{standard} {described} {variable.name}".lower()):
        return bool(relative)
    if says(_NAMES, variable.name):
        return True
    if not units.measures(text_attribute(variable, "units"), "m s-1"):
        return False
    swapped = {"u": "v", "v": "u", "x": "y", "y": "x"}
    swapped |= {old.upper(): new.upper() for old, new in swapped.items()}
    name = variable.name
    partners = [name[:at] + swapped[own] + name[at + 1 :] for at, own in enumerate(name) if own in swapped]
    return bool(re.search(_DESCRIBED, described)) or any(partner in others for partner in partners)


def component(which: int, files: Files, u: Field, v: Field, angle: Expression | None = None) -> Expression:
    """Return the eastward (0) or northward (1) component, at the cells' centres if a field lies there.

    u and v are the vector's projections on the unit vectors e1 and e2 along the grid's rows and columns,
    which on a cubed sphere are not at right angles. So the vector is

        (u e2_north - v e1_north, v e1_east - u e2_east) / (e1 x e2).

    An angle, in radians anticlockwise from east to e1, stands for an orthogonal grid.
    """
    like, ways = _meeting_place(files, u, v)
    staggered = any(step.offset % 1 for way in ways for step in way)
    parts = [_mean(neighbours(x, way)) for x, way in zip((u.values, _on_levels(v, u)), ways, strict=True)]

    def combine(u: Values, v: Values, *factors: Values) -> Values:
        # No water passes through a wall, and a cell of land has walls all round.
        missing = u.missing & v.missing if staggered else u.missing | v.missing
        numbers = factors[0].numbers * u.numbers + factors[1].numbers * v.numbers
        return Values(numbers, reduce(np.logical_or, [own.missing for own in factors], missing))

    if angle is None:
        factors = _factors(which, like, staggered)
    else:
        angle = _near(angle, like)
        cos, sin = (expressions.pointwise(f)(angle) for f in (np.cos, np.sin))
        factors = [sin, cos] if which else [cos, expressions.scaled(sin, -1)]
    lengths = expressions.combined(combine, *parts).lengths
    if (mask := like.mask) and like not in (u, v) and mask.values.lengths.items() <= lengths.items():
        factors.append(expressions.constant(lambda at: np.where(mask.covers(at), np.nan, 0), {}))
    return replace(expressions.combined(combine, *parts, *factors), like=like.name, units=u.units)


def _meeting_place(files: Files, u: Field, v: Field) -> tuple[Field, list[list[Stagger]]]:
    """Return a field on the grid that needs the least averaging, and the ways there from u and from v."""
    placed = [field for field in (u, v, *files.fields.values()) if field.horizontal]
    crowds, options, faults = Counter(field.horizontal for field in placed), [], []

    def alike(field: Field) -> tuple[bool, ...]:
        same_levels = bool(field.vertical and u.vertical) and field.level_dim == u.level_dim
        return same_levels or field.layers == u.layers == 1, field.layers == 1, field.mask is not None

    for grid, crowd in crowds.items():
        there = [field for field in placed if field.horizontal is grid]
        like = max(there, key=lambda field: (not field.along_grid and field not in (u, v), alike(field)))
        try:
            ways = [steps(own, like, files) for own in (u, v)]
            halves = max(sum(step.offset % 1 != 0 for step in way) for way in ways)
            options.append(((halves, -crowd), like, ways))
        except Unfit as cause:
            faults.append(cause)
    if not options:
        raise faults[0] if faults else Unfit(f"{u.name} has no positions. Give a --grid file that has them.")
    return min(options, key=lambda option: option[0])[1:]


def _on_levels(v: Field, u: Field) -> Expression:
    """Return v along the vertical dimension of u, since each one's file may have its own name for it."""
    if u.layers != v.layers:
        raise Unfit(f"{u.name} has {u.layers} levels and {v.name} {v.layers}. Name a pair of components.")
    return Stagger(v.level_dim, u.level_dim, 0, False).neighbours(v.values)[0]


def _mean(near: list[Expression]) -> Expression:
    def combine(*values: Values) -> Values:
        total = sum(np.where(own.missing, 0, own.numbers) for own in values)
        return Values(np.asarray(total / len(values)), reduce(np.logical_and, [v.missing for v in values]))

    return expressions.combined(combine, *near)


def _near(angle: Expression, like: Field) -> Expression:
    """Return the angle at a nearest point, since the mean of two angles may point backwards."""
    own = horizontal_lengths(like)
    spare = [Dimension(*pair) for pair in own.items() if pair[0] not in angle.lengths]
    for dim in reversed([Dimension(*pair) for pair in angle.lengths.items() if own.get(pair[0]) != pair[1]]):
        to = Dimension(dim.name, own[dim.name]) if dim.name in own else spare.pop() if spare else None
        if to is None or abs(to.length - dim.length) > 1:
            raise Unfit(f"the angle has the dimensions {dict(angle.lengths)}, which do not fit {own}.")
        angle = expressions.moved(angle, dim, to, lambda index: index)
    return angle


def _factors(which: int, like: Field, staggered: bool) -> list[Expression]:
    """Return what u and v are multiplied by, from the positions."""
    assert like.horizontal
    grid, dims = like.horizontal.grid, like.horizontal.dims
    named = [own.attributes.get("standard_name", "") for own in like.horizontal.coordinates]
    if any(name.startswith(("projection_", "grid_")) for name in named) and not like.horizontal.sphere:
        raise Unfit(f"{like.name} has no longitude and latitude to tell where east is. Give a --grid file.")
    if isinstance(grid, Rectilinear) or not like.horizontal.sphere:
        return [expressions.number(which == 0), expressions.number(which == 1)]
    if not isinstance(grid, Curvilinear):
        raise Unfit(f"{like.name} has no rows and columns that could give an angle. Add the angle.")
    transposed = says(r"(n?[xi]|lon|west|rlon).*", dims[-2]) and says(r"(n?[yj]|lat|south|rlat).*", dims[-1])

    def factor(part: int, points: Points) -> Array:
        wanted = locations(like, points)
        distinct, places = np.unique(wanted, return_inverse=True)
        e1, e2 = grid.directions(distinct).transpose(1, 0, 2)[:: -1 if transposed else 1]
        if not staggered:  # a product's rows may be stored from north to south, and its v is still upwards
            e2 = e2 * np.sign(cross(e1, e2))[:, None]
        numbers = (e1, e2)[1 - part][:, 1 - which] * (1 if part == which else -1) / cross(e1, e2)
        return np.asarray(numbers[places].reshape(wanted.shape))

    lengths = horizontal_lengths(like)
    return [expressions.constant(lambda at, part=part: factor(part, at), lengths) for part in (0, 1)]  # type: ignore[misc]
