"""Numbers as people write them. Python's float does the rounding, so it is correct."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from parsmenkf.formats.observations.reading import FileTeam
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
    """Reads one table's numeric columns, block by block, and learns its decimal mark from all of them.

    Until it is `settled`, it takes the mark in a cell like 1,234 for a decimal one and notes what the other
    cells prove. `revise` then says whether the table must be read again.
    """

    def __init__(
        self,
        separator: str | None,
        decimal: str | None,
        missing: Iterable[float | str],
        settled: bool = False,
    ) -> None:
        self._separator, self._decimal, self._settled = separator, decimal, settled or bool(decimal)
        words = {word.lower() for word in missing if isinstance(word, str)}
        self._missing = MISSING_WORDS | words
        self._plain_missing = {form(word) for word in self._missing for form in (str, str.upper)}
        self._odd_missing = any(is_number(word) or "inf" in word for word in words)
        # Whether plain numbers may be read elsewhere and come as arrays, which prove nothing.
        self.takes_arrays = decimal != "," and not self._odd_missing
        self._facts: set[tuple[str, str, str]] = set()  # seen, decimal, grouping or array; column; mark

    def read(self, role: str, cells: Sequence[str] | Array) -> Array:
        """Return a column's numbers, NaN where they are missing. Raises BadCell."""
        if isinstance(cells, np.ndarray):
            self._facts.add(("array", role, "."))
            return cells
        text = "\n".join(cells)
        marks = [mark for mark in _OTHER if mark in text]
        for mark in () if self._settled else marks:
            self._facts.add(("seen", role, mark))
            if ("decimal", role, mark) not in self._facts and _IS_DECIMAL[mark].search(text):
                self._facts.add(("decimal", role, mark))
        mark = "," if "," in marks else "."
        plain = "_" not in text and len(marks) < 2
        if plain and (self._meaning(role, mark) == "decimal" or not _AMBIGUOUS[mark].search(text)):
            given = [cell.strip().lower() for cell in cells] if self._odd_missing else cells
            if not self._plain_missing.isdisjoint(given):
                given = ["nan" if cell in self._plain_missing else cell for cell in given]
            with suppress(ValueError):
                pointed = [cell.replace(",", ".") for cell in given] if mark == "," else given
                return np.fromiter(map(float, pointed), np.float64, len(cells))
        for mark in () if self._settled else marks:
            if _IS_GROUPING[mark].search(text):
                self._facts.add(("grouping", role, mark))
        numbers: list[float] = []
        try:
            numbers.extend(self._read_cell(role, cell) for cell in cells)
        except ValueError as cause:
            raise BadCell(len(numbers), str(cause)) from None
        return np.array(numbers, np.float64)

    def revise(self, ranks: FileTeam) -> bool:
        """Pool what the ranks have learnt, and say whether they must read the table again."""
        self._facts = self._facts.union(*ranks.share(self._facts))
        if self._settled:
            return False
        arrays = {fact for fact in self._facts if fact[0] == "array"}
        if arrays and any(kind == "grouping" or mark == "," for kind, _, mark in self._facts):
            self._facts, self.takes_arrays = self._facts - arrays, False
            return True
        self._settled, self.takes_arrays = True, False
        return any(self._meaning(role, mark) != "decimal" for _, role, mark in self._facts)

    def _meaning(self, role: str, mark: str) -> str | None:
        """Say what the mark of a cell like 1,234 is in this column, if the table shows it."""
        if self._decimal or not self._settled:
            return "decimal" if mark == (self._decimal or mark) else "grouping"
        shown = [kind for kind in ("decimal", "grouping") if (kind, role, mark) in self._facts]
        if len(shown) == 1:
            return shown[0]
        proven = {own for kind, _, own in self._facts if kind == "decimal"}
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
