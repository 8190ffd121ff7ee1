"""Numbers as people write them. Python's float does the rounding, so it is correct."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from parsmenkf.kernels.arrays import Array

MISSING_WORDS = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "mm", "?", ".", "\\n")
) | frozenset(("-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "#div/0!", "#value!", "#num!"))

_EITHER = r"[-+]?[1-9]\d{0,2}MARK\d{3}"  # 1,234 or 1.234: a fraction or thousands
_OTHER = {".": ",", ",": "."}


def _for_each_mark(pattern: str) -> dict[str, re.Pattern[str]]:
    return {
        mark: re.compile(pattern.replace("MARK", re.escape(mark)).replace("OTHER", re.escape(other)), re.M)
        for mark, other in _OTHER.items()
    }


_AMBIGUOUS = _for_each_mark(rf"^ *{_EITHER} *$")
_IS_DECIMAL = _for_each_mark(rf"^(?! *{_EITHER} *$)[^.,\n#]*(?:OTHER\d{{3}})*MARK\d[^.,\n]*$")
_IS_GROUPING = _for_each_mark(r"^ *[-+]?[1-9]\d{0,2}MARK\d{3}(?:(?:MARK\d{3})+(?:OTHER\d*)?|OTHER\d*) *$")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+(?:[.,]\d*)?")
_DEGREES = re.compile(r"(?P<size>[-+]?[\d.,]+) ?[°º]? ?(?P<side>[nsew]?)")
_SIDES = {"lon": "ew", "lat": "ns"}


class BadCell(ValueError):
    """The cell at `index` cannot be read. The message gives the cause and the fix."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,]*(?:[ed][-+]?\d+)?", cell.strip().lower()))


class NumberReader:
    """Reads one table's numeric columns, block by block, and learns its decimal mark from them."""

    def __init__(self, separator: str | None, decimal: str | None, missing: Iterable[str]) -> None:
        self._separator, self._decimal = separator, decimal
        self._missing = MISSING_WORDS | {word.lower() for word in missing}
        self._plain_missing = {form(word) for word in self._missing for form in (str, str.upper)}
        self._decimals: dict[str, set[str]] = defaultdict(set)  # by column, the marks proven decimal
        self._groupings: dict[str, set[str]] = defaultdict(set)

    def study(self, block: Mapping[str, Sequence[str]]) -> None:
        """Note what a block's columns prove. Call it before reading any of them."""
        for role, cells in block.items():
            text = "\n".join(cells)
            for mark in _OTHER:
                if mark in text and mark not in self._decimals[role] and _IS_DECIMAL[mark].search(text):
                    self._decimals[role].add(mark)
                if "," in text and "." in text and _IS_GROUPING[mark].search(text):
                    self._groupings[role].add(mark)

    def read(self, role: str, cells: Sequence[str]) -> Array:
        """Return a column's numbers, NaN where they are missing. Raises BadCell."""
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        plain = "_" not in text and _OTHER[mark] not in text
        if plain and (self._meaning(role, mark) == "decimal" or not _AMBIGUOUS[mark].search(text)):
            pointed = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            try:
                if not self._plain_missing.isdisjoint(pointed):
                    pointed = ["nan" if cell in self._plain_missing else cell for cell in pointed]
                return np.fromiter(map(float, pointed), np.float64, len(cells))
            except ValueError:
                pass
        numbers: list[float] = []
        try:
            numbers.extend(self._read_cell(role, cell) for cell in cells)
        except ValueError as cause:
            raise BadCell(len(numbers), str(cause)) from None
        return np.array(numbers, np.float64)

    def _meaning(self, role: str, mark: str) -> str | None:
        """Say what the mark of a cell like 1,234 is in this column, if the table shows it."""
        if self._decimal:
            return "decimal" if mark == self._decimal else "grouping"
        if (mark in self._groupings[role]) != (mark in self._decimals[role]):
            return "grouping" if mark in self._groupings[role] else "decimal"
        proven = set().union(*self._decimals.values())
        if proven == {mark} or (mark == "." and not proven):
            return "decimal"
        return "grouping" if mark == self._separator and proven == {"."} else None

    def _read_cell(self, role: str, cell: str) -> float:
        text = re.sub(r"(?<=\S)\s+#.*", "", cell).strip().lower().replace("\N{MINUS SIGN}", "-")
        if text in self._missing:
            return np.nan
        text, sign = text.removeprefix("'"), 1
        if role in _SIDES and (degrees := _DEGREES.fullmatch(text)):
            side = degrees["side"]
            if not side or (side in _SIDES[role] and text[0] not in "+-"):
                text, sign = degrees["size"], -1 if side in ("w", "s") else 1
        text = re.sub(r"[^-+\d.,]", "", text) if _SPACED.fullmatch(text) else self._ungrouped(role, text)
        try:
            return sign * float(re.sub(r"(?<=[\d.])d", "e", text.replace(",", ".").replace("_", "?")))
        except ValueError:
            raise ValueError(
                "It is no number. Correct it or, if it means none, list it under missing in a job file."
            ) from None

    def _ungrouped(self, role: str, text: str) -> str:
        for mark in _OTHER:
            if _IS_GROUPING[mark].fullmatch(text):
                return text.replace(mark, "")
            if _AMBIGUOUS[mark].fullmatch(text):
                meaning = self._meaning(role, mark)
                if meaning is None:
                    raise ValueError(
                        f"Its {mark!r} could be a decimal mark or set off thousands. Save the table with "
                        'decimal points and no grouping, or give decimal = "," or "." in a job file.'
                    )
                return text.replace(mark, "") if meaning == "grouping" else text
        return text
