"""Observations' levels in terms of a field's own vertical coordinate."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.listener import Warn
from parsmenkf.observations.exchange import find_repeats
from parsmenkf.observations.set import MISSING_POSITION, OUTSIDE_GRID, ObservationSet
from parsmenkf.observations.surface import is_off_surface, surface_of
from parsmenkf.state import cf, units
from parsmenkf.state.conventions import LEVEL_UNITS
from parsmenkf.state.fields import Field, Vertical
from parsmenkf.state.formulas import sea_water
from parsmenkf.state.grids.stencils import Axis, Stencil

USE_PREDICTED = "Give the model's own predictions with --predicted, or leave these observations out."
KINDS, ON_AXIS = tuple(LEVEL_UNITS), -1  # what a level is measured on: a formula of that kind, or the axis
_LONE_METRES = 10.0  # how far an observation may lie from a field's only depth or height
_TIDE_METRES = 1.0  # an altitude up to this may still be in the water
_HIGHEST_HPA = 1100


def files_with_levels(table: ObservationSet, rows: Indices) -> frozenset[str]:
    return frozenset(table.origin.select(rows[_has_level(table, rows)]).compact().names)


def own_levels(
    table: ObservationSet,
    rows: Indices,
    field: Field,
    with_levels: frozenset[str],
    warn: Warn,
) -> tuple[Array, NDArray[np.int8]]:
    """Return the levels of some rows, and for each what it is measured on. Reject those that lack one.

    `with_levels` names the files that give a level for any row of the type, on whatever rank.
    """
    vertical, kinds = field.vertical, np.full(len(rows), ON_AXIS, np.int8)
    levels, given = table.level[rows], _has_level(table, rows)
    if vertical is None:
        for own, kind, unit in _alike(table, rows, given) if (surface := surface_of(field)) else ():
            table.reject(rows[own][is_off_surface(levels[own], kind, unit, surface)], OUTSIDE_GRID)
        return np.full(len(rows), np.nan), kinds
    _warn_of_assumed_units(table, rows, field, vertical, warn)
    _warn_of_level_numbers(table, rows, vertical, warn)
    for own, kind, unit in _alike(table, rows, given):
        first = own.argmax()
        if kind == "altitude" and _is_sunken(vertical):
            # A format that has only heights, as DART's, gives depths as such. An altitude is what it says.
            reach = _TIDE_METRES if vertical.size > 1 else _LONE_METRES
            above = levels[own] * (units.factor(unit or vertical.units, "m") or 1) > reach
            table.reject(rows[own][above & table.level_kind.equals(kind)[rows[own]]], OUTSIDE_GRID)
        if kind == "pressure" and _under_water(unit, field, vertical):
            levels[own], kind, unit = _depths(table, rows[own], unit), "depth", "m"
        if moving := _by_formula(levels[own], kind, unit, table, rows[own], vertical):
            levels[own], kinds[own] = moving[0], KINDS.index(moving[1])
        else:
            levels[own] = _converted(levels[own], kind, unit, table.place(rows[first]), field, vertical)
    if vertical.size == 1:
        return np.where(np.isnan(levels), level_axis(vertical).values[0], levels), kinds
    if vertical.levels is None and not vertical.formulas and not given.all():
        raise _unplaceable(table.place(rows[given.argmin()]), "", field, vertical)

    # A file that gives this variable no level at all is a surface product. In others, the level is lacking.
    bare = ~table.origin.where(with_levels.__contains__)[rows]
    if bare.any():
        place, top = table.place(rows[bare.argmax()]), _sea_surface(vertical)
        if top is None and "depth" not in vertical.formulas:
            raise InputError(
                f"{place} has no level, but {field.name} has {vertical.size}. "
                "Add a column called level, or a constant level to its [[observations]] in a job file."
            )
        if not (field.formula and field.name.startswith("sea_")):  # for those, that is what it means
            warn(
                f"{place} and the rows like it have no level, so they observe the top level of {field.name}. "
                "Give them a level if that is wrong."
            )
        levels[bare], kinds[bare] = (0, KINDS.index("depth")) if top is None else (top, ON_AXIS)
    table.reject(rows[np.isnan(levels)], MISSING_POSITION)
    return levels, kinds


def _alike(table: ObservationSet, rows: Indices, given: Mask) -> Iterator[tuple[Mask, str, str]]:
    """Yield the rows whose levels are of one kind and in one unit, with those, in order of appearance."""
    groups = np.zeros(len(rows), np.int64)
    for labels in (table.level_kind, table.level_units, table.datum):
        groups = groups * len(labels.names) + labels.codes[rows]
    for first in np.sort(np.flatnonzero(given)[np.unique(groups[given], return_index=True)[1]]):
        yield given & (groups == groups[first]), _kind(table, rows[first]), table.level_units[rows[first]]


def _has_level(table: ObservationSet, rows: Indices) -> Mask:
    return ~np.isnan(table.level[rows]) | table.level_kind.equals("surface")[rows]


def _kind(table: ObservationSet, row: int) -> str:
    return (
        "altitude"
        if (table.level_kind[row], table.datum[row]) == ("height", "sea level")
        else table.level_kind[row]
    )


def _under_water(unit: str, field: Field, vertical: Vertical) -> bool:
    """Tell whether a pressure in these units is the sea's, and stands for a depth."""
    if "pressure" in vertical.formulas or (
        "depth" not in vertical.formulas and _sea_surface(vertical) is None
    ):
        return False
    marine = "sea_water" in f"{field.name} {field.attributes.get('standard_name')}"
    return units.measures(unit, "Pa") and (marine or units.same_units(unit, "dbar"))


