"""Units by UDUNITS, after the spellings that it lacks or reads otherwise."""

import math
import re
from functools import lru_cache
from typing import Any

_UNDECLARED = ("", "-", "none", "unknown", "n/a", "na", "null")
_PRACTICAL = r"psu|pss(-?78)?|p\.s\.u\.?|practical[ _]salinity[ _]units?"
_PHRASES = {
    _PRACTICAL: "psu",
    r"parts[ _]per[ _]thousand|per[ _]?mill?e?|\u2030": "psu",
    r"(?:\u00b0|\u00ba|\bdeg(?:rees?)?)[ _.]*(?=(?:[cfk]|cel[sc]ius|centigrade|kelvin|fahrenheit)\b)": "",
    r"\bdeg(rees?)?[ _.]*t(rue)?\b": "degree",
    r"\(0 ?- ?1\)": "1",
    r"\bms(?=[\^*{]*-[12])": "m s",
    r"(?<=[a-z])_per_": " per ",
    r"(?<=[a-z])[ _]below[ _](the[ _])?(mean[ _])?(sea[ _]?(level|surface)|surface)$": "",
    r"[{}\[\]]": "",
}
_SPELLINGS = {  # in any letter case
    "K": "k",
    "degC": "c celcius centigrade",
    "degF": "f",
    "degree": "deg",
    "Pa": "pa",
    "hPa": "hpa mb mbar",
    "kPa": "kpa",
    "dbar": "db",
    "m": "gpm",
    "km": "km",
    "kg": "kg",
    "knot": "kt kts kn",
    "m/s": "mps",
    "W": "w",
    "J": "j",
    "W m": "wm",
    "kg m": "kgm",
    "(1)": "fraction dimensionless unitless nondimensional",
    "(1e-3)": "psu",
    "(kg/kg)": "msu",
    "per": "per",
}
_WORDS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_WORD = re.compile(r"(?!(?<=[\d.])[eE][-+]?\d)[^\W\d]+")
_SIGNS = str.maketrans("\u207b\u2212\u00b9\u00b2\u00b3\u00b7\u03bc\u00b5", "--123 uu")
_STAND_IN = "candela"  # for a word that UDUNITS does not know, which then matches only itself


def is_declared(units: str) -> bool:
    return units.strip().lower() not in _UNDECLARED


def is_practical(units: str) -> bool:
    """Tell the units that only a salinity has."""
    return re.fullmatch(_PRACTICAL, units.strip(), re.IGNORECASE) is not None


def _udunit(text: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


@lru_cache(1024)
def _parse(units: str) -> tuple[Any, tuple[str, ...]]:
    """Return the unit, or None, and the words in it that are unknown."""
    text, unknown = units.strip().translate(_SIGNS).replace("\u2103", "degC"), []
    if len(text) > 100 or " since " in text:
        return None, ()
    for phrase, meaning in _PHRASES.items():
        text = re.sub(phrase, meaning, text, flags=re.IGNORECASE)
    capitals = text.isupper() and text not in ("N", "S", "V", "A")  # then letter case tells nothing

    def known(match: re.Match[str]) -> str:
        word = match[0]
        if word.lower() in _WORDS and word != "dB":
            return _WORDS[word.lower()]
        for spelling in (word.lower(), word) if (capitals and word != "N") or word == "M" else (word,):
            if _udunit(spelling) is not None:
                return spelling
        unknown.append(word.casefold())
        return _STAND_IN

    text = _WORD.sub(known, re.sub(r"\s*([/*^])\s*", r"\1", " ".join(text.split())))
    return _udunit(text), tuple(sorted(unknown))


@lru_cache(1024)
def conversion(units: str, wanted: str, salinity: bool = False) -> tuple[float, float] | None:
    """Return the scale and the offset that turn a number in `units` into one in `wanted`, if any do.

    Units that are not declared agree with any. For a `salinity`, 1 and ppt both mean parts per thousand.
    """
    pair = [units.strip(), wanted.strip()]
    if not all(map(is_declared, pair)) or pair[0] == pair[1]:
        return 1.0, 0.0
    others = [text for text in pair if text.lower() != "ppt"]
    if salinity or any(map(is_practical, pair)) or (len(others) == 1 and same_units(others[0], "1e-3")):
        pair = ["psu" if text.lower() in ("1", "ppt", "unitless", "dimensionless") else text for text in pair]
    (own, words), (other, other_words) = map(_parse, pair)
    if own is None or other is None:
        return (1.0, 0.0) if pair[0].casefold().split() == pair[1].casefold().split() else None
    # To UDUNITS an angle is a plain number.
    if words != other_words or ("rad" in own.definition) != ("rad" in other.definition):
        return None
    if not own.is_convertible(other):
        return None
    offset, one, far = (float(own.convert(number, other)) for number in (0.0, 1.0, 2.0**20))
    scale = (far - offset) / 2**20
    if not (math.isfinite(scale) and scale and math.isclose(one - offset, scale, rel_tol=1e-6)):
        return None  # a reciprocal or a logarithm
    return float(f"{scale:.14g}"), float(f"{offset:.14g}")


def factor(units: str, wanted: str) -> float | None:
    """Return what turns a number in `units` into one in `wanted`, or None if no factor does."""
    scale, offset = conversion(units, wanted) or (None, 0)
    return None if offset else scale


def same_units(a: str, b: str, salinity: bool = False) -> bool:
    """Tell whether numbers need no conversion. Units that are not declared agree with any."""
    scale, offset = conversion(a, b, salinity) or (0, 0)
    return math.isclose(scale, 1, rel_tol=1e-9) and not offset


def is_physical(units: str) -> bool:
    """Tell the units of a measured quantity, a ratio's too, from a bare number's and from mere words."""
    own, unknown = _parse(units) if is_declared(units) else (None, ())
    ratio = re.search(r"[a-z].*(/|-\d)|%", units, re.IGNORECASE)
    return own is not None and not unknown and bool(ratio or not own.is_dimensionless())


def measures(units: str, like: str) -> bool:
    """Tell whether declared units measure the same thing as `like`."""
    return is_declared(units) and factor(units, like) is not None
