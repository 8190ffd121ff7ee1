"""Where a derived quantity lies: on the grid and the levels of the fields that it is made of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.state.expressions import Unfit
from parsmenkf.state.fields import NO_FILE, Field, Horizontal
from parsmenkf.state.scope import FileScope, onto


def derived_field(name: str, scope: FileScope, fields: Mapping[str, Field], placed: bool) -> Field:
    """Return a derived quantity as a field, on the grid and the levels of those that it is made of.

    `placed` says that its positions are named, so that the caller will find its horizontal grid.
    """
    definition, values = scope.definition(name)
    at = f"{scope.derived[name].place} derived.{name}"
    likes = [fields[like] for like in definition.like if like in fields][:1]
    if definition.like and not likes and not scope.derived[name].name:
        raise InputError(f"{at}.like names no field of the members. {suggest(definition.like[0], fields)}")
    operands = [fields[operand] for operand in values.fields]
    own = likes or ([fields.get(values.like) or scope.field(values.like)] if values.like else operands)
    near = sorted(own, key=lambda field: _dims(field, field.lengths) != values.lengths)
    every = [*near, *operands, *sorted(fields.values(), key=lambda f: _dims(f, f.lengths) != values.lengths)]

    def lies_on(field: Field, dims: Iterable[str]) -> bool:
        return _dims(field, dims).items() <= values.lengths.items()

    across = [field for field in every if field.horizontal and lies_on(field, field.horizontal.dims)]
    rivals = [field for field in across if field in near] or across
    for rival in () if placed else rivals[1:]:
        if not _same_points(rivals[0].horizontal, rival.horizontal):
            raise InputError(
                f"{at} could lie where {rivals[0].name} does or where {rival.name} does, which differ. Bring "
                f'its parts to one grid with stagger(), and name that with like = "{rivals[0].name}".'
            )
    layered = [f for f in every if f.vertical and f.vertical.dim and f.vertical.size > 1]
    layered = [f for f in layered if f.vertical and lies_on(f, [str(f.vertical.dim)])]
    layered += [f for f in (operands if values.like else near)[:1] if f.vertical and f.vertical.size == 1]
    layered = [
        scope.field(f.name) if f.name in scope.fields.keys() - scope.layered.keys() else f
        for f in layered[:1]
    ]
    horizontal = across[0].horizontal if across else None
    vertical = layered[0].vertical if layered else None
    lengths = {dim: layered[0].lengths[dim] for dim in [vertical and vertical.dim] if dim}
    lengths |= {dim: across[0].lengths[dim] for dim in (horizontal.dims if horizontal else ())}
    met = {scope.meets.get(dim, dim) for dim in lengths}
    lengths = {dim: length for dim, length in values.lengths.items() if dim not in met} | lengths
    attributes = {"units": values.units}
    field = Field(name, NO_FILE, lengths, attributes, horizontal, meets=scope.meets, formula=values)
    field = replace(field, role="derived", evidence={"formula": f"{' '.join(definition.formula.split())}"})
    if vertical is None:
        return field
    formulas = {}
    for kind, levels in vertical.formulas.items():
        try:
            formulas[kind] = replace(levels, values=onto(levels.values, field, False))
        except Unfit:
            continue
    return replace(field, vertical=replace(vertical, formulas=formulas))


def _dims(field: Field, dims: Iterable[str]) -> dict[str, int]:
    return {field.meets.get(dim, dim): field.lengths[dim] for dim in dims if field.lengths[dim] > 1}


def _same_points(a: Horizontal | None, b: Horizontal | None) -> bool:
    assert a and b
    pairs: Sequence[tuple] = list(zip(a.coordinates, b.coordinates, strict=False))  # type: ignore[type-arg]
    return a is b or (a.size == b.size and all(p.agrees(np.asarray(q.values)) for p, q in pairs))
