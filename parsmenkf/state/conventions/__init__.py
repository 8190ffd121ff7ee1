"""What files do not say for themselves: a job file's [ensemble], or the same for a kind of model.

The TOML files in this folder describe the models that are recognised. No Python names one.
"""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from fnmatch import translate
from functools import cache
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError, suggest
from parsmenkf.settings import values
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.formulas import Formula
from parsmenkf.state.header import Header
from parsmenkf.state.storage import Cut, dimension_names, parse_cut

LEVEL_UNITS = {"depth": "m", "altitude": "m", "height": "m", "pressure": "Pa"}
POSITIONS, MASKS = ("lon", "lat", "x", "y", "level"), ("mask", "land")
KEYS = ("coordinates", "period", "derived", "attributes", "fixed", "same_dimensions", "dimensions", "select")
CELLS = ("cells", "vertex_lon", "vertex_lat", "vertex_x", "vertex_y")
FALLBACK = "cf"  # for files that show no model's signs
_ROLES = (*POSITIONS, *MASKS, *CELLS, *LEVEL_UNITS)


def matches(pattern: str, name: str) -> bool:
    """Tell whether a name fits a pattern: a name, or globs with bars between them."""
    return pattern == name or _globs(pattern).match(name) is not None


@cache
def _globs(pattern: str) -> re.Pattern[str]:
    return re.compile("|".join(translate(part.strip()) for part in pattern.split("|")))


@dataclass(frozen=True)
class Sign:
    """Files show it if they have all of these."""

    variables: tuple[str, ...] = ()
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, str] = field(default_factory=dict)  # regular expressions, by NAME or VAR:NAME

    def shows_in(self, headers: Sequence[Header]) -> bool:
        def has(pattern: str, names: Iterable[str]) -> bool:
            return any(matches(pattern, name) for name in names)

        def texts(key: str) -> Iterator[str]:
            holder, _, name = key.rpartition(":")
            for header in headers:
                named = [v for own, v in header.variables.items() if holder and matches(holder, own)]
                yield from (text_attribute(item, name) for item in (named if holder else [header]))

        return (
            all(any(has(pattern, h.variables) for h in headers) for pattern in self.variables)
            and all(any(has(pattern, h.dimensions) for h in headers) for pattern in self.dimensions)
            and all(any(re.search(x, t, re.I) for t in texts(key)) for key, x in self.attributes.items())
        )


@dataclass(frozen=True)
class Definition:
    """One way to work out a derived quantity."""

    formula: str
    units: str = ""
    like: tuple[str, ...] = ()  # it lies where the first of these variables that the files have does
    when: Sign = Sign()


@dataclass(frozen=True)
class Conventions:
    """Where there are several choices, the first that the files allow counts."""

    coordinates: Mapping[str, Mapping[str, str | tuple[str, ...]]] = field(default_factory=dict)
    period: Mapping[str, float] = field(default_factory=dict)  # by axis
    derived: Mapping[str, tuple[Definition, ...]] = field(default_factory=dict)
    attributes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # in place of the files' own
    fixed: tuple[str, ...] = ()
    same_dimensions: tuple[tuple[str, ...], ...] = ()
    name: str = ""  # of the model, and empty for a job's own
    recognise: tuple[Sign, ...] = ()
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # new names, by variable
    select: Mapping[str, Cut] = field(default_factory=dict)  # by dimension
    place: str = field(default="[ensemble]", compare=False)  # begins a message
    included: tuple["Conventions", ...] = ()  # those that it extends, and theirs. Its own word comes first.

    @property
    def is_fallback(self) -> bool:
        return self.place == f"{FALLBACK}.toml:"

    @property
    def stated(self) -> dict[str, Any]:
        """What a summary records and a resumed job must repeat."""
        found = {key: getattr(self, key) for key in KEYS}
        found["derived"] = {
            n: [[d.formula, d.units, *d.like] for d in ways] for n, ways in self.derived.items()
        }
        found["select"] = {dim: asdict(cut) for dim, cut in self.select.items()}
        return {key: value for key, value in found.items() if value or key in ("coordinates", "period")}


def is_fixed(name: str, stated: Sequence[Conventions]) -> bool:
    return any(matches(pattern, name) for conventions in stated for pattern in conventions.fixed)


def parse_conventions(keys: Mapping[str, Any], place: str, **model: Any) -> Conventions:
    """Check the `KEYS` of a table."""

    def entries(key: str) -> Iterator[tuple[str, Any, str]]:
        for name, value in values.table(keys.get(key, {}), f"{place} {key}").items():
            yield name, value, f"{place} {key}.{name}"

    same = keys.get("same_dimensions", [])
    same = same if isinstance(same, list) and all(isinstance(names, list) for names in same) else [same]
    return Conventions(
        {name: _roles(table, at) for name, table, at in entries("coordinates")},
        {axis: values.parsed(values.number(above=0), period, at) for axis, period, at in entries("period")},
        {name: tuple(_definition(w, at) for w in _listed(ways)) for name, ways, at in entries("derived")},
        {name: _texts(table, at, str) for name, table, at in entries("attributes")},
        values.parsed(values.texts, keys["fixed"], f"{place} fixed") if "fixed" in keys else (),
        tuple(values.parsed(values.texts, names, f"{place} same_dimensions") for names in same),
        dimensions={
            name: values.parsed(dimension_names, dims, at) for name, dims, at in entries("dimensions")
        },
        select={dim: parse_cut(given, at) for dim, given, at in entries("select")},
        place=place,
        **model,
    )


