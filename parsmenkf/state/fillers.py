"""Numbers that stand for no value, though no attribute says so. They count only if every member has them."""

import re

import numpy as np

from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state import units
from parsmenkf.state.fields import Field

_FILLS = [
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -888888),
    *(999.9, 999.99, 9999, 99999, 32767, -32767, -32768, -9.99e8, -1e10, 1e15, 9.999e20, -9e33, -9.99e33),
    *(sign * size for sign in (1, -1) for size in (1e20, 1e30, 1e34, 1e35, 1e36, 1e37, 1e38, 3.4028235e38)),
]
MISSING_CODES = [*_FILLS, *np.array(_FILLS, np.float32).tolist()]
_BELOW, _ABOVE = max(code for code in _FILLS if code < 0), min(code for code in _FILLS if code > 0)
_SALINITY = r"salinity|^(salt|sal|s[onb]|sss|sos|vosaline) "
_TEMPERATURE = r"temp|^(t[nb]|thetao) "
_MAY_BE_ZERO = r"flux|tend|incr|anom|pert|grad|ice|snow|bias|diff"


def is_filler(field: Field, values: Array) -> Mask:
    """Tell which values are missing codes, or the 0 that an ocean's salinity or temperature has on land."""
    found = (values <= _BELOW) | (values >= _ABOVE)
    found[found] = np.isin(values[found], MISSING_CODES)
    return found | (values == 0) if _never_zero(field) and not _land_is_known(field) else found


def stands_out(field: Field, values: Array) -> Mask:
    """As `is_filler`, but not for a code among numbers like it, as 99999 is among pressures."""
    found = is_filler(field, values)
    for code in np.unique(values[found & (values != 0)]):
        if (np.abs(values[~found] / code - 1) < 0.1).any():
            found &= values != code
    return found


def _land_is_known(field: Field) -> bool:
    """Tell whether the mask covers all land. A flat one does not show where level layers meet the floor."""
    if not (field.mask and field.layers > 1 and field.vertical and field.vertical.dim):
        return field.mask is not None
    dim = field.level_dim.name
    return dim in field.mask.values.lengths or bool(field.vertical.varying and not field.vertical.kind)


def _never_zero(field: Field) -> bool:
    standard = field.attributes.get("standard_name", "")
    words = f"{field.name} {standard} {field.attributes.get('long_name', '')}".lower()
    deep = field.vertical and "depth" in (field.vertical.kind, *field.vertical.formulas)
    marine = standard.startswith("sea_") or (deep and field.horizontal and field.horizontal.sphere)
    salty = units.is_practical(field.units) or re.search(_SALINITY, words)
    return bool(salty or (marine and re.search(_TEMPERATURE, words))) and not re.search(_MAY_BE_ZERO, words)
