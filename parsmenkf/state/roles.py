"""Gridded variables that a linear update would spoil: categories, and directions that wrap."""

import re

import numpy as np

from parsmenkf.state import cf
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.header import Variable

CATEGORY, DIRECTION = "category", "direction"
_CATEGORY_NAMES = r"\w*(mask|msk)\w*|\w*(type?|flags?|index|cat|category|class)|xland|lu_\w+|km[tu]|mbathy"
_CATEGORY_WORDS = r"\b(mask|flags?|types?|categor(y|ies)|class(es|ification)?|index|region)\b"
_NEAR_THE_SEAM = 1 / 8  # of a turn


def special_role(variable: Variable) -> tuple[str, str] | None:
    """Return the role with its evidence. A name counts only if the first member's values suit it."""
    words = " ".join(text_attribute(variable, name) for name in ("standard_name", "long_name", "description"))
    words = words.replace("_", " ").lower()
    flags = next((name for name in ("flag_values", "flag_masks") if name in variable.attributes), "")
    if flags or cf.says(_CATEGORY_NAMES, variable.name) or re.search(_CATEGORY_WORDS, words):
        values = variable.sample
        # A field that starts from one value, as leaf area may, says nothing by being whole.
        varied = flags or "mask" in f"{variable.name.lower()} {words}" or len(np.unique(values)) > 1
        if varied and (values % 1 == 0).all():
            return CATEGORY, flags or "its name, and whole numbers"
    unit = text_attribute(variable, "units")
    turn = 2 * np.pi if cf.in_radians(variable) else 360.0 * cf.says(r"(deg(rees?)?([ _]?t(rue)?)?|°)?", unit)
    named = re.search(r"\b(direction|azimuth|bearing|heading|phase)\b", words) or cf.says(
        r"(\w+_)?(\w?dir|direction|mwd|wd)(_\w+|\d*)", variable.name
    )
    if turn and named and (unit or variable.sample.max(initial=0) > 180) and _wraps(variable, turn):
        return DIRECTION, "its name, and values near the seam"
    return None


def _wraps(variable: Variable, turn: float) -> bool:
    """Directions that all keep away from where the numbers jump are ordinary numbers."""
    turns = variable.sample / turn
    if not turns.size:
        return False
    from_seam = 0.5 - np.abs(turns) if turns.min() < 0 else np.minimum(turns, 1 - turns)
    return bool(from_seam.min() < _NEAR_THE_SEAM or np.ptp(turns) > 0.5)


def wraps_message(variable: Variable) -> str:
    return (
        f"{variable.place} is a direction that wraps, and the mean of 350 and 10 degrees is not 180. Analyse "
        "and observe the vector's two components in its place."
    )
