"""Gridded variables that a linear update would spoil: categories, and directions that wrap."""

import re

import numpy as np

from parsmenkf.state import cf, units
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.header import Variable

CATEGORY, DIRECTION = "category", "direction"
_CATEGORY_NAMES = (
    r"\w*(mask|msk)\w*|\w*(type?|flags?|(?<!area_)index|cat|category|class)|xland|lu_\w+|km[tu]|mbathy"
    r"|land_?(use|cover)"
)
_CATEGORY_WORDS = (
    r"\b(mask|flags?|types?|categor(y|ies)|class(es|ification)?|(?<!area )index|region|land ?(use|cover))\b"
)
_DIRECTION_NAMES = r"\w*(dir|direction)(_\w+|\d*m?)|(\w+_)?m?wd(_\w+|\d*m?)"
_DEGREES = r"(deg(rees?|s)?|°)([ _]?t|[ _(]+(true|from|clockwise|cw|rel|wrt).*)?"
_AFTER_THE_SUBJECT = r"(,|\s(by|per|of|in|for|on|at|over|along)\s).*"
_NEAR_THE_SEAM = 1 / 8  # of a turn


def special_role(variable: Variable) -> tuple[str, str] | None:
    """Return the role with its evidence. A name counts only if the units and the first member suit it."""
    texts = (text_attribute(variable, name) for name in ("standard_name", "long_name", "description"))
    # Ice area by category is an area, and stress in the x direction a stress.
    words = " ".join(re.sub(_AFTER_THE_SUBJECT, "", text.replace("_", " ").lower()) for text in texts).strip()
    unit = text_attribute(variable, "units")
    flags = next((name for name in ("flag_values", "flag_masks") if name in variable.attributes), "")
    named = cf.says(_CATEGORY_NAMES, variable.name) or re.search(_CATEGORY_WORDS, words)
    if (flags or named) and not units.is_physical(unit):
        values = variable.sample
        # A field that starts from one value, as leaf area may, says nothing by being whole.
        varied = flags or "mask" in f"{variable.name.lower()} {words}" or len(np.unique(values)) > 1
        if varied and (values % 1 == 0).all():
            return CATEGORY, flags or "its name, and whole numbers"
    turn = 2 * np.pi if cf.in_radians(variable) else 360.0 * (not unit or cf.says(_DEGREES, unit))
    angle = re.search(r"\b(direction|azimuth|bearing|heading|phase)\b", words) or (
        bool(unit or not words) and cf.says(_DIRECTION_NAMES, variable.name)
    )
    if turn and angle and (unit or 180 < variable.sample.max(initial=0) <= 360) and _wraps(variable, turn):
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
