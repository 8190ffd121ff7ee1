"""The observations that were read, as columns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array

Mask = NDArray[np.bool_]
Rows = NDArray[Any] | slice

USED = "used"
MISSING_VALUE = "missing value"
MISSING_POSITION = "missing position"
MISSING_TIME = "missing time"
NOT_SELECTED = "not selected"
QUALITY = "quality"
BAD_ERROR = "bad error"
DUPLICATE = "duplicate"
NO_SUCH_DATE = "date not in calendar"
OUTSIDE_WINDOW = "outside window"
OUTSIDE_GRID = "outside grid"
ON_LAND = "on land"
NO_PREDICTION = "no prediction"
OUTLIER = "outlier"
READERS_REASONS = (MISSING_VALUE, MISSING_POSITION, NOT_SELECTED, QUALITY, BAD_ERROR, DUPLICATE, NO_SUCH_DATE)

LEVEL_KINDS = ("pressure", "height", "depth", "surface", "model level", "scale height")


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text: row i holds `names[codes[i]]`. Names are distinct, and some may be unused."""

    codes: NDArray[np.int32]
    names: tuple[str, ...]

    @classmethod
    def constant(cls, name: str, size: int) -> "Labels":
        return cls(np.zeros(size, np.int32), (name,))

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Labels":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(text, len(seen)) for text in texts], np.int32)
        return cls(codes, tuple(seen))

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        merged = cls.of(name for part in parts for name in part.names)
        codes, start = [np.empty(0, np.int32)], 0
        for part in parts:
            codes.append(merged.codes[start:][part.codes])
            start += len(part.names)
        return cls(np.concatenate(codes), merged.names)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int | np.integer[Any]) -> str:
        return self.names[self.codes[row]]

    def select(self, rows: Rows) -> "Labels":
        return Labels(self.codes[rows], self.names)

    def compact(self) -> "Labels":
        """Return the same column without its unused names."""
        present, codes = np.unique(self.codes, return_inverse=True)
        return Labels(codes.astype(np.int32), tuple(self.names[code] for code in present.tolist()))

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        return Labels.of(map(rename, self.names)).select(self.codes)

    def where(self, test: Callable[[str], bool]) -> Mask:
        return np.array([test(name) for name in self.names], bool)[self.codes]

    def equals(self, name: str) -> Mask:
        return self.codes == (self.names.index(name) if name in self.names else -1)

    def counts(self) -> dict[str, int]:
        totals = np.bincount(self.codes, minlength=len(self.names)).tolist()
        return {name: total for name, total in zip(self.names, totals, strict=True) if total}

    def tolist(self) -> list[str]:
        return list(map(self.names.__getitem__, self.codes.tolist()))


@dataclass(eq=False)
class ObservationSet:
    """One row for every observation read, in file order. Absent numbers are NaN, and absent text is "".

    A used row has a variable, a finite value and a positive error. A rejected row may lack any of them.
    """

    variable: Labels
    position: dict[str, Array]  # lon and lat in degrees, or the grid's own axes; NaN where a file has neither
    level: Array
    level_kind: Labels  # one of LEVEL_KINDS, or "" for the grid's own vertical coordinate
    level_units: Labels
    time: Array  # seconds since 1970-01-01T00:00:00 in `calendar`
    value: Array
    error: Array  # a standard deviation
    units: Labels
    id: Labels
    status: Labels  # USED, or why not
    origin: Labels  # with `number`, the row's place: "obs.csv, line" and 214
    number: NDArray[np.int64]
    calendar: str = "standard"

    @classmethod
    def blank(cls, size: int, calendar: str = "standard") -> "ObservationSet":
        """Return `size` rows that hold nothing yet."""
        text = Labels.constant("", size)
        level, time, value, error = (np.full(size, np.nan) for _ in range(4))
        status, number = Labels.constant(USED, size), np.arange(1, size + 1)
        return cls(
            text, {}, level, text, text, time, value, error, text, text, status, text, number, calendar
        )

    @classmethod
    def join(cls, parts: Sequence["ObservationSet"], calendar: str = "standard") -> "ObservationSet":
        if len(parts) <= 1:
            return replace(parts[0]) if parts else cls.blank(0, calendar)
        columns: dict[str, Any] = {}
        for name in _COLUMNS:
            pieces = [getattr(part, name) for part in parts]
            columns[name] = Labels.join(pieces) if isinstance(pieces[0], Labels) else np.concatenate(pieces)
        position = {
            axis: np.concatenate([part.position.get(axis, np.full(len(part), np.nan)) for part in parts])
            for axis in dict.fromkeys(axis for part in parts for axis in part.position)
        }
        return cls(position=position, calendar=calendar, **columns)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def used(self) -> Mask:
        return self.status.equals(USED)

    def reject(self, rows: Rows, reason: str) -> None:
        """Mark rows, given as a mask or as indices. A row keeps the first reason that it was given."""
        chosen = np.zeros(len(self), bool)
        chosen[rows] = True
        chosen &= self.used
        if chosen.any():
            names = tuple(dict.fromkeys((*self.status.names, reason)))
            self.status = Labels(np.where(chosen, np.int32(names.index(reason)), self.status.codes), names)

    def counts(self) -> dict[str, Any]:
        """Return `read`, `used`, and `rejected` as reason to count."""
        rejected = self.status.counts()
        return {"read": len(self), "used": rejected.pop(USED, 0), "rejected": rejected}

    def place(self, row: int | np.integer[Any]) -> str:
        """Name a row for a message, as 'obs.csv, line 214'."""
        return f"{self.origin[row]} {self.number[row]}"

    def select(self, rows: Rows) -> "ObservationSet":
        """Return some rows as a new table. Rejecting there leaves this one alone."""
        columns: dict[str, Any] = {}
        for name in _COLUMNS:
            column = getattr(self, name)
            columns[name] = column.select(rows).compact() if isinstance(column, Labels) else column[rows]
        position = {axis: values[rows] for axis, values in self.position.items()}
        return ObservationSet(position=position, calendar=self.calendar, **columns)


_COLUMNS = [item.name for item in fields(ObservationSet) if item.name not in ("position", "calendar")]
