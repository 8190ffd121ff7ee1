"""Vertical coordinates that are formulas in a member's fields: stated ones, and CF's formula_terms."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from parsmenkf.state import cf, expressions, units
from parsmenkf.state.conventions import LEVEL_UNITS
from parsmenkf.state.expressions import Expression, Unfit
from parsmenkf.state.fields import Field, Levels, Vertical
from parsmenkf.state.formulas import Formula, FormulaError, Lacking, Terms
from parsmenkf.state.header import Variable
from parsmenkf.state.scope import Choice, FileScope, bind_each, first_fault, onto, refuse_if_binding

_OLD_TERMS = ("A", "B", "P0", "PS")  # before formula_terms, each had an attribute of its own
Found = Iterator[Expression | FormulaError]


def with_levels(field: Field, scope: FileScope) -> Field:
    """Give a field the depths, altitudes, heights and pressures that are stated or that its files define."""
    choices = scope.choices(field.name, field.lengths)
    for kind in LEVEL_UNITS:
        if choice := choices.get(kind):
            field = _with(field, kind, choice, bind_each(choice, scope, LEVEL_UNITS[kind]))
    vertical = field.vertical
    axis = vertical and (vertical.varying or (vertical.coordinate and vertical.coordinate.name))
    if axis and axis in scope.variables and "level" not in choices:
        for kind, (place, found) in _defined_by(scope.variables[axis], field, scope).items():
            if field.vertical and kind not in field.vertical.formulas:
                field = _with(field, kind, Choice((), place, False), found)
    scope.layered[field.name] = field
    return field


def inherit_levels(field: Field, others: Mapping[str, Field]) -> Field:
    """A field lies on the levels that the job gives for others of its vertical dimension, if they agree."""
    for kind in LEVEL_UNITS:
        donors = {
            levels.formula: levels
            for other in others.values()
            if other.vertical and other.vertical.dim in field.lengths
            if (levels := other.vertical.formulas.get(kind)) and levels.formula
        }
        if len(donors) == 1 and not (field.vertical and kind in field.vertical.formulas):
            (levels,) = donors.values()
            field = _with(field, kind, Choice((), levels.evidence, False), iter([levels.values]))
    return field


def _with(field: Field, kind: str, choice: Choice, found: Found) -> Field:
    faults = []
    for values in found:
        try:
            if not isinstance(values, FormulaError):
                moved = onto(values, field, choice.binding)
                layered = _layered(field, moved)
                assert layered.vertical
                levels = Levels(moved, choice.place, choice.texts if choice.binding else ())
                formulas = {**layered.vertical.formulas, kind: levels}
                return replace(layered, vertical=replace(layered.vertical, formulas=formulas))
            faults.append(values)
        except Unfit as cause:
            faults.append(FormulaError(f"{choice.place}: {cause}"))
    refuse_if_binding(choice, faults)
    if field.vertical is None or kind in field.vertical.faults:
        return field
    lacking = {**field.vertical.faults, kind: str(first_fault(faults))}
    return replace(field, vertical=replace(field.vertical, faults=lacking))


def _layered(field: Field, levels: Expression) -> Field:
    """Return the field with the vertical dimension along which the levels vary."""
    if field.horizontal and field.horizontal.upright:
        field = replace(field, horizontal=None)
    free = [dim for dim in field.row_lengths if not field.horizontal or dim not in field.horizontal.dims]
    along = [dim for dim in free if field.meets.get(dim, dim) in levels.lengths]
    if len(along) > 1 or (not along and field.vertical and field.vertical.size > 1):
        raise Unfit(
            f"it varies along {' and '.join(along) or 'none'} of the dimensions of {field.name} that are not "
            f"horizontal ({', '.join(free)}), and must vary along one. Correct it."
        )
    if field.vertical and (not along or field.vertical.dim == along[0]):
        return field
    dim = along[0] if along else None
    return replace(field, vertical=Vertical(dim, field.lengths[dim] if dim else 1, None))


def _defined_by(axis: Variable, field: Field, scope: FileScope) -> dict[str, tuple[str, Found]]:
    """Return by kind what a vertical coordinate gives: by its formula_terms, or as a field of its own."""
    recipe = _recipes().get(cf.text_attribute(axis, "standard_name"))
    pairs = re.findall(r"(\w+):\s*(\S+)", cf.text_attribute(axis, "formula_terms"))
    if not pairs and (
        pairs := [(t, name) for t in _OLD_TERMS if (name := cf.text_attribute(axis, f"{t}_var"))]
    ):
        recipe = _recipes()["atmosphere_hybrid_sigma_pressure_coordinate"]
    if recipe and pairs and field.vertical and field.vertical.dim:
        place, named = f"{axis.place}, formula_terms", {term.lower(): name for term, name in pairs}
        terms = {term: partial(expressions.number, 0.0) for term in recipe.get("optional", ())}
        terms |= {term: partial(_term, scope, recipe, term, name) for term, name in named.items()}
        if "formula_terms" not in axis.attributes and named.get("p0") not in scope.variables:
            terms["p0"] = partial(expressions.number, 1e5)
        own = Terms(scope, terms, {"k": field.vertical.dim})
        return {kind: (place, _evaluated(recipe[kind], place, own)) for kind in LEVEL_UNITS if kind in recipe}
    kind, unit = cf.vertical_kind(axis), cf.text_attribute(axis, "units")
    standard = cf.text_attribute(axis, "standard_name")
    # A field of heights may count from the ground or from the sea, and a depth may be positive upwards.
    sure = kind == "pressure" or standard == kind or (kind == "depth" and cf.says("down", cf.positive(axis)))
    if not (sure and field.vertical and field.vertical.varying and len(axis.lengths) > 1):
        return {}
    if not kind or not units.measures(unit, LEVEL_UNITS[kind]) or cf.follows_terrain(axis):
        return {}
    sign = -1 if cf.positive(axis) == ("up" if kind == "depth" else "down") and kind != "pressure" else 1
    values = expressions.scaled(scope.in_units(axis.name, LEVEL_UNITS[kind]), sign)
    return {kind: (f"the coordinate {axis.name}", iter([values]))}


def _term(scope: FileScope, recipe: Mapping[str, Any], term: str, name: str) -> Expression:
    wanted = "m" if term in recipe.get("lengths", ()) else "Pa" if term in recipe.get("pressures", ()) else ""
    if name not in scope.variables and name not in scope.derived:
        raise Lacking(name, "Add it to the members, or give a --grid file that has it.")
    return scope.in_units(name, wanted) if wanted else scope.variable(name)


def _evaluated(texts: str | list[str], place: str, terms: Terms) -> Found:
    for text in [texts] if isinstance(texts, str) else texts:
        try:
            yield Formula(text, place).bind(terms)
        except FormulaError as fault:
            yield fault


@cache
def _recipes() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("parametric.toml").read_text(encoding="utf-8"))
