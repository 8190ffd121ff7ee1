"""What the names in a formula mean for one ensemble, and how a formula is brought to a field's points."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.state import expressions
from parsmenkf.state.cf import is_vertical, is_vertical_name, text_attribute
from parsmenkf.state.conventions import Conventions, Definition, built_in_names, matches
from parsmenkf.state.expressions import Dimension, Expression, Unfit
from parsmenkf.state.fields import NO_FILE, Field, stored_values
from parsmenkf.state.formulas import Formula, FormulaError, Lacking
from parsmenkf.state.header import Header, Variable, short_name

_ADD_IT = "Add it to the members or, if they all share it, give a --grid file that has it."


@dataclass(frozen=True)
class Choice:
    """What the job or a model's conventions say of one role of a variable, such as its depth."""

    texts: tuple[str, ...]
    place: str
    binding: bool  # the job's word must hold. A model's holds where the files allow it.


class FileScope:
    """A name is a field of the members, a variable that they share, a derived quantity or an attribute."""

    def __init__(self, members: Sequence[Header], grids: Sequence[Header], stated: Sequence[Conventions]):
        self.headers, self.stated = [*members, *grids], stated  # the job's conventions, then the model's
        self.fields: dict[str, Field] = {}  # those that are read from each member
        self.layered: dict[str, Field] = {}  # those of them, and the derived ones, whose levels are known
        self.variables: dict[str, Variable] = {}
        for header in self.headers:
            self.variables |= {n: v for n, v in header.variables.items() if n not in self.variables}
        groups = [names for conventions in stated for names in conventions.same_dimensions]
        self.meets = {dim: names[0] for names in groups for dim in names}
        self.derived = {name: own for own in reversed(stated) for name in own.derived}
        self._definitions: dict[str, tuple[Definition, Expression]] = {}
        self._open: list[str] = []
        self._hints: dict[str, str] = {}
        places = [f"{name}.toml:" for name in built_in_names()]
        built_in = [(own.derived, own.coordinates) for own in stated if own.place in places]
        self._built_in_words = set(re.findall(r"\w+", repr(built_in)))  # these are no slips of the pen
        self._shared: dict[str, Variable] = {}  # each keeps the values that it has read
        self.files_read: set[Path] = set()

    def read_from_members(self, fields: Mapping[str, Field]) -> None:
        """From now on these mean each member's own values. Axes and positions stay the first member's."""
        shared = {c.name for field in fields.values() for c in field.coordinates}
        self.fields = {name: field for name, field in fields.items() if name not in shared}
        self._definitions.clear()
        self.layered.clear()

    def variable(self, name: str) -> Expression:
        name = short_name(name, self.variables)
        if name in self.fields:
            return replace(stored_values(self.fields[name]), units=self.fields[name].units)
        if variable := self.variables.get(name):
            if variable.fault or not variable.numeric:
                raise Unfit(variable.fault or f"{name} does not hold numbers.")
            self.files_read.add(variable.path)
            values = self._shared.setdefault(name, variable.viewed(self.meets)).expression
            return replace(values, units=text_attribute(variable, "units"))
        if name in self.derived:
            return self.definition(name)[1]
        for header in self.headers:
            if name in header.attributes and (found := self._attribute(header.attributes[name])):
                return found
        if name == "pi":
            return expressions.number(np.pi)
        if name not in self._hints:  # every field of a model asks for the same few names
            known = [n for n in (*self.variables, *self.derived) if n[0] != "_"]
            self._hints[name] = "" if name in self._built_in_words else suggest(name, known)
        hint = self._hints[name]
        raise Lacking(name, f"{hint if hint.startswith('Did') else ''} {_ADD_IT}")

    def field(self, name: str) -> Field:
        """Return a field or a derived quantity with its grid and levels."""
        from parsmenkf.state.derived import derived_field  # both need a scope
        from parsmenkf.state.levels import with_levels

        if name not in self.layered:
            values = self.variable(name)
            if name in self.variables and name not in self.fields:
                lengths = self.variables[name].lengths
                return Field(name, NO_FILE, lengths, {}, meets=self.meets, formula=values)
            if name not in self.fields and name not in self.derived:
                raise Unfit(f"{name} is a number, and no field.")
            own = self.fields.get(name) or derived_field(name, self, self._stored(), False)
            self.layered[name] = own  # its levels may be a formula in its positions
            with_levels(own, self)
        return self.layered[name]

    def _stored(self) -> dict[str, Field]:
        return {name: self.layered.get(name, field) for name, field in self.fields.items()}

    def standard(self, standard: str) -> str:
        """Return the variable with a standard name. Of several, the layered ones count."""
        found = [n for n, own in self.variables.items() if text_attribute(own, "standard_name") == standard]
        found = [name for name in found if name in self.fields and self.fields[name].layers > 1] or found
        if not found:
            raise Lacking(standard, "Give a variable that standard_name, under [ensemble.attributes].")
        if len(found) > 1:
            raise Unfit(f"{' and '.join(found)} both are {standard}. Name one of them.")
        return found[0]

    def dimension(self, name: str) -> Dimension:
        wanted = self.meets.get(name, name)
        for header in self.headers:
            for dim, length in header.dimensions.items():
                if self.meets.get(dim, dim) == wanted:
                    return Dimension(wanted, length)
        raise Lacking(name, suggest(name, {dim: 0 for header in self.headers for dim in header.dimensions}))

    def definition(self, name: str) -> tuple[Definition, Expression]:
        """Return the first of a derived quantity's definitions that the files allow."""
        if name in self._open:
            raise Unfit(f"{name} is defined by itself, through {' and '.join(self._open)}. Break the circle.")
        if len(self._open) >= 20:
            raise Unfit("derived quantities are nested too deeply. Write some of them out.")
        if name not in self._definitions:
            own, faults = self.derived[name], []
            self._open.append(name)
            try:
                for way in (way for way in own.derived[name] if way.when.shows_in(self.headers)):
                    try:
                        bound = Formula(way.formula, f"{own.place} derived.{name}").bind(self)
                        bound = replace(bound, units=way.units or bound.units)
                        return self._definitions.setdefault(name, (way, bound))
                    except FormulaError as fault:
                        faults.append(fault)
            finally:
                self._open.pop()
            raise first_fault(faults or [FormulaError(f"{own.place} derived.{name} is not for such files.")])
        return self._definitions[name]

    def in_units(self, name: str, wanted: str) -> Expression:
        """Return a variable or a derived quantity, converted if it declares other units."""
        return expressions.convert(self.variable(name), wanted, name)

    def choices(self, name: str, dims: Iterable[str]) -> dict[str, Choice]:
        """Return what is said of a variable, by role: under its own name first, then under any pattern."""
        found: dict[str, Choice] = {}
        names = [name, *dims, *(self.meets.get(dim, dim) for dim in dims)]
        for conventions in self.stated:
            taken = _overruled(found)
            for key in sorted(conventions.coordinates, key=lambda key: key != name):
                for role, given in conventions.coordinates[key].items():
                    if role not in taken and any(matches(key, own) for own in names):
                        place = f"{conventions.place} coordinates.{key}.{role}"
                        first = found.get(role, Choice((), place, key == name and not conventions.name))
                        more = (given,) if isinstance(given, str) else given
                        if not (first.binding and first.texts):
                            found[role] = Choice((*first.texts, *more), first.place, first.binding)
        return found

    def _attribute(self, value: object) -> Expression | None:
        """A list of numbers lies along the one vertical dimension that is as long."""
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "fiu":
            return None
        if numbers.size == 1:
            return expressions.number(numbers.item())
        lengths = {self.meets.get(d, d): n for header in self.headers for d, n in header.dimensions.items()}
        upright = [
            self.meets.get(n, n) for n, v in self.variables.items() if n in v.lengths and is_vertical(v)
        ]
        dims = [d for d, n in lengths.items() if n == numbers.size and (is_vertical_name(d) or d in upright)]
        dims = dims or [d for d, n in lengths.items() if n + 1 == numbers.size and d in upright]  # its edges
        if len(dims) != 1:
            return None
        return expressions.constant(lambda points: numbers[points[dims[0]]], {dims[0]: numbers.size})