def parse_model(keys: Mapping[str, Any], path: Path) -> Conventions:
    """Check a conventions file. Its keys may stand under [ensemble], as in a job file."""
    keys = {**keys, **values.table(keys.get("ensemble", {}), f"{path}: [ensemble]")}
    values.table(keys, str(path), ("name", "recognise", "include", "ensemble", *KEYS))
    signs = tuple(_sign(sign, f"{path}: recognise") for sign in _listed(keys.get("recognise", {})) if sign)
    name = values.parsed(values.text, keys.get("name", path.stem), f"{path}: name")
    own = parse_conventions(keys, f"{path}:", name=name, recognise=signs)
    names = values.parsed(values.texts, keys["include"], f"{path}: include") if "include" in keys else ()
    for name in set(names).difference(built_in_names()):
        raise InputError(
            f"{path}: include names {name!r}, which is not built in. {suggest(name, built_in_names())}"
        )
    bases, derived = [built_in(name) for name in names], dict(own.derived)
    for name, ways in (pair for base in bases for pair in base.derived.items()):
        derived[name] = (*derived.get(name, ()), *ways)
    return replace(own, derived=derived, included=tuple(c for base in bases for c in (base, *base.included)))


def built_in_names() -> list[str]:
    return sorted(path.stem for path in Path(__file__).parent.glob("*.toml"))


@cache
def built_in(name: str) -> Conventions:
    if name not in built_in_names():
        raise InputError(
            f"There are no conventions {name!r}. {suggest(name, ['none', *built_in_names()])} "
            "The name of a file of your own ends in .toml."
        )
    return parse_model(_keys(name), Path(f"{name}.toml"))


def recognised(headers: Sequence[Header]) -> list[str]:
    """Return the built-in conventions whose signs the files show. Of rivals, the earliest sign wins."""
    ranks = {}
    for name in built_in_names():
        signs = [sign for sign in _listed(_keys(name).get("recognise")) if sign]
        shown = [_sign(sign, name).shows_in(headers) for sign in signs]
        ranks[name] = shown.index(True) if any(shown) else None
    best = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [name for name, rank in ranks.items() if rank == best]


@cache
def _keys(name: str) -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text(encoding="utf-8"))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) and value else [value]


def _formula(value: Any) -> str:
    return str(value) if type(value) in (int, float) else values.text(value)


def _roles(table: Any, at: str) -> dict[str, str | tuple[str, ...]]:
    roles: dict[str, str | tuple[str, ...]] = {}
    for role, given in values.table(table, at, _ROLES).items():
        texts = tuple(values.parsed(_formula, text, f"{at}.{role}") for text in _listed(given))
        for text in texts if role in LEVEL_UNITS else ():
            Formula(text, f"{at}.{role}")
        roles[role] = texts if len(texts) > 1 else texts[0]
    if roles.keys() & {"lon", "lat"} and roles.keys() & {"x", "y"}:
        raise InputError(f"{at} names both lon or lat and x or y. Keep one pair.")
    if "mask" in roles and "land" in roles:
        raise InputError(f"{at} names both a mask and land. Keep one.")
    return roles


def _definition(given: Any, at: str) -> Definition:
    keys = given if isinstance(given, Mapping) else {"formula": given}
    values.table(keys, at, ("formula", "units", "like", "when"))
    if "formula" not in keys:
        raise InputError(f'{at} has no formula. Write it as {{ formula = "P + PB", units = "Pa" }}.')
    return Definition(
        Formula(values.parsed(_formula, keys["formula"], at), at).text,
        values.parsed(values.text, keys["units"], f"{at}.units") if "units" in keys else "",
        values.parsed(values.texts, keys["like"], f"{at}.like") if "like" in keys else (),
        _sign(keys.get("when", {}), f"{at}.when"),
    )


def _sign(given: Any, at: str) -> Sign:
    keys = values.table(given, at, ("variables", "dimensions", "attributes"))
    variables, dimensions = (
        values.parsed(values.texts, keys[key], f"{at}.{key}") if key in keys else ()
        for key in ("variables", "dimensions")
    )
    return Sign(variables, dimensions, _texts(keys.get("attributes", {}), f"{at}.attributes", _expression))


def _texts(table: Any, at: str, parser: values.Parser) -> dict[str, str]:
    return {key: values.parsed(parser, text, f"{at}.{key}") for key, text in values.table(table, at).items()}


def _expression(value: Any) -> str:
    try:
        return re.compile(str(value)).pattern
    except re.error as cause:
        raise ValueError(f"It must be a regular expression: {cause}.") from None
