"""A field's own levels and positions, as values in a formula."""

from dataclasses import replace

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.state import expressions, units
from parsmenkf.state.expressions import Expression, Points, Unfit
from parsmenkf.state.fields import Field
from parsmenkf.state.staggering import Files, horizontal_lengths, locations


def lowest(files: Files, field: Field) -> Expression:
    """Return an atmosphere's field in its lowest layer: at whichever end the pressure is higher."""
    vertical = field.vertical
    if vertical is None or vertical.size == 1:
        return field.values
    kinds = vertical.formulas.keys() & {"pressure", "altitude"}
    if not kinds or (vertical.kind and vertical.levels is not None):
        raise Unfit(f"the levels of {field.name} are not known to follow the ground. Give a field at 2 m.")
    dim = field.level_dim
    levels, sign = vertical.formulas[max(kinds)].values, 1 if "pressure" in kinds else -1
    first_is_lower = expressions.comparison(lambda first, last: sign * (first - last) > 0)
    ends = [expressions.at(own, dim, end) for own in (levels, field.values) for end in (0, -1)]
    return expressions.where(first_is_lower(*ends[:2]), *ends[2:])


def level(kind: str, files: Files, field: Field) -> Expression:
    """Return a field's depth, altitude or height in m, or pressure in Pa. A sea's only layer is the top."""
    vertical, wanted = field.vertical, "Pa" if kind == "pressure" else "m"
    if vertical and kind in vertical.formulas:
        return vertical.formulas[kind].values
    if vertical and (levels := vertical.levels) is not None and units.measures(vertical.units, wanted):
        below = kind == "depth" and vertical.kind == "height" and levels.max() <= 0
        if below or vertical.axis_is(kind):
            metres = levels * (units.factor(vertical.units, wanted) or 1) * (-1 if below else 1)
            dim = field.level_dim.name
            return expressions.constant(
                lambda at: metres[at[dim] if len(metres) > 1 else 0], {dim: len(metres)}
            )
    if kind == "depth" and field.layers == 1 and not field.unplaced_dims:
        return expressions.number(0)
    raise Unfit(
        (vertical and vertical.faults.get(kind))
        or f"the {kind} of {field.name} is unknown. Give it in a job file, as coordinates.{field.name} = "
        f'{{ {kind} = "FORMULA" }} under [ensemble].'
    )


def position(axis: str, files: Files, field: Field) -> Expression:
    """Return a field's longitude or latitude in degrees."""
    grid = field.horizontal
    if grid is None or not grid.sphere:
        raise Unfit(f"{field.name} has no longitude and latitude. Give a --grid file that has them.")

    def look_up(points: Points) -> Array:
        wanted = locations(field, points)
        return np.reshape(grid.grid.coords(wanted.ravel())[:, grid.axes.index(axis)], wanted.shape)

    return replace(expressions.constant(look_up, horizontal_lengths(field)), like=field.name)