def _overruled(found: Mapping[str, Choice]) -> set[str]:
    rivals = ({"lon", "lat", "x", "y"}, {"mask", "land"})
    return set(found).union(*(roles for roles in rivals if roles & set(found)))


def first_fault(faults: Sequence[FormulaError]) -> FormulaError:
    """Return the most telling fault: one in a formula comes before a variable that another choice lacks."""
    first = min(faults, key=lambda fault: bool(fault.lacking))
    names = dict.fromkeys(name for fault in faults for name in (fault.lacking, *fault.others) if name)
    return FormulaError(first.cause, first.lacking, tuple(names)[1:]) if first.lacking else first


def onto(values: Expression, field: Field, vertically: bool) -> Expression:
    """Return values at a field's points. Dimensions that they do not share are paired as staggered ones.

    A shift of half a cell is harmless for a level or a mask, so this is for those only. Levels are paired
    only if `vertically`, and never two of equal length, whose offset is unknown.
    """
    own = {field.meets.get(dim, dim): length for dim, length in field.lengths.items() if length > 1}
    across = {field.meets.get(dim, dim) for dim in (field.horizontal.dims if field.horizontal else ())}
    spare = [Dimension(dim, n) for dim, n in own.items() if dim not in values.lengths]
    for dim in reversed([Dimension(dim, n) for dim, n in values.lengths.items() if own.get(dim) != n]):
        to = spare.pop() if spare and dim.name not in own else dim
        to = Dimension(dim.name, own[dim.name]) if dim.name in across & own.keys() else to
        gap = dim.length - to.length
        if to is dim or abs(gap) > 1 or not (to.name in across or (vertically and gap)):
            raise Unfit(
                f"it has the dimensions {dict(values.lengths)}, which do not fit those of {field.name}, "
                f"{dict(field.lengths)}. Bring it there with stagger() or at()."
            )
        values = _stagger_known(values, dim, to, gap / 2)
    return values


def _stagger_known(values: Expression, dim: Dimension, to: Dimension, offset: float) -> Expression:
    """Beside land, the one neighbour that has a value stands for both."""
    moved = expressions.stagger(values, dim, to, offset)
    for side in (0.5, -0.5) if offset else ():
        moved = expressions.fill(moved, expressions.stagger(values, dim, to, offset + side))
    return moved


def bind_each(choice: Choice, scope: FileScope, wanted: str = "") -> Iterator[Expression | FormulaError]:
    """Yield each of a choice's variables or formulas, or why the files do not allow it."""
    for text in choice.texts:
        try:
            formula = None if text in scope.variables else Formula(text, choice.place)
            values = formula.bind(scope) if formula else scope.variable(text)
            yield expressions.convert(values, wanted, text) if wanted else values
        except Unfit as cause:
            yield FormulaError(f"{choice.place}: {cause}")
        except FormulaError as fault:
            yield fault


def refuse_if_binding(choice: Choice, faults: Sequence[FormulaError]) -> None:
    """Raise the most telling fault, if the choice is the job's own word."""
    if choice.binding:
        raise InputError(str(first_fault(faults)))
