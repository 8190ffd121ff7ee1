"""Numbers that stand for no value, though no attribute says so. They count only if every member has them."""

import re

import numpy as np

from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state import units
from parsmenkf.state.fields import Field

_FILLS = [
    *(-999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -888888, 9999, 99999),
    *(sign * 10.0**power for sign in (1, -1) for power in (20, 30, 34, 35, 36, 37)),
]
MISSING_CODES = [*_FILLS, *np.array(_FILLS, np.float32).tolist()]
_LEAST_CODE = min(map(abs, _FILLS))
_SALINITY = r"salinity|^(salt|sal|s[onb]|sss|sos|vosaline) "
_TEMPERATURE = r"temp|^(t[nb]|thetao) "
_MAY_BE_ZERO = r"flux|tend|incr|anom|pert|grad|ice|snow|bias|diff"


def is_filler(field: Field, values: Array) -> Mask:
    """Ocean models store land as 0, which is no salinity or temperature that all members would agree on."""
    found = np.abs(values) >= _LEAST_CODE
    found[found] = np.isin(values[found], MISSING_CODES)
    return found | (values == 0) if _never_zero(field) else found


def stands_out(field: Field, values: Array) -> Mask:
    """As `is_filler`, but not for a code among numbers like it, as 99999 is among pressures."""
    found = is_filler(field, values)
    for code in np.unique(values[found & (values != 0)]):
        if (np.abs(values[~found] / code - 1) < 0.1).any():
            found &= values != code
    return found


def _never_zero(field: Field) -> bool:
    standard = field.attributes.get("standard_name", "")
    words = f"{field.name} {standard} {field.attributes.get('long_name', '')}".lower()
    deep = field.vertical and "depth" in (field.vertical.kind, *field.vertical.formulas)
    marine = standard.startswith("sea_") or (deep and field.horizontal and field.horizontal.sphere)
    salty = units.is_practical(field.units) or re.search(_SALINITY, words)
    return bool(salty or (marine and re.search(_TEMPERATURE, words))) and not re.search(_MAY_BE_ZERO, words)
