"""Members whose values lie far outside all the others', judged by each one's least and greatest in a field.

A field's own size sets the scale, and never its spread: members may agree to the last digit but for one.
"""

from collections.abc import Sequence

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.state import units
from parsmenkf.state.fillers import MISSING_CODES

_FACTOR, _LEAST = 100, 1e3  # too far is this many times the others' size, and at least so much
# Rain or a tracer rises from zero by many decades, and a count of droplets reaches 1e9 per kg.
_FACTOR_FROM_ZERO, _LEAST_FROM_ZERO = 1e6, 1e10
_FEW = 30  # values, which do not show whether a field has a heavy tail
_KELVIN = 273.15
_FAR_FROM_ZERO = 150  # as temperatures in K and pressures are, which do not vanish in one member as snow may


def extremes(values: Array) -> Array:
    """Return (..., 2): the greatest of the values and of their negatives along the last axis, without NaN."""
    ends = np.fmax.reduce(values, -1, initial=-np.inf), -np.fmin.reduce(values, -1, initial=np.inf)
    return np.stack(ends, axis=-1)


@np.errstate(over="ignore", invalid="ignore")
def wild_members(
    ends: Array, names: Sequence[str], sizes: Sequence[int], field_units: Sequence[str] = ()
) -> dict[int, str]:
    """Say what is wrong with each wild member. `ends` is (fields, members, 2), and -inf where unknown.

    They are those beyond a gap in the members' extremes, and at most half of all.
    """
    found: dict[int, str] = {}
    for name, size, unit, field in zip(names, sizes, field_units or [""] * len(names), ends, strict=True):
        known = np.flatnonzero(np.isfinite(field).all(axis=1))
        for place, fault in _on_another_scale(field[known, ::-1] * [-1, 1], unit).items():
            found.setdefault(int(known[place]), f"{name} {fault}")
        for side, sign in enumerate((1, -1)):
            order = known[np.argsort(field[known, side], kind="stable")]
            tops, bottoms = field[order, side], -np.maximum.accumulate(field[order, 1 - side])
            top, high, low, below = tops[1:], tops[:-1], bottoms[:-1], np.arange(1, len(order))
            scale = np.maximum(np.abs(high), np.abs(low))
            from_zero = (np.abs(low) <= high / 100) | (scale < 1e-6) | ((low > 0) & (size * below < _FEW))
            limit = np.where(
                from_zero,
                np.maximum(_FACTOR_FROM_ZERO * scale, _LEAST_FROM_ZERO),
                np.maximum(_FACTOR * scale, _LEAST),
            )
            coded = np.isin(sign * top, MISSING_CODES) & (top - high > np.maximum(high - low, top / 10))
            for gap in np.flatnonzero(((top - high > limit) | coded) & (2 * below >= len(order)))[:1]:
                least, most = sorted((sign * low[gap] + 0.0, sign * high[gap] + 0.0))
                for member in order[gap + 1 :].tolist():
                    overflows = field[member, side] ** 2 == np.inf
                    found.setdefault(
                        member,
                        f"{name} has values so large that its spread overflows: "
                        * bool(overflows)
                        + f"{name} reaches {sign * field[member, side]:.6g}, where the other members' lies "
                        f"between {least:.4g} and {most:.4g}",
                    )
    return dict(sorted(found.items()))


def _on_another_scale(ranges: Array, unit: str) -> dict[int, str]:
    """Find whole members in K among degC, or in hPa or blank among Pa. `ranges` is (members, 2), rising."""
    if len(ranges) < 3:
        return {}
    low, high = usual = np.median(ranges, axis=0)
    apart = np.zeros(len(ranges), bool)
    if low < high and units.conversion(unit, "K"):
        shift = _KELVIN if high < _KELVIN / 2 else -_KELVIN
        apart |= (np.abs(ranges - usual - shift) < _KELVIN / 10).all(axis=1)
        apart &= (np.abs(ranges - usual) < _KELVIN / 10).all(axis=1).sum() + apart.sum() == len(ranges)
    if max(_FAR_FROM_ZERO, high / 2) <= low < high:
        apart |= (np.abs(ranges).max(axis=1) < low / 50) | (ranges[:, 0] > 50 * high)
    return {
        int(k): f"lies between {ranges[k, 0] + 0.0:.4g} and {ranges[k, 1]:.4g} throughout, where the other "
        f"members' lies between {low:.4g} and {high:.4g}, so check its units"
        for k in np.flatnonzero(apart)
    }
