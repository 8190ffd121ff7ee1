"""The one scale on which a vertical radius is measured, for fields whose levels may be of several kinds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array
from parsmenkf.state import expressions, units
from parsmenkf.state.expressions import Expression
from parsmenkf.state.fields import Field, Vertical


@dataclass(frozen=True)
class Measure:
    """How one field's levels are put on the scale."""

    kind: str  # of its formula, or "" for its axis
    factor: float
    logarithmic: bool = False

    def __call__(self, levels: Array) -> Array:
        with np.errstate(all="ignore"):
            levels = np.log(self.factor * levels) if self.logarithmic else self.factor * levels
        return np.where(np.isfinite(levels), levels, np.nan)

    def of(self, field: Field) -> Expression:
        """Return the field's levels in their own units."""
        vertical = field.vertical
        assert vertical
        if self.kind:
            return vertical.formulas[self.kind].values
        levels, dim = np.asarray(vertical.levels), field.level_dim.name
        return expressions.constant(lambda points: levels[points[dim]], {dim: vertical.size})


@dataclass(frozen=True)
class VerticalScale:
    radius: float
    measures: Mapping[str, Measure]  # by field. Any other is within reach of every level.
    reference: Field  # the first layered one, on which observations that have no field find their level


def vertical_scale(
    radius: float | str,
    analysed: Sequence[Field],
    observed: Sequence[Field],
    option: str = "vertical_radius",
    chooser: str = "--variables",
) -> VerticalScale:
    """`radius` is a number in the unit of the levels, or a text such as '200.0 m', in m, Pa or lnp.

    Messages call it `option`, and `chooser` is the flag that picks the variables.
    """
    fields = [*analysed, *observed]
    layered = [field for field in fields if field.horizontal and field.layers > 1]
    if not layered:
        raise InputError(f"{option} does nothing, since no variable here has levels. Leave it out.")
    size, _, unit = str(radius).partition(" ")
    verticals = {field.name: field.vertical for field in fields if field.vertical}
    if not unit and any(verticals[field.name].levels is None for field in layered):
        unit = _implied_unit(layered, option)
    if unit:
        # Heights count from the ground or from the sea, whichever all fields allow.
        options = [
            {n: _measure(v, unit, upward) for n, v in verticals.items()} for upward in ("altitude", "height")
        ]
        measures = max(options, key=lambda found: sum(found[field.name] is not None for field in layered))
    else:
        measures = {name: _on_axis(own, verticals[layered[0].name]) for name, own in verticals.items()}
    for field in layered:
        if measures[field.name] is None:
            raise _unmeasurable(field, unit, layered[0], option, chooser)
    return VerticalScale(float(size), {name: own for name, own in measures.items() if own}, layered[0])


def _implied_unit(layered: Sequence[Field], option: str) -> str:
    """A bare number is in metres if that is all that the levels can be in."""
    for field in layered:
        vertical = field.vertical
        assert vertical
        if "pressure" in vertical.formulas or (
            vertical.levels is not None and not units.same_units(vertical.units, "m")
        ):
            raise InputError(
                f"{option} needs a unit, since the levels of {field.name} could be measured in "
                "several. Write it as '200 m', '150 hPa' or '0.4 lnp'."
            )
    return "m"


def _measure(vertical: Vertical, unit: str, upward: str) -> Measure | None:
    for kind in ("depth", upward) if unit == "m" else ("pressure",):
        sign = -1 if kind == "depth" else 1
        if kind in vertical.formulas:
            return Measure(kind, sign, unit == "lnp")
        wanted = "m" if unit == "m" else "Pa"
        if vertical.axis_is(kind) and vertical.levels is not None and units.measures(vertical.units, wanted):
            return Measure("", sign * (units.factor(vertical.units, wanted) or 1), unit == "lnp")
    return None


def _on_axis(vertical: Vertical, scale: Vertical) -> Measure | None:
    factor = None if vertical.levels is None else units.factor(vertical.units, scale.units)
    opposed = {vertical.kind, scale.kind} == {"depth", "height"}
    unlike = _is_index(vertical) != _is_index(scale) or {vertical.datum, scale.datum} == {
        "ground",
        "sea level",
    }
    return (
        Measure("", -factor if opposed else factor) if factor and not (unlike and vertical.size > 1) else None
    )


def _is_index(vertical: Vertical) -> bool:
    steps = np.diff(vertical.levels) if vertical.levels is not None else np.zeros(1)
    return not (vertical.kind or units.is_physical(vertical.units)) and bool((np.abs(steps) == 1).all())


def _scale_name(vertical: Vertical) -> str:
    unit = "level numbers" if _is_index(vertical) else vertical.units or "no stated units"
    return unit + f" above {vertical.datum}" * bool(vertical.datum)


def _unmeasurable(field: Field, unit: str, first: Field, option: str, chooser: str) -> InputError:
    vertical, name = field.vertical, field.name
    assert vertical and first.vertical
    if not unit:
        return InputError(
            f"{option} needs one kind of level, but {first.name} is on {_scale_name(first.vertical)} "
            f"and {name} on {_scale_name(vertical)}. Leave it out, or take them apart with {chooser}."
        )
    kind = "depth" if unit == "m" else "pressure"
    why = f"{vertical.dim} has no values"
    if vertical.formulas:
        why = f"gives only {' and '.join(vertical.formulas)}"
    elif vertical.varying:
        why = f"{vertical.varying} varies with location"
    elif vertical.levels is not None:
        why = f"{vertical.dim} is in {vertical.units or 'no stated units'}"
    fault = vertical.faults.get(kind) or (vertical.faults.get("altitude", "") if unit == "m" else "")
    return InputError(
        f"{option} cannot be measured in {unit} for {name}, whose vertical coordinate {why}. "
        f"{fault + ' ' * bool(fault)}Give it in another unit, leave {name} out with {chooser}, or "
        f'give its levels in a job file, as coordinates.{name} = {{ {kind} = "FORMULA" }} under [ensemble].'
    )
