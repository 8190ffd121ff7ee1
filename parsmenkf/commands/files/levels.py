"""Observations' levels in terms of a field's own vertical coordinate."""

from collections.abc import Callable

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.observations.set import MISSING_POSITION, ObservationSet
from parsmenkf.state import units
from parsmenkf.state.fields import Field, Vertical
from parsmenkf.state.grids.stencils import Axis, Stencil

USE_PREDICTED = "Give the model's own predictions with --predicted, or leave these observations out."
_LONE_METRES = 10.0  # how far an observation may lie from a field's only depth or height


def own_levels(table: ObservationSet, rows: Indices, field: Field, warn: Callable[[str], None]) -> Array:
    """Return the levels of some rows on the field's `level_axis`. Reject those that lack one."""
    vertical = field.vertical
    if vertical is None:
        _warn_of_profiles(table, rows, field, warn)
        return np.full(len(rows), np.nan)
    levels = table.level[rows]
    _warn_of_assumed_units(table, rows, field, vertical, warn)
    groups = (
        table.level_kind.codes[rows].astype(np.int64) * len(table.level_units.names)
        + table.level_units.codes[rows]
    )
    given = ~np.isnan(levels) | table.level_kind.equals("surface")[rows]
    for group in np.unique(groups[given]):
        own = given & (groups == group)
        levels[own] = _converted(levels[own], table, rows[own.argmax()], field, vertical)
    if vertical.size == 1:
        return np.where(np.isnan(levels), level_axis(vertical).values[0], levels)
    if vertical.levels is None and not given.all():
        raise _unplaceable(table.place(rows[given.argmin()]), field, vertical)

    # A file that gives this variable no level at all is a surface product. In others, the level is lacking.
    bare = ~np.isin(table.origin.codes[rows], table.origin.codes[rows[given]])
    if bare.any():
        place, top = table.place(rows[bare.argmax()]), _sea_surface(vertical)
        if top is None:
            raise InputError(
                f"{place} has no level, but {field.name} has {vertical.size}. "
                "Add a column called level, or a constant level to its [[observations]] in a job file."
            )
        warn(
            f"{place} and the rows like it have no level, so they observe the top level of {field.name}. "
            "Give them a level if that is wrong."
        )
        levels[bare] = top
    table.reject(rows[np.isnan(levels)], MISSING_POSITION)
    return levels


def _warn_of_profiles(
    table: ObservationSet, rows: Indices, field: Field, warn: Callable[[str], None]
) -> None:
    """One level may be a station's altitude, but several at one place and time are not all the surface."""
    rows = rows[np.isfinite(table.level[rows])]
    place = np.nan_to_num([column[rows] for column in (table.time, *table.position.values())])
    order = np.lexsort(place)
    rows, place = rows[order], place[:, order]
    stacked = (place[:, 1:] == place[:, :-1]).all(axis=0) & (np.diff(table.level[rows]) != 0)
    if stacked.any():
        warn(
            f"{table.place(rows[stacked.argmax()])} is part of a profile, but {field.name} has no levels, so "
            "all of the profile observes its one layer. Leave the other levels out if that is wrong."
        )


def _warn_of_assumed_units(
    table: ObservationSet, rows: Indices, field: Field, vertical: Vertical, warn: Callable[[str], None]
) -> None:
    """A depth in metres, read in a grid's centimetres, would pass for one in the top layer."""
    if (
        vertical.size > 1
        and units.measures(vertical.units, "m")
        and not units.same_units(vertical.units, "m")
    ):
        bare = table.level_units.equals("") & ~table.level_kind.equals("model level")
        if len(unsaid := rows[bare[rows] & (np.abs(table.level[rows]) > 0)]):
            warn(
                f"{table.place(unsaid[0])} gives a level with no units, so it is taken in those of "
                f"{field.name}, {vertical.units}. To say which are meant, head the column as in depth (m), "
                "or give level_units."
            )


def level_axis(vertical: Vertical) -> Axis:
    """Where levels are not the same in every column, only their numbers from 1 can place a point."""
    if vertical.coordinate is None or vertical.levels is None:
        return Axis(np.arange(1.0, vertical.size + 1))
    metre = units.factor("m", vertical.units) if vertical.kind in ("depth", "height") else None
    return Axis(vertical.levels, vertical.coordinate.precision, margin=_LONE_METRES * (metre or 0))


def level_stencil(vertical: Vertical | None, levels: Array) -> Stencil:
    if vertical is None:
        return Stencil.at(0, len(levels))
    axis, top = level_axis(vertical), _sea_surface(vertical)
    if top and vertical.size > 1 and abs(top) <= np.sort(np.abs(axis.values - top))[1]:
        levels = np.where((levels / top >= 0) & (levels / top < 1), top, levels)  # inside the top layer
    return axis.stencil(levels)


def _sea_surface(vertical: Vertical) -> float | None:
    """Return the top level of an axis that runs below the surface."""
    if vertical.levels is None:
        return None
    if vertical.kind == "depth":
        return float(vertical.levels.min())
    below = vertical.kind == "height" and vertical.levels.min() < 0 >= vertical.levels.max()
    return float(vertical.levels.max()) if below else None


def _converted(levels: Array, table: ObservationSet, row: int, field: Field, vertical: Vertical) -> Array:
    kind, unit, top = table.level_kind[row], table.level_units[row], _sea_surface(vertical)
    if kind == "model level":
        numbers = np.arange(1, vertical.size + 1)
        return np.interp(levels, numbers, level_axis(vertical).values, left=np.inf, right=np.inf)
    if kind == "surface" and top is not None:
        return np.full_like(levels, top)
    lengths = {kind, vertical.kind} == {"depth", "height"} and top is not None
    factor = units.factor(unit, vertical.units)
    counted = np.array_equal(np.diff(level_axis(vertical).values), np.ones(vertical.size - 1))
    unsaid = not (vertical.kind or counted or kind == "surface")  # numbered levels are no depths or pressures
    alike = kind in ("", vertical.kind) or lengths or unsaid
    if vertical.levels is None or factor is None or not alike:
        if vertical.size == 1:  # nothing to choose, and nothing to compare with
            return np.full_like(levels, np.nan)
        if vertical.levels is None:
            raise _unplaceable(table.place(row), field, vertical)
        theirs = " in ".join(filter(None, [vertical.kind or "levels of no stated kind", vertical.units]))
        raise InputError(
            f"{table.place(row)}: the level is given as "
            f"{' in '.join(filter(None, [kind or 'a number', unit]))}, but {field.name} is on {theirs}. "
            f"Convert the levels. Or: {USE_PREDICTED.lower()}"
        )
    if top is not None and vertical.kind == "height" and kind:
        return -np.abs(levels) * factor
    if top is not None and kind == "height":  # DART's ocean converters store a depth as a height
        return np.abs(levels) * factor
    return levels * factor


def _unplaceable(place: str, field: Field, vertical: Vertical) -> InputError:
    if vertical.varying:
        return InputError(
            f"{place} observes {field.name}, whose vertical coordinate {vertical.varying} varies with "
            f"location, so it cannot be interpolated to a level. {USE_PREDICTED}"
        )
    return InputError(
        f"{place} observes {field.name}, whose vertical dimension {vertical.dim} has no coordinate. Name one "
        f'in a job file, as coordinates.{field.name} = {{ level = "NAME" }}. Or: {USE_PREDICTED.lower()}'
    )