def _is_sunken(vertical: Vertical) -> bool:
    """Tell whether the field's levels are known only as lying below a surface."""
    below = "depth" in vertical.formulas or _sea_surface(vertical) is not None
    return below and "altitude" not in vertical.formulas


def _depths(table: ObservationSet, rows: Indices, unit: str) -> Array:
    """Return the depths in m of sea pressures, which are 0 at the surface but for a sensor's drift."""
    dbar = table.level[rows] * (units.factor(unit, "dbar") or 1)
    latitudes = np.nan_to_num(table.position["lat"][rows], nan=45) if "lat" in table.position else 45
    return np.asarray(-sea_water("z_from_p", np.where((dbar < 0) & (dbar > -5), 0, dbar), latitudes) + 0.0)


def _by_formula(
    levels: Array, kind: str, unit: str, table: ObservationSet, rows: Indices, vertical: Vertical
) -> tuple[Array, str] | None:
    """Return like levels in m or Pa, with their kind, if one of the field's formulas measures them."""
    formulas = vertical.formulas
    if not kind and vertical.levels is None:  # the units may tell, if they suit one formula only
        suited = [own for own in formulas if units.measures(unit, LEVEL_UNITS[own])]
        kind = suited[0] if len(suited) == 1 else ""
    if (
        not kind
        and vertical.kind == "depth"
        and "depth" in formulas
        and units.same_units(vertical.units, "m")
    ):
        kind = "depth"  # the axis is only nominal
    if "depth" in formulas and kind == "surface":
        return np.zeros(len(levels)), "depth"
    if "depth" in formulas and kind in ("height", "altitude") and kind not in formulas:
        levels, kind = np.abs(levels), "depth"  # DART's ocean converters store a depth as a height
    if kind not in formulas:
        return None
    if (factor := units.factor(unit, LEVEL_UNITS[kind])) is None:
        raise InputError(f"{table.place(rows[0])}: a {kind} cannot be in {unit!r}. Correct level_units.")
    if kind == "pressure" and not units.is_declared(unit) and (low := levels <= _HIGHEST_HPA).any():
        raise InputError(
            f"{table.place(rows[low.argmax()])}: the pressure {levels[low][0]:g} has no units, and could be "
            "in hPa or in Pa. Head the column as in pressure (hPa), or give level_units."
        )
    return levels * factor, kind


def warn_of_profiles(table: ObservationSet, rows: Indices, field: Field, warn: Warn) -> None:
    """One level may be a station's altitude, but not several at one place and time. Collective."""
    rows = np.sort(rows[np.isfinite(table.level[rows])])
    place = {name: column[rows] for name, column in (("", table.time), *table.position.items())}
    distinct = ~find_repeats(table.team, place | {" level": table.level[rows]}, np.ones(len(rows), bool))
    stacked = rows[find_repeats(table.team, place, distinct)]
    for first in list(filter(None, table.team.allgather(len(stacked) and table.place(stacked[0]))))[:1]:
        warn(
            f"{first} is part of a profile, but {field.name} has no levels, so all of the profile observes "
            "its one layer. Leave the other levels out if that is wrong."
        )


def _warn_of_assumed_units(
    table: ObservationSet, rows: Indices, field: Field, vertical: Vertical, warn: Warn
) -> None:
    """A depth in metres, read in a grid's centimetres, would pass for one in the top layer."""
    if units.measures(vertical.units, "m") and not units.same_units(vertical.units, "m"):
        bare = table.level_units.equals("") & ~table.level_kind.equals("model level")
        if len(unsaid := rows[bare[rows] & (np.abs(table.level[rows]) > 0)]):
            warn(
                f"{table.place(unsaid[0])} gives a level with no units, so it is taken in those of "
                f"{field.name}, {vertical.units}. To say which are meant, head the column as in depth (m), "
                "or give level_units."
            )


def _warn_of_level_numbers(table: ObservationSet, rows: Indices, vertical: Vertical, warn: Warn) -> None:
    """Whoever has not noticed an unlisted coordinate may have counted the levels."""
    if vertical.unlisted and vertical.coordinate and vertical.size > 1:
        bare = rows[(table.level_kind.equals("") & table.level_units.equals(""))[rows]]
        bare = bare[~np.isnan(table.level[bare])]
        if len(bare) and np.isin(table.level[bare], np.arange(1, vertical.size + 1)).all():
            warn(
                f"{table.place(bare[0])} and the rows like it have levels that could be numbers from 1, but "
                f"are taken as values of {vertical.coordinate.name}. To say which are meant, give level_kind "
                f"as {vertical.kind} or model level."
            )


