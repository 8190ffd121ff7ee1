"""What a variable stands for, by the CF conventions (chapters 4 and 5) or else by a customary name."""

import re
from collections.abc import Mapping
from typing import Any, Protocol

from parsmenkf.state import units

_DEGREES = {"lon": r"degrees?[_ ]?e(ast)?", "lat": r"degrees?[_ ]?n(orth)?"}
_BACKWARDS = r"degrees?[_ ]?(w|west|south)|degrees?[_ ]s"
_STANDARD = {"lon": "longitude", "lat": "latitude"}
_WHERE = r"(_[a-z]|_?(rho|psi|2d|cent(er|re)|cell|edge|vertex|[hqtuvc]))?"  # in a staggered cell
_NAMES = {
    "lon": rf"(nav_|geo|grid_|[xtuv])?(lons?|long|longitude){_WHERE}|glam[tuvf]",
    "lat": rf"(nav_|geo|grid_|[xtuv])?(lats?|latitude){_WHERE}|gphi[tuvf]",
}
_VERTICAL = (
    r"z[a-z]?(_\w+)?|n?lev(el)?s?(_\w+)?|[ip]lev|zlev|layers?|\w*depth\w*|height\w*|alt(itude)?|pres(sure)?(_\w+)?"
    r"|isobaric\w*|bottom_top\w*|nz|nvertlevels|st_ocean|nav_lev|model_level\w*"
)
_TERRAIN = r"s_rho|s_w|sigma\w*|siglay|siglev|hybrid\w*"
_PARAMETRIC = r"(atmosphere|ocean)_(?!ln_pressure)\w+_coordinate\w*"


class Attributed(Protocol):
    """A variable or a file, of a header or of the NetCDF library."""

    def ncattrs(self) -> Any: ...

    def getncattr(self, name: str) -> Any: ...


class Variable(Attributed, Protocol):
    @property
    def name(self) -> str: ...


def text_attribute(item: Attributed, name: str) -> str:
    """Return an attribute as text, which is empty if there is none."""
    return str(item.getncattr(name)).strip(" \0") if name in item.ncattrs() else ""


def positive(variable: Variable) -> str:
    return text_attribute(variable, "positive").lower()


def says(pattern: str, text: str) -> bool:
    """Tell whether a regular expression matches the whole text, in any letter case."""
    return re.fullmatch(pattern, text, re.IGNORECASE) is not None


def is_time(variable: Variable) -> bool:
    return (
        " since " in text_attribute(variable, "units")
        or text_attribute(variable, "axis").upper() == "T"
        or text_attribute(variable, "standard_name") == "time"
    )


def is_reference_time(variable: Variable) -> bool:
    standard = text_attribute(variable, "standard_name")
    return standard == "forecast_reference_time" or (
        not standard and says(r"((forecast_)?ref(erence)?|init(ial)?|analysis)_?time\d*", variable.name)
    )


def is_time_name(name: str) -> bool:
    return says(r"t|(\w+_)?times?(_counter|\d*)|dates?", name)


def is_member_name(name: str) -> bool:
    return says(r"members?|mem|ens|ensemble(_members?)?|ens_member|reali[sz]ations?|number|member_id", name)


def in_radians(variable: Variable) -> bool:
    return says(r"rad(ians?)?", text_attribute(variable, "units"))


def to_degrees(variable: Variable) -> float | None:
    """Return what turns a longitude or a latitude into degrees east or north, if its units allow."""
    unit, words = text_attribute(variable, "units"), text_attribute(variable, "long_name")
    if any(says(pattern, unit) for pattern in _DEGREES.values()):
        return 1.0
    reversed_ = (
        says(_BACKWARDS, unit)
        or positive(variable) in ("west", "south")
        or says(r"west(ward)? longitude|longitude\W+(deg\w* )?w(est)?\W*|.*positive west.*", words)
    )
    size = 1.0 if says(r"(deg|decimal.deg|\u00b0).*|1", unit) else units.factor(unit, "degree")
    return size and size * (-1 if reversed_ else 1)


def is_position_name(name: str) -> bool:
    return any(says(pattern, name) for pattern in _NAMES.values())


