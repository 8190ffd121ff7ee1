"""Which cells of a mask are land, by what the mask says of itself."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state import cf
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.header import Selection, Variable

Test = Callable[[Array], Mask]
_LAND = "land|dry|ground|continents?|earth|solid|inactive|invalid|masked"
_SEA = "seas?|water|oceans?|wet|lakes?|fluid|active|valid|unmasked"
_WORD = rf"(?:no[tn]?[ _-])?(?:{_LAND}|{_SEA})\b"
_BOTH = rf"\b(?:land[ /-]*(?:{_SEA})|(?:{_SEA})[ /-]*land)[ -]mask"  # names the mask, and no code
_LINK = (
    r"(?:\s(?:points?|cells?))?"
    r"(?:\s*(?:[=:]|-+>?|\()\s*|\s+(?:(?:is|are|if|for|on|over|at|in|means)\s+)?(?:the\s+)?(?:open\s+)?)"
)
_CODE = r"(?<![\w.])-?\d+(?:\.0?)?(?![\w.]|\s*%)"


def sea_of(mask: Variable) -> tuple[Variable, str] | None:
    """Return the mask as 1 at sea and 0 on land, with the evidence, or None if its sense is in doubt."""
    if (found := _by_flags(mask) or _by_words(mask) or _by_standard_name(mask)) is None:
        coded = "flag_meanings" in mask.attributes and mask.read({}).min(initial=0) >= 0
        unsaid = cf.says(r"land.*|ls.*", mask.name) or _has_codes_but_no_zero(mask)
        return None if unsaid or (coded and len(_numbers(mask, "flag_values")) > 2) else (mask, "its name")
    is_land, evidence = found
    gaps_are_sea = bool(is_land(mask.sample).all())  # some masks give a value to land alone

    def read(box: Selection) -> Array:
        codes = mask.read(box)
        return np.where(np.isnan(codes), float(gaps_are_sea), ~is_land(np.nan_to_num(codes)))

    return replace(mask, read=read), evidence


def _means_land(words: str) -> bool | None:
    parts = re.split(r"[\W_]+", words.lower())
    land, sea = (any(re.fullmatch(pattern, part) for part in parts) for pattern in (_LAND, _SEA))
    return None if land == sea else land != bool({"no", "not", "non"}.intersection(parts))


def _numbers(mask: Variable, attribute: str) -> list[float]:
    return [float(text) for text in re.findall(r"-?\d+(?:\.\d*)?", text_attribute(mask, attribute))]


def _of_codes(meanings: dict[float, str]) -> Test | None:
    """Codes that mean neither, such as ice, are sea if some code means land."""
    land, sea = ([code for code, words in meanings.items() if _means_land(words) is x] for x in (True, False))
    return (lambda codes: np.isin(codes, land or sea) == bool(land)) if land or sea else None


def _by_flags(mask: Variable) -> tuple[Test, str] | None:
    words = text_attribute(mask, "flag_meanings").split()
    if bits := dict(zip(_numbers(mask, "flag_masks"), words, strict=False)):
        land, sea = (sum(int(b) for b, own in bits.items() if _means_land(own) is x) for x in (True, False))
        if (land or sea) and "flag_values" not in mask.attributes:
            return lambda codes: (codes.astype(np.int64) & (land or sea) > 0) == bool(land), "flag_masks"
    if test := _of_codes(dict(zip(_numbers(mask, "flag_values"), words, strict=False))):
        return test, "flag_meanings"
    options = {float(n[7:]): text_attribute(mask, n) for n in mask.attributes if cf.says(r"option_\d+", n)}
    return (test, "option_0") if (test := _of_codes(options)) else None


def _by_standard_name(mask: Variable) -> tuple[Test, str] | None:
    standard = text_attribute(mask, "standard_name")
    whole = 100 if text_attribute(mask, "units") in ("%", "percent") else 1
    tests: dict[str, Test] = {
        "sea_binary_mask": lambda codes: codes == 0,
        "sea_area_fraction": lambda codes: codes == 0,
        "land_binary_mask": lambda codes: codes != 0,
        "land_area_fraction": lambda codes: codes >= whole * (1 - 1e-6),
    }
    return (tests[standard], f"standard_name {standard}") if standard in tests else None


def _by_words(mask: Variable) -> tuple[Test, str] | None:
    """Read the likes of '1 for land, 0 for water' and 'land = 0'. Whichever comes first sets the order."""
    orders = (
        rf"(?P<code>{_CODE})(?:{_LINK})(?P<word>{_WORD})",
        rf"\b(?P<word>{_WORD})(?:{_LINK})(?P<code>{_CODE})",
    )
    for name in ("long_name", "description", "comment", "units"):
        text = _plainly(text_attribute(mask, name).lower())
        readings = [list(re.finditer(order, text)) for order in orders]
        pairs = max(readings, key=lambda found: (len(found), -found[0].start() if found else 0))
        meanings = {float(pair["code"]): pair["word"] for pair in pairs}
        if meanings.keys() == {1.0} and _means_land(meanings[1]) is False:
            return lambda codes: codes == 0, name  # a fraction of water is water
        if test := _of_codes(meanings):
            return test, name
    return None


def _plainly(text: str) -> str:
    """Rewrite '0/1 for land/sea' and 'true over land', and drop numbers that are no codes."""
    text = re.sub(rf"{_BOTH}|\b(level|layer|version|grid|domain) \d+", ";", text)
    text = re.sub(r"(\d) ?/ ?(\d)\W+(?:\w+ )?(\w+) ?/ ?(\w+)", r"\1=\3, \2=\4", text)
    return re.sub(r"\bfalse\b", "0", re.sub(r"\btrue\b", "1", text))


def _has_codes_but_no_zero(mask: Variable) -> bool:
    """Such as 1 for land and 2 for water, which would mask nothing."""
    codes = np.unique(mask.sample)
    return len(codes) > 1 and bool(codes.all()) and bool((codes % 1 == 0).all())
