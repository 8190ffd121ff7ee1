"""Longitudes and latitudes in degrees east and north, whatever the file has them in."""

from collections.abc import Sequence

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state import cf, units
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.fillers import MISSING_CODES
from parsmenkf.state.header import Variable


def in_degrees(lon: Array, lat: Array, pair: Sequence[Variable], separate: bool) -> tuple[Array, Array]:
    """Return longitudes and latitudes in degrees east and north, with NaN for missing codes.

    `pair` are their variables, and `separate` says that each is an axis of its own.
    """
    factors = [cf.to_degrees(variable) for variable in pair]
    remedy = (
        f'Say which under [ensemble] in a job file, as attributes."{pair[0].name}|{pair[1].name}" = '
        '{ units = "radians" } or { units = "degrees" }.'
    )
    if not (factors[0] and factors[1]):
        unit = text_attribute(wrong := pair[bool(factors[0])], "units")
        raise InputError(f"{wrong.place} is in {unit!r}, which is neither degrees nor radians. {remedy}")
    if not separate:
        lon, lat = (np.where(_is_code(lon) | _is_code(lat), np.nan, own) for own in (lon, lat))
    said = {text_attribute(variable, "units") for variable in pair} - {"1"}
    if not any(map(units.is_declared, said)) and _like_radians(lon, lat, separate):
        raise InputError(
            f"{pair[0].place} has no units, and its values suit radians as well as degrees. {remedy}"
        )
    return (lon, lat) if factors == [1, 1] else (lon * factors[0], lat * factors[1])


def _is_code(angles: Array) -> Mask:
    """Tell which are missing codes such as -999, where a model skips land. But -99 is a longitude."""
    found = np.abs(angles) > 720
    found[found] = np.isin(angles[found], MISSING_CODES)
    return found


def _like_radians(lon: Array, lat: Array, separate: bool) -> bool:
    """Round numbers are degrees. Axes are in doubt only if they would be round, or global, as radians."""
    if np.nanmax(np.abs(lon), initial=0) > 2 * np.pi + 1e-5 or np.nanmax(np.abs(lat), initial=0) > 1.571:
        return False

    def is_round(values: Array) -> bool:
        return bool(np.nanmax(np.abs(values * 200 - np.round(values * 200)), initial=0) < 0.02)

    if is_round(lon) and is_round(lat):
        return False
    return not separate or is_round(np.degrees(lon)) or bool(np.ptp(lon) > 5.5 and np.ptp(lat) > 2.5)
