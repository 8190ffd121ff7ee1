"""Where observations come from and how to read them: one --obs list, or one [[observations]] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from parsmenkf import plugins
from parsmenkf.errors import InputError, suggest
from parsmenkf.observations.set import LEVEL_KINDS, SEA_LEVEL
from parsmenkf.settings import values
from parsmenkf.settings.job import unknown_key
from parsmenkf.settings.values import Parser


@dataclass(frozen=True)
class Quality:
    """A row passes if its flag is one of `keep`, or lies between `min` and `max` inclusive."""

    column: str
    keep: tuple[float | str, ...] = ()
    min: float | None = None
    max: float | None = None
    # In place of those, what a CF flag declares to be bad. A row with no such flag passes.
    bad_values: tuple[float, ...] = ()
    bad_bits: int = 0


@dataclass(frozen=True)
class Source:
    files: tuple[str, ...]  # paths, globs or {time:...} patterns, relative to base_dir
    base_dir: Path = Path()
    place: str = "--obs"  # names this source in messages
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # () means "has none"
    constants: Mapping[str, float | str] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    only: tuple[str, ...] = ()
    missing: tuple[float | str, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    quality: tuple[Quality, ...] = ()
    thin: int = 1
    drop_bad_errors: bool = False
    decimal: str | None = None
    time_format: str | None = None
    time_units: str | None = None
    assimilate: bool = True
    error_factor: float = 1.0
    extra_error: float = 0.0
    outlier: float | None = None
    superob: int | None = None  # the cells each way, or 0 whatever the job says
    name: str | None = None  # of the observations' type
    radius: float | None = None
    vertical_radius: float | str | None = None
    updates: tuple[str, ...] = ()  # the variables that they may change, if not all
    operator: str | None = None
    reader: str | None = None
    errors: Mapping[str, float] = field(default_factory=dict)  # by variable or pattern
    add: str | None = None  # a variable of the file; "" for none, whatever a product says
    subtract: str | None = None
    needs_value: bool = True  # a table of observations to simulate needs none

    def maps_to(self, variable: str) -> bool:
        """Tell whether this is the job's name for something that the files call and measure otherwise."""
        stated = self.constants.get("variable") == variable and "units" not in self.constants
        return stated or variable in self.types.values()

    def refuse(self, keys: tuple[str, ...], path: Path, kind: str) -> None:
        """Refuse the keys that would do nothing for a file of this kind."""
        for key in keys:
            if getattr(self, key):
                raise InputError(f"{self.place}: {key} does nothing for {path}, which is {kind}. Remove it.")


def _codes(value: Any) -> tuple[float | str, ...]:
    items = value if isinstance(value, list) else [value]
    if not items:
        raise ValueError("It must not be empty.")
    return tuple(item.strip() if isinstance(item, str) else values.finite(item) for item in items)


