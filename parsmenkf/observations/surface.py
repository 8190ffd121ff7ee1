"""Fields that lie at the surface, and the observations that cannot have been made there."""

import re

import numpy as np

from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state import cf, units
from parsmenkf.state.fields import Field

_SEA = r"sst|sss|[ts]os|sea_surface_(\w+_)?(temperature|salinity)"
_AIR = r"(t|td|q|rh|d|th)_?2m?|[uv]_?10m?|tas|[uv]as|hu[rs]s|tsk|skt|skintemp|surface_temperature"
_TOP_METRES, _SCREEN_METRES = 20.0, 100.0  # of the sea, and of the air
_HIGHEST_STATION = {"m": 5500.0, "hPa": 550.0}
_UPPER_AIR_HPA = (925, 850, 700, 600)  # levels that sondes report, and a barometer meets by chance


def surface_of(field: Field) -> str:
    """Return sea or air for a field whose one level is at that surface, and else nothing."""
    vertical = field.vertical
    if vertical and vertical.kind and vertical.levels is not None:
        metres = abs(vertical.levels[0]) * (units.factor(vertical.units, "m") or np.inf)
        return ("sea" if vertical.kind == "depth" or vertical.levels[0] < 0 else "air") * bool(
            metres <= _SCREEN_METRES
        )
    names = (field.name, field.attributes.get("standard_name", ""))
    if any(cf.says(_SEA, name) for name in names):
        return "sea"
    screen = re.search(
        r"\b(2|10)[ -]?(m|met(er|re)s?)\b(?! (depth|below))", field.attributes.get("long_name", "")
    )
    return "air" * bool(screen or any(cf.says(_AIR, name) for name in names))


def is_off_surface(levels: Array, kind: str, unit: str, surface: str) -> Mask:
    """Tell which levels cannot be at the surface. A report may carry its station's altitude or pressure."""
    if units.is_declared(unit) and units.same_units(unit, "dbar"):
        return levels > _TOP_METRES
    if kind == "pressure" or units.measures(unit, "Pa"):
        hpa = levels * (units.factor(unit, "hPa") or 1)
        hpa = np.where(hpa > 2000, hpa / 100, hpa)
        return (hpa < _HIGHEST_STATION["hPa"]) | np.isin(hpa.round(3), _UPPER_AIR_HPA)
    metres = np.abs(levels) * (units.factor(unit, "m") or 1)
    if kind == "depth" or (kind in ("height", "altitude") and surface == "sea"):
        return metres > _TOP_METRES
    return (metres > _HIGHEST_STATION["m"]) & (kind in ("height", "altitude"))
