"""Whether two spellings name one unit. Values are never converted, but levels are."""

import math
import re
from collections import Counter

_Unit = tuple[float, dict[str, int]]  # a factor, and the power of each base unit

_SALINITY = ("psu", "pss", "pss-78", "pss78", "ppt", "practical_salinity_units")
_BASES: dict[str, tuple[float, dict[str, int]]] = {
    "k kelvin kelvins degk degreek degreesk degkelvin degreekelvin degreeskelvin": (1, {"K": 1}),
    "c celsius celcius degc degreec degreesc degcelsius degreecelsius degreescelsius centigrade": (
        1,
        {"C": 1},
    ),
    "f fahrenheit degf degreef degreesf degreefahrenheit degreesfahrenheit": (1, {"F": 1}),
    "m meter meters metre metres gpm": (1, {"m": 1}),
    "km kilometer kilometers kilometre kilometres": (1e3, {"m": 1}),
    "cm centimeter centimeters centimetre centimetres": (1e-2, {"m": 1}),
    "mm millimeter millimeters millimetre millimetres": (1e-3, {"m": 1}),
    "ft foot feet": (0.3048, {"m": 1}),
    "l liter liters litre litres": (1e-3, {"m": 3}),
    "s sec second seconds": (1, {"s": 1}),
    "h hr hour hours": (3600, {"s": 1}),
    "d day days": (86400, {"s": 1}),
    "kt kts knot knots": (1852 / 3600, {"m": 1, "s": -1}),
    "kg kilogram kilograms": (1, {"kg": 1}),
    "g gram grams": (1e-3, {"kg": 1}),
    "mg": (1e-6, {"kg": 1}),
    "ug \u03bcg": (1e-9, {"kg": 1}),
    "mol mole moles": (1, {"mol": 1}),
    "mmol millimole": (1e-3, {"mol": 1}),
    "umol \u03bcmol micromole": (1e-6, {"mol": 1}),
    "pa pascal pascals": (1, {"kg": 1, "m": -1, "s": -2}),
    "hpa mb mbar millibar millibars hectopascal hectopascals": (100, {"kg": 1, "m": -1, "s": -2}),
    "kpa": (1e3, {"kg": 1, "m": -1, "s": -2}),
    "db dbar decibar decibars": (1e4, {"kg": 1, "m": -1, "s": -2}),
    "bar": (1e5, {"kg": 1, "m": -1, "s": -2}),
    "j joule joules": (1, {"kg": 1, "m": 2, "s": -2}),
    "w watt watts": (1, {"kg": 1, "m": 2, "s": -3}),
    "deg degree degrees degt degreetrue degreestrue": (1, {"degree": 1}),
    "fraction dimensionless unitless nondimensional": (1, {}),
    "% percent": (1e-2, {}),
    "ppm ppmv": (1e-6, {}),
    "ppb ppbv": (1e-9, {}),
}
_SYMBOLS = {name: unit for names, unit in _BASES.items() for name in names.split()}
_UNDECLARED = ("", "-", "none", "unknown", "n/a", "na", "null")
_TERM = re.compile(r"(/?)\s*(?:(\d+(?:\.\d+)?(?:e[+-]?\d\d?)?)|([^\W\d]+|%)([+-]?\d)?)[\s.*]*")
_SUPERSCRIPTS = str.maketrans("\u207b\u00b9\u00b2\u00b3\u00b7", "-123 ")


def is_declared(units: str) -> bool:
    return units.strip().lower() not in _UNDECLARED


def _parse(units: str) -> _Unit:
    """Read a product of powers, as 'm s-1', 'm/s' or 'm s**-1'. An unknown word is a unit of its own."""
    text = units.strip().casefold().translate(_SUPERSCRIPTS)
    if text in _SALINITY:
        return 1e-3, {}
    text = re.sub(r"\*\*|\^|[{}\[\]]", "", text.replace("\u00b0", "deg").replace("(0 - 1)", "1"))
    text = re.sub(r"\b(deg|degrees?)[ _.]+(?=[cfkt])", r"\1", text).replace(" per ", "/")
    text = re.sub(r"/\s*\(([^()]*)\)", lambda group: "/" + "/".join(group[1].split()), text)
    factor, powers, end = 1.0, Counter[str](), 0
    while end < len(text):
        if not (term := _TERM.match(text, end)) or len(text) > 100 or float(term[2] or 1) == 0:
            return 1, {text: 1}
        end, power = term.end(), (-1 if term[1] else 1) * int(term[4] or 1)
        size, bases = (float(term[2]), {}) if term[2] else _SYMBOLS.get(term[3], (1, {term[3]: 1}))
        factor *= size**power
        powers.update({base: power * own for base, own in bases.items()})
    return factor, {base: power for base, power in powers.items() if power}


def factor(units: str, wanted: str) -> float | None:
    """Return what turns a number in `units` into one in `wanted`, or None if no factor does."""
    if not is_declared(units) or not is_declared(wanted) or units == wanted:
        return 1.0
    (size, powers), (wanted_size, wanted_powers) = _parse(units), _parse(wanted)
    return size / wanted_size if powers == wanted_powers and wanted_size else None


def same_units(a: str, b: str) -> bool:
    """Units that are not declared agree with any."""
    spellings = {a.strip().lower(), b.strip().lower()}
    if "1" in spellings and spellings.intersection(_SALINITY):  # CF gives practical salinity no unit
        return True
    return math.isclose(factor(a, b) or 0, 1, rel_tol=1e-9)


def measures(units: str, like: str) -> bool:
    """Tell whether declared units measure the same thing as `like`."""
    return is_declared(units) and factor(units, like) is not None