def _table(value: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError(f"It must be a table, such as {example}.")
    return value


def _columns(value: Any) -> dict[str, tuple[str, ...]]:
    columns = {}
    for role, names in _table(value, '{ value = "sst" }').items():
        columns[role] = () if names is False else values.texts(names)
        if role != "time" and len(columns[role]) > 1:
            raise ValueError(f"Only time can take several columns, so give {role} one.")
    return columns


def _types(value: Any) -> dict[str, str]:
    return {name: values.text(to) for name, to in _table(value, '{ "*_TEMPERATURE" = "t" }').items()}


def _position(value: Any) -> dict[str, float]:
    position = {axis: values.finite(at) for axis, at in _table(value, "{ xc = 1.5, yc = 20 }").items()}
    if taken := [axis for axis in position if axis in CONSTANTS and axis not in ("lon", "lat", "x", "y")]:
        raise ValueError(f"{taken[0]} is a key of its own, and no axis.")
    return position


def quality_tests(value: Any) -> tuple[Quality, ...]:
    parsers: dict[str, Parser] = {
        "column": values.text,
        "keep": _codes,
        "min": values.finite,
        "max": values.finite,
    }
    tests = []
    for item in value if isinstance(value, list) and value else [value]:
        for key in _table(item, '{ column = "flag", keep = [1, 2] }'):
            if key not in parsers:
                raise ValueError(f"It has no key {key!r}. {suggest(key, parsers)}")
        if "column" not in item or ("keep" in item) == ("min" in item or "max" in item):
            raise ValueError("Give a column, and either keep or a range with min, max or both.")
        test = Quality(**{key: parsers[key](given) for key, given in item.items()})
        if test.min is not None and test.max is not None and test.min > test.max:
            raise ValueError("Its min is above its max, so nothing could pass.")
        tests.append(test)
    return tuple(tests)


def _scale(value: Any) -> float:
    if values.finite(value) == 0:
        raise ValueError("It must not be zero.")
    return values.finite(value)


def _term(value: Any) -> str:
    return "" if value is False else values.text(value)


def _errors(value: Any) -> dict[str, float]:
    return {name: values.number(above=0)(std) for name, std in _table(value, "{ temp = 0.5 }").items()}


def _superob(value: Any) -> int:
    if not isinstance(value, bool) and (not isinstance(value, int) or value < 1):
        raise ValueError("It must be true, false, or the number of cells to merge each way.")
    return int(value)


def _identifier(value: Any) -> str:
    return str(value) if type(value) is int else values.text(value)


CONSTANTS: dict[str, Parser] = {
    "variable": values.text,
    "lon": values.finite,
    "lat": values.number(least=-90, most=90),
    "x": values.finite,
    "y": values.finite,
    "level": values.finite,
    "level_kind": values.choice(*LEVEL_KINDS),
    "level_units": values.text,
    "datum": values.choice(SEA_LEVEL),
    "time": values.moment,
    "value": values.finite,
    "error": values.number(above=0),
    "error_std": values.number(above=0),
    "error_variance": values.number(above=0),
    "units": values.text,
    "id": _identifier,
}
_KEYS: dict[str, Parser] = {
    "files": values.texts,
    "columns": _columns,
    "position": _position,
    "types": _types,
    "only": values.texts,
    "missing": _codes,
    "scale": _scale,
    "offset": values.finite,
    "quality": quality_tests,
    "thin": values.integer(1),
    "drop_bad_errors": values.switch,
    "decimal": values.choice(".", ","),
    "time_format": values.text,
    "time_units": values.text,
    "assimilate": values.switch,
    "error_factor": values.number(above=0),
    "extra_error": values.number(least=0),
    "outlier": values.number(above=0),
    "superob": _superob,
    "name": values.text,
    "radius": values.number(above=0),
    "vertical_radius": values.vertical_distance,
    "updates": values.names,
    "operator": values.text,
    "reader": values.text,
    "add": _term,
    "subtract": _term,
    **CONSTANTS,
}
_FOR_THE_FILTER = ("outlier", "superob", "radius", "vertical_radius", "updates")


def parse_source(keys: Mapping[str, Any], place: str, base_dir: Path) -> Source:
    """Check one [[observations]] table. `place` names it, as 'job.toml: [[observations]] 2'."""
    parsed: dict[str, Any] = {}
    for key, value in keys.items():
        if key not in _KEYS:
            raise unknown_key(key, _KEYS, place)
        if key in ("error", "error_std") and isinstance(value, Mapping):
            parsed["errors"] = values.parsed(_errors, value, f"{place}: {key}")
        else:
            parsed[key] = values.parsed(_KEYS[key], value, f"{place}: {key}")
    if "files" not in parsed:
        raise InputError(f'{place} names no files. Add a line such as files = "obs.csv".')
    for key in parsed.keys() & {"operator", "reader"}:
        parsed[key] = plugins.beside(parsed[key], base_dir)
    constants = parsed.pop("position", {}) | {key: parsed.pop(key) for key in CONSTANTS if key in parsed}
    columns = parsed.pop("columns", {})
    _refuse_idle(parsed, constants, columns, place)
    for roles in (constants, columns):
        if "error_std" in roles:
            roles["error"] = roles.pop("error_std")
    return Source(base_dir=base_dir, place=place, columns=columns, constants=constants, **parsed)


def with_errors(source: Source, words: Sequence[str]) -> Source:
    """Apply the words of --error, each STD or VAR=STD. They come before the source's own errors."""
    errors = {}
    for word in words:
        name, _, number = word.rpartition("=")
        try:
            errors[name.strip() or "*"] = values.number(above=0)(float(number))
        except ValueError:
            raise InputError(
                f"error cannot be {word!r}. Give a number above 0, as 0.5 or temp=0.5."
            ) from None
    kept = {name: std for name, std in source.errors.items() if name not in errors and "*" not in errors}
    return replace(source, errors=errors | kept)


def _refuse_idle(
    keys: Mapping[str, Any], constants: Mapping[str, Any], columns: Mapping[str, Any], place: str
) -> None:
    if both := [role for role in constants if role in columns]:
        raise InputError(f"{place} gives {both[0]} both as a constant and under columns. Keep one.")
    given = [*constants, *(role for role, names in columns.items() if names)]
    errors = [role for role in given if role in ("error", "error_std", "error_variance")]
    errors += ["error"] * bool(keys.get("errors") and set(errors) & set(constants))
    if len(errors) > 1:
        raise InputError(f"{place} gives the error twice, as {errors[0]} and as {errors[1]}. Keep one.")
    overruled = {
        "types": "variable",
        "time_format": "time",
        "time_units": "time",
        "drop_bad_errors": errors[0] if errors else "error",
    }
    for key, role in overruled.items():
        if keys.get(key) and role in constants:
            raise InputError(f"{place}: {key} does nothing when {role} is a constant. Remove one of them.")
    for key in _FOR_THE_FILTER:
        if keys.get(key) and not keys.get("assimilate", True):
            raise InputError(f"{place}: {key} does nothing when assimilate is false. Remove one of them.")
    if "time_format" in keys and "time_units" in keys:
        raise InputError(f"{place}: time_format is for dates and time_units is for numbers. Keep one.")
