"""The members' variables as fields, each with the positions, cells and mask that are stated or found."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import Warn
from parsmenkf.state import cf, grid_file, meshes
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.conventions import CELLS, MASKS, POSITIONS, is_fixed
from parsmenkf.state.expressions import Expression, Unfit
from parsmenkf.state.fields import Field, LandMask
from parsmenkf.state.formulas import FormulaError
from parsmenkf.state.header import WHOLE_NUMBERS, Header, Selection, Variable
from parsmenkf.state.placement import Placer
from parsmenkf.state.scope import Choice, FileScope, bind_each, onto, refuse_if_binding
from parsmenkf.state.vectors import is_along_grid

_PAIRS = (("lon", "lat"), ("x", "y"))


class Roles:
    """Takes, for each role of a field in one file, the first of the stated choices that the files allow."""

    def __init__(self, placer: Placer, scope: FileScope) -> None:
        self.placer, self.scope = placer, scope
        self._bound: dict[tuple[str, str], Expression | FormulaError] = {}

    def named(self, choices: Mapping[str, Choice], field: Field) -> dict[str, str]:
        """Return the variable for each role: the first that fits, or else the one that the job insists on."""
        named = {}
        for role in (role for role in choices if role in (*POSITIONS, *MASKS, *CELLS)):
            choice = choices[role]
            texts = choice.texts if role in MASKS else (self._variable(t, role, choice) for t in choice.texts)
            fitting = (
                name
                for name in texts
                if (self.placer.holds(name) if role in CELLS else self.placer.fits(name, field.lengths, role))
            )
            if found := next(fitting, None):
                named[role] = found
            elif choice.binding and not (role in MASKS and self._is_formula(choice.texts[0])):
                named[role] = self._variable(choice.texts[0], role, choice)
        pairs = [pair for pair in _PAIRS if set(pair) <= choices.keys()]
        whole = [pair for pair in pairs if set(pair) <= named.keys()]
        if len(whole) > 1:  # a model that runs on a plane leaves its longitudes and latitudes blank
            whole = whole[1:] if all(self.placer.is_blank(named[role]) for role in whole[0]) else whole[:1]
        return {r: name for r, name in named.items() if not any(r in p for p in pairs if p not in whole)}

    def mask_formula(self, field: Field, choices: Mapping[str, Choice]) -> LandMask | None:
        """It is bound before any name means a member's own field, so the first member's values count."""
        for role in (role for role in MASKS if role in choices):
            faults, choice = [], choices[role]
            for text in choice.texts:
                try:
                    if isinstance(values := self._values(text, choice), FormulaError):
                        faults.append(values)
                        continue
                    moved = onto(values, field, False) if choice.binding else values
                    if moved.lengths.items() <= field.values.lengths.items():
                        return LandMask(text, moved, role == "mask", False)
                except Unfit as cause:
                    faults.append(FormulaError(f"{choice.place}: {cause}"))
            refuse_if_binding(choice, faults)
        return None

    def _is_formula(self, text: str) -> bool:
        return not self.placer.holds(text) and (not text.isidentifier() or text in self.scope.derived)

    def _values(self, text: str, choice: Choice) -> Expression | FormulaError:
        key = (text, choice.place if choice.binding else "")
        if key not in self._bound:
            (self._bound[key],) = bind_each(replace(choice, texts=(text,)), self.scope)
        return self._bound[key]

    def _variable(self, text: str, role: str, choice: Choice) -> str:
        """Let the placer know a formula as a variable, under the formula's text."""
        if self._is_formula(text):
            if isinstance(values := self._values(text, choice), FormulaError):
                refuse_if_binding(choice, [values])
            elif not values.fields:
                name = "_".join([role, *values.lengths])
                self.placer.computed[text] = _computed(name, values, self.placer.member.path)
        return text


def _computed(name: str, values: Expression, path: Path) -> Variable:
    def read(box: Selection) -> Array:
        points = dict(zip(values.lengths, np.ix_(*map(np.arange, values.lengths.values())), strict=True))
        numbers, missing = values.shared(points)
        whole = np.broadcast_to(np.where(missing, np.nan, numbers)[..., 0], tuple(values.lengths.values()))
        return whole[tuple(box.get(dim, slice(None)) for dim in values.lengths)].copy()

    return Variable(path, {}, name, values.lengths, read, precision=float(np.finfo(np.float32).eps))


def stored_fields(
    parts: Sequence[Roles], scope: FileScope, warn: Warn
) -> tuple[dict[str, Field], dict[str, str], dict[str, Path]]:
    """Return the fields, why the other variables are none, and the file of each usual variable."""
    fields: dict[str, Field] = {}
    refusals: dict[str, str] = {}
    usual: dict[str, Path] = {}
    stated = [pair for own in scope.stated for table in own.coordinates.values() for pair in table.items()]
    given = [texts for role, texts in stated if role in (*POSITIONS, *MASKS, *CELLS)]
    named = {name for texts in given for name in ([texts] if isinstance(texts, str) else texts)}
    for part, roles in enumerate(parts):
        placer = roles.placer
        header, helpers = placer.member, _helpers(placer.member) | named
        if placer.grid is not None:
            grid_file.compare_directions(header, placer.grid)
            grid_file.compare_positions(header, placer.grid, named, warn)
        for name, variable in header.variables.items():
            if variable.inherited:
                continue
            is_usual = (
                not (variable.unfit or variable.extra) and name not in helpers and bool(variable.lengths)
            )
            if name in usual:
                if is_usual and not is_fixed(name, scope.stated):
                    refusals[name] = (
                        f"{name} is in both {usual[name]} and {header.path}, which make one member. Leave "
                        "one file out, or choose other variables with --variables."
                    )
                continue
            usual |= {name: header.path} if is_usual else {}
            try:
                fields[name] = _stored_field(variable, part, roles, name in helpers)
                refusals.pop(name, None)
            except InputError as refusal:
                refusals[name] = str(refusal)
                if is_fixed(name, scope.stated):
                    usual.pop(name, None)
    return fields, refusals, usual