def level_axis(vertical: Vertical) -> Axis:
    """Return the axis of the levels, or of their numbers from 1 where they differ between columns."""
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


def _converted(levels: Array, stated: str, unit: str, place: str, field: Field, vertical: Vertical) -> Array:
    top = _sea_surface(vertical)
    kind = "height" if stated == "altitude" and (vertical.datum != "ground" or top is not None) else stated
    if kind == "model level":
        order = np.argsort(numbers := _level_numbers(vertical))
        return np.interp(
            levels, numbers[order], level_axis(vertical).values[order], left=np.inf, right=np.inf
        )
    if kind == "surface" and top is not None:
        return np.full_like(levels, top if vertical.size == 1 and surface_of(field) else 0)
    lengths = {kind, vertical.kind} == {"depth", "height"} and top is not None
    factor = units.factor(unit, vertical.units)
    counted = np.array_equal(np.diff(level_axis(vertical).values), np.ones(vertical.size - 1))
    counted &= not units.measures(vertical.units, "m")
    unsaid = not (vertical.kind or counted or kind == "surface")  # numbered levels are no depths or pressures
    unsaid &= units.factor(vertical.units, LEVEL_UNITS.get(kind, "")) is not None  # nor are densities
    alike = kind in ("", vertical.kind) or lengths or unsaid
    if stated == "height" and vertical.datum == "sea level" and top is None:
        raise InputError(
            f"{place} gives a height above the ground, but the levels of {field.name} are altitudes. If it "
            f"is above sea level, call it altitude. Or: {_formula_advice(stated, field, vertical)}"
        )
    if vertical.levels is None or factor is None or not alike:
        if vertical.size == 1 and (surface := surface_of(field)):
            return np.where(is_off_surface(levels, stated, unit, surface), np.inf, np.nan)
        if vertical.size == 1 and not vertical.kind:  # nothing to choose, and nothing to compare with
            return np.full_like(levels, np.nan)
        if vertical.levels is None:
            raise _unplaceable(place, stated, field, vertical)
        own = "height above the ground" if vertical.datum == "ground" else vertical.kind
        own = own or f"{vertical.coordinate and vertical.coordinate.name}, levels of no stated kind"
        theirs = " in ".join(filter(None, [own, vertical.units * (vertical.units != "1")]))
        raise InputError(
            f"{place}: the level is given as "
            f"{' in '.join(filter(None, [kind or 'a number', unit]))}, but {field.name} is on {theirs}. "
            f"Convert the levels. Or: {_formula_advice(stated, field, vertical)}"
        )
    if top is not None and vertical.kind == "height" and kind:
        return -np.abs(levels) * factor
    if top is not None and kind == "height":  # DART's ocean converters store a depth as a height
        return np.abs(levels) * factor
    return levels * factor


def _level_numbers(vertical: Vertical) -> Array:
    """Levels count from 1, unless the axis holds their numbers, as in a file with only some of them."""
    if (axis := vertical.coordinate) and not vertical.kind and axis.values.size == vertical.size:
        numbers, words = axis.values.ravel(), " ".join([axis.name, *axis.attributes.values()])
        said = cf.says(r".*(model.level|level.(number|index)|hybrid.level).*", words)
        if (numbers % 1 == 0).all() and numbers.min() > 0 and (said or (np.diff(numbers) == 1).all()):
            return numbers
    return np.arange(1.0, vertical.size + 1)


def _unplaceable(place: str, kind: str, field: Field, vertical: Vertical) -> InputError:
    if vertical.formulas and kind not in KINDS:
        known = " or ".join(vertical.formulas)
        return InputError(
            f"{place} gives {f'a level of the kind {kind}' if kind else 'a level of no kind'}, and the "
            f"levels of {field.name} are known by {known}. Call the column {known}, or give level_kind."
        )
    if vertical.varying or vertical.formulas:
        return InputError(
            f"{place} observes {field.name}, whose vertical coordinate {vertical.varying or vertical.dim} "
            f"varies with location, and gives no {kind or 'level'}. {_formula_advice(kind, field, vertical)}"
        )
    if kind in vertical.faults:
        advice = _formula_advice(kind, field, vertical)
        return InputError(f"{place} observes {field.name}, whose {kind} cannot be worked out. {advice}")
    return InputError(
        f"{place} observes {field.name}, whose vertical dimension {vertical.dim} has no coordinate. Name one "
        f'in a job file, as coordinates.{field.name} = {{ level = "NAME" }}. Or: '
        + _formula_advice(kind, field, vertical)
    )


def _formula_advice(kind: str, field: Field, vertical: Vertical) -> str:
    why = vertical.faults.get(kind) or ("" if kind else next(iter(vertical.faults.values()), ""))
    role = kind if kind in KINDS else "depth"
    others = "" if kind in KINDS else " (or pressure, altitude or height)"
    return (
        f"{why} "
        * bool(why)
        + f'A job can give a formula, as coordinates.{field.name} = {{ {role} = "FORMULA" }}{others} '
        f"under [ensemble]. Or: {USE_PREDICTED.lower()}"
    )