def horizontal_role(variable: Variable) -> str:
    """Return lon, lat, x, y or nothing."""
    unit, standard = text_attribute(variable, "units"), text_attribute(variable, "standard_name")
    if not standard.startswith(("grid_", "projection_")):
        for role in ("lon", "lat"):
            if standard == _STANDARD[role] or says(_DEGREES[role], unit):
                return role
        if says(_BACKWARDS, unit):
            return "lon" if "w" in unit.lower() else "lat"
        for role in ("lon", "lat"):
            if says(_NAMES[role], variable.name) and (
                says(r"(deg\w*([ _][ew]\w*|[ _][ns]\w*)?)?", unit) or in_radians(variable)
            ):
                return role
    for role, rotated in (("x", "grid_longitude"), ("y", "grid_latitude")):
        if text_attribute(variable, "axis").lower() == role:
            return role
        if standard in (f"projection_{role}_coordinate", rotated):
            return role
    if says(r"[xy]([a-z]|p1|_\w+)?", variable.name) and not text_attribute(variable, "axis"):
        return str(variable.name[0].lower())
    return ""


def evidence(role: str, attributes: Mapping[str, str]) -> str:
    """Return the attribute that shows a coordinate's role, or else that only its name does."""
    telling = {
        "units": _DEGREES.get(role, r"[hk]?pa|mb(ar)?|millibars?|dbar" if role == "level" else "$^"),
        "standard_name": r"(grid_)?(longitude|latitude)|\w+_coordinate\w*|depth|height|altitude|air_pressure",
        "axis": "[xyz]",
        "positive": "up|down",
    }
    shown = (f"{k} {attributes[k]}" for k, x in telling.items() if k in attributes and says(x, attributes[k]))
    return next(shown, "its name")


def is_vertical_name(name: str) -> bool:
    return says(f"{_VERTICAL}|{_TERRAIN}", name)


def is_vertical(variable: Variable) -> bool:
    """Tell whether a variable that is known to be a coordinate is a vertical one."""
    axis = text_attribute(variable, "axis").upper()
    if axis in ("X", "Y", "T"):
        return False
    return (
        axis == "Z"
        or says("up|down", text_attribute(variable, "positive"))
        or units.measures(text_attribute(variable, "units"), "Pa")
        or text_attribute(variable, "standard_name") in ("depth", "height", "altitude", "air_pressure")
        or follows_terrain(variable)
        or is_vertical_name(variable.name)
    )


def follows_terrain(variable: Variable) -> bool:
    """Tell a vertical coordinate whose levels lie at another height or pressure in every column."""
    return (
        "formula_terms" in variable.ncattrs()
        or says(_PARAMETRIC, text_attribute(variable, "standard_name"))
        or says(_TERRAIN, variable.name)
        or says(r"sigma_level|.*\b(hybrid|sigma)\b.*", text_attribute(variable, "units"))
        or says(r".*\b(hybrid|sigma|generalized.height)\b.*", text_attribute(variable, "long_name"))
    )


def vertical_kind(variable: Variable) -> str:
    """Return pressure, depth, altitude, height or nothing."""
    unit = text_attribute(variable, "units")
    words = f"{variable.name} {text_attribute(variable, 'standard_name')}".lower()
    if units.measures(unit, "Pa") or (not units.is_declared(unit) and re.search("pres|plev|isobar", words)):
        return "pressure"
    if units.is_declared(unit) and not units.measures(unit, "m"):
        return ""
    if "depth" in words or (positive(variable) == "down" and units.is_declared(unit)):
        return "depth"
    if says(
        r"alt|\w*altitude|height_above_mean_sea_level",
        text_attribute(variable, "standard_name") or variable.name,
    ):
        return "altitude"
    return "height" if re.search("height|altitude", words) or (positive(variable) == "up" and unit) else ""


def height_datum(variable: Variable) -> str:
    """Return what a height is known to count from: ground, sea level or nothing."""
    standard = text_attribute(variable, "standard_name")
    described = f"{variable.name} {text_attribute(variable, 'long_name')}"
    if standard == "height" or says(".*above.?(the )?ground.*", described):
        return "ground"
    return "sea level" if vertical_kind(variable) == "altitude" else ""


def is_mask(variable: Variable) -> bool:
    return says(
        r"[tuvf]?mask(_\w+|[cswtuv])?|wet(_[uvc])?|(land|sea|ocean|land_?sea|ls)_?mask|lsm", variable.name
    ) or (text_attribute(variable, "standard_name") in ("sea_binary_mask", "land_binary_mask"))