def integer_field(variable: Variable, meets: Mapping[str, str]) -> Field | None:
    """Whole numbers are never analysed, but each member has its own, such as a count of full rain buckets."""
    if variable.unfit != WHOLE_NUMBERS or variable.fault or not variable.storage.parts:
        return None
    return Field(variable.name, 0, variable.lengths, {}, role="fixed", meets=meets, storage=variable.storage)


def _helpers(header: Header) -> set[str]:
    """Return the variables that describe others: coordinates, cell bounds and masks."""
    names = set()
    for name, variable in header.variables.items():
        for attribute in ("coordinates", "bounds", "climatology", "edges", "grid_mapping", *meshes.NAMING):
            names.update(text_attribute(variable, attribute).split())
        role = cf.horizontal_role(variable)
        if name in header.dimensions or role in ("lon", "lat") or cf.is_mask(variable):
            names.add(name)
        if cf.says(r"\w+_(bnds|bounds)|bounds_\w+", name) or " since " in text_attribute(variable, "units"):
            names.add(name)
        if role and len(variable.lengths) == 1 and len(name) == 1 and {"x", "y"} <= header.variables.keys():
            names.add(name)
    return names


def _stored_field(variable: Variable, part: int, roles: Roles, helper: bool) -> Field:
    if variable.unfit or variable.fault:
        unfit = f"{variable.path}: {variable.name} cannot be analysed, since {variable.unfit}."
        raise InputError(unfit if variable.unfit else variable.fault)
    placer, scope, described = roles.placer, roles.scope, ("units", "standard_name", "long_name")
    field = Field(
        variable.name,
        part,
        variable.lengths,
        {name: text for name in described if (text := text_attribute(variable, name))},
        along_grid=is_along_grid(variable, scope.variables),
        valid_range=variable.valid_range,
        chunk_bytes=variable.chunk_bytes,
        storage=variable.storage,
        meets=scope.meets,
    )
    choices = {
        role: c for role, c in scope.choices(field.name, field.lengths).items() if c.binding or not helper
    }
    if not helper:
        choices = _with_ugrid(choices, placer.meshes.ugrid_roles(variable))
    named = roles.named(choices, field)
    insisted = "cells" in choices and choices["cells"].binding
    horizontal, vertical = (
        (None, None) if helper and not named else placer.place(variable, field.lengths, named, insisted)
    )
    field = replace(field, horizontal=horizontal, vertical=vertical)
    if not helper and (
        horizontal is None or horizontal.upright or (horizontal.sphere and len(horizontal.dims) == 1)
    ):
        field = replace(field, site=placer.site(variable, field.lengths))
    mask = None if named.keys() & set(MASKS) else roles.mask_formula(field, choices)
    stated = [*named, *(role for role in MASKS if mask and role in choices)]
    field = replace(field, mask=mask or placer.mask(variable, field.lengths, named, horizontal))
    return replace(field, evidence=_evidence(field, {role: choices[role].place for role in stated}))


def _with_ugrid(choices: Mapping[str, Choice], ugrid: Mapping[str, Choice]) -> dict[str, Choice]:
    """UGRID's word comes after all that is stated."""
    merged = dict(choices)
    placed = any(role in choices and choices[role].binding for pair in _PAIRS for role in pair)
    for role, own in ugrid.items():
        if role in choices and not choices[role].binding:
            merged[role] = replace(choices[role], texts=(*choices[role].texts, *own.texts))
        elif role not in choices and (role in CELLS or not placed):
            merged[role] = own
    return merged


def _evidence(field: Field, places: Mapping[str, str]) -> dict[str, str]:
    """Return what the position, the cells, the level and the mask rest on. `places` has the stated roles."""
    found, horizontal, vertical = {}, field.horizontal, field.vertical
    if horizontal:
        own = [
            places.get(axis) or cf.evidence(axis, c.attributes)
            for axis, c in zip(horizontal.axes, horizontal.coordinates, strict=False)
        ]
        found["position"] = own[0] if own else "no coordinates, so indices"
        if horizontal.cells:
            found["cells"] = horizontal.cells + (f" ({places['cells']})" if "cells" in places else "")
    if vertical:
        attributes = vertical.coordinate.attributes if vertical.coordinate else {}
        found["level"] = places.get("level") or cf.evidence("level", attributes)
    if field.mask:
        found["mask"] = places.get("mask") or places.get("land") or field.mask.sense
    return found
