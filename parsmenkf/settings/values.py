"""Parsers of single values. Each takes a flag's text or a job file's value, and raises ValueError."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from datetime import date
from typing import Any

from parsmenkf.errors import InputError, suggest

Parser = Callable[[Any], Any]
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_VERTICAL_UNITS = {"m": (1, "m"), "km": (1000, "m"), "pa": (1, "Pa"), "kpa": (1000, "Pa"), "lnp": (1, "lnp")}
_VERTICAL_UNITS |= dict.fromkeys(("hpa", "mb", "mbar"), (100, "Pa"))
_DECIMAL = r"\d+(?:\.\d+)?"


def parsed(parser: Parser, value: Any, place: str) -> Any:
    """Return the checked value. `place` names it to the user, as '--radius' or 'job.toml: radius'."""
    try:
        return parser(value)
    except ValueError as cause:
        raise InputError(f"{place} cannot be {value!r}. {cause}") from None


def table(value: Any, place: str, known: Collection[str] = ()) -> Mapping[str, Any]:
    """Return a table of a TOML file. If keys are `known`, it may have no others."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place} cannot be {value!r}. It must be a table of keys and values.")
    for key in value if known else ():
        if key not in known:
            raise InputError(f"{place} has no key {key!r}. {suggest(key, known)}")
    return value


def finite(value: Any) -> float:
    try:
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            result = float(value)
            if math.isfinite(result):
                return result
    except (ValueError, OverflowError):
        pass
    raise ValueError("It must be a finite number.")


def number(*, above: float | None = None, least: float = -math.inf, most: float = math.inf) -> Parser:
    def parse(value: Any) -> float:
        result = finite(value)
        if above is not None and result <= above:
            raise ValueError(f"It must be above {above:g}.")
        if result < least:
            raise ValueError(f"It must be at least {least:g}.")
        if result > most:
            raise ValueError(f"It must be at most {most:g}.")
        return result

    return parse


def integer(least: int) -> Parser:
    def parse(value: Any) -> int:
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not (whole or (isinstance(value, str) and re.fullmatch(r"[+-]?\d+", value))):
            raise ValueError("It must be a whole number.")
        if int(value) < least:
            raise ValueError(f"It must be at least {least}.")
        return int(value)

    return parse


def choice(*names: str) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in names:
            raise ValueError(suggest(str(value), names))
        return value

    return parse


def switch(value: Any) -> bool:
    if not isinstance(value, bool) and type(value).__name__ != "bool":  # NumPy's has the same name
        raise ValueError("It must be true or false.")
    return bool(value)


def text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("It must be text, and not empty.")
    return value


def texts(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise ValueError("It must not be empty.")
    return tuple(text(item) for item in items)


def files(value: Any) -> str | tuple[str, ...]:
    """One name stays plain text, as older checkpoints have it."""
    found = texts(value)
    return found[0] if len(found) == 1 else found


def names(value: Any) -> tuple[str, ...]:
    found = tuple(name.strip() for item in texts(value) for name in item.split(","))
    if not all(found) or len(set(found)) < len(found):
        raise ValueError("Give each name once, with commas between them.")
    return found


def moment(value: Any) -> str:
    """Keep a date as text, because only the files know its calendar."""
    return value.isoformat() if isinstance(value, date) else text(value)


def inflation(value: Any) -> float | str:
    if isinstance(value, str) and value in ("adaptive", "local"):
        return value
    try:
        return number(above=0)(value)
    except ValueError:
        raise ValueError("It must be a positive factor, such as 1.05, or 'adaptive' or 'local'.") from None


def duration(value: Any) -> float:
    """Return the seconds in '3h50m', '1d', '90s' or '3:50:00'."""
    words = str(value).replace(" ", "").lower()
    seconds = 0.0
    if re.fullmatch(rf"({_DECIMAL}[dhms])+", words):
        seconds = sum(float(n) * _SECONDS[unit] for n, unit in re.findall(rf"({_DECIMAL})([dhms])", words))
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", words):
        seconds = sum(int(n or 0) * unit for n, unit in zip(clock.groups(), _SECONDS.values(), strict=True))
    if seconds <= 0:
        raise ValueError("It must be a positive time with units, such as '3h50m', '1d', '90s' or '3:50:00'.")
    return float(seconds)


def size(value: Any) -> int:
    """Return the bytes in '500M' or '1.5G'. The units are powers of 1024, as in Slurm."""
    match = re.fullmatch(rf"({_DECIMAL})\s*([KMGT])(?:I?B)?", str(value).strip().upper())
    if not match or float(match[1]) == 0:
        raise ValueError("It must be a positive size with a unit, such as '500M' or '2G'.")
    return int(float(match[1]) * 1024 ** ("KMGT".index(match[2]) + 1))


def horizontal_distance(value: Any) -> float:
    if isinstance(value, str) and re.fullmatch(r"[\d.]+\s*[a-zA-Z]+", value):
        raise ValueError("Leave out the unit. It is km on the sphere, and else the grid's own.")
    return float(number(above=0)(value))


def vertical_distance(value: Any) -> float | str:
    """Return a bare number, or one with its unit in m, Pa or lnp, as '15000.0 Pa'."""
    match = re.fullmatch(r"(.*?)\s*(k?m|[hk]?Pa|mb(?:ar)?|lnp)", str(value).strip(), re.IGNORECASE)
    try:
        size = number(above=0)(match[1] if match else value)
    except ValueError:
        raise ValueError(
            "It must be a positive number, or have a unit: '200 m', '150 hPa', '0.4 lnp'."
        ) from None
    if not match:
        return size
    factor, unit = _VERTICAL_UNITS[match[2].lower()]
    return f"{size * factor!r} {unit}"


def bounds(value: Any) -> dict[str, tuple[float | None, float | None]]:
    """Read 'VAR=LOW:HIGH' items, or a table of VAR = [LOW, HIGH]. Either end may be open."""
    pairs: list[tuple[str, Any]]
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        items = [part.partition("=") for item in texts(value) for part in item.split(",")]
        pairs = [(name.strip(), ends) for name, _, ends in items]
    limits: dict[str, tuple[float | None, float | None]] = {}
    for name, ends in pairs:
        ends = ends.split(":") if isinstance(ends, str) else ends
        if not name or name in limits or not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError("Write VAR=LOW:HIGH once for each variable, such as ice=0:1 or salt=0:.")
        low = None if ends[0] in ("", "-inf", -math.inf, None) else finite(ends[0])
        high = None if ends[1] in ("", "inf", math.inf, None) else finite(ends[1])
        if low is None and high is None:
            raise ValueError(f"Give {name} a lower bound, an upper bound or both.")
        if low is not None and high is not None and low > high:
            raise ValueError(f"The lower bound of {name} is above its upper bound.")
        limits[name] = (low, high)
    return limits
