"""The observations that were read, as columns whose rows are dealt over the ranks."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team

Mask = NDArray[np.bool_]
Rows = NDArray[Any] | slice
Columns = dict[str, Any]  # each an array or Labels, all of one length

USED = "used"
MISSING_VALUE = "missing value"
MISSING_POSITION = "missing position"
MISSING_TIME = "missing time"
NOT_SELECTED = "not selected"
QUALITY = "quality"
BAD_ERROR = "bad error"
NO_ERROR = "no error"  # an analysis refuses such a row if it could use it
DUPLICATE = "duplicate"
NO_SUCH_DATE = "date not in calendar"
OUTSIDE_WINDOW = "outside window"
OUTSIDE_GRID = "outside grid"
ON_LAND = "on land"
FAR_FROM_GROUND = "far from ground"
NO_PREDICTION = "no prediction"
OUTLIER = "outlier"
WITHHELD = "withheld"
READERS_REASONS = (MISSING_VALUE, MISSING_POSITION, NOT_SELECTED, QUALITY, BAD_ERROR, DUPLICATE, NO_SUCH_DATE)
_PRECEDENCE = (
    *(NOT_SELECTED, MISSING_VALUE, MISSING_POSITION, NO_SUCH_DATE, QUALITY, BAD_ERROR, NO_ERROR),
    *(MISSING_TIME, OUTSIDE_WINDOW, DUPLICATE, NO_PREDICTION, OUTSIDE_GRID, ON_LAND, FAR_FROM_GROUND),
    *(OUTLIER, WITHHELD),
)

LEVEL_KINDS = ("pressure", "height", "altitude", "depth", "surface", "model level", "scale height")
SEA_LEVEL = "sea level"


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text: row i holds `names[codes[i]]`. Names are distinct, and some may be unused."""

    codes: NDArray[np.int32]
    names: tuple[str, ...]

    @classmethod
    def constant(cls, name: str, size: int) -> "Labels":
        return cls(np.broadcast_to(np.int32(0), size), (name,))  # it takes no memory

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Labels":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(text, len(seen)) for text in texts], np.int32)
        return cls(codes, tuple(seen))

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        merged = cls.of(name for part in parts for name in part.names)
        if len(merged.names) == 1:
            return cls.constant(merged.names[0], sum(map(len, parts)))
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
        codes = self.codes[rows]
        return (
            Labels.constant(self.names[0], len(codes)) if len(self.names) == 1 else Labels(codes, self.names)
        )

    def compact(self) -> "Labels":
        """Return the same column without its unused names."""
        if len(self.names) <= len(self) and np.bincount(self.codes, minlength=len(self.names)).all():
            return self
        present, codes = np.unique(self.codes, return_inverse=True)
        return Labels(codes.astype(np.int32), tuple(self.names[code] for code in present.tolist()))

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        return Labels.of(map(rename, self.names)).select(self.codes)

    def with_name(self, rows: Rows, name: str) -> "Labels":
        """Return the column with another text in some rows."""
        names, codes = tuple(dict.fromkeys((*self.names, name))), self.codes.copy()
        codes[rows] = names.index(name)
        return Labels(codes, names)

    def where(self, test: Callable[[str], bool]) -> Mask:
        return np.array([test(name) for name in self.names], bool)[self.codes]

    def equals(self, name: str) -> Mask:
        return self.codes == (self.names.index(name) if name in self.names else -1)

    def counts(self) -> dict[str, int]:
        totals = np.bincount(self.codes, minlength=len(self.names)).tolist()
        return {name: total for name, total in zip(self.names, totals, strict=True) if total}

    def tolist(self) -> list[str]:
        return list(map(self.names.__getitem__, self.codes.tolist()))


def select_column(column: Any, rows: Rows) -> Any:
    return column.select(rows).compact() if isinstance(column, Labels) else column[rows]


def join_column(parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return Labels.join(parts) if isinstance(parts[0], Labels) else np.concatenate(parts)


@dataclass(eq=False)
class ObservationSet:
    """This rank's consecutive block of the observations, which run in file order over the ranks of `team`.

    Absent numbers are NaN, and absent text is "". A used row has a variable, a finite value and a positive
    error. A rejected row may lack any of them. Every rank has the same keys in `position`, but the names of
    a column of text are each rank's own. Only `counts` and `blocks` are collective.
    """

    variable: Labels
    position: dict[str, Array]  # lon and lat in degrees, or the grid's own axes; NaN where a file has neither
    position_units: Labels  # of the axes other than lon and lat, where they may differ from the grid's
    level: Array
    level_kind: Labels  # one of LEVEL_KINDS, or "" for the grid's own vertical coordinate
    level_units: Labels
    datum: Labels  # SEA_LEVEL where a format counts its heights from there
    time: Array  # seconds since 1970-01-01T00:00:00 in `calendar`
    value: Array
    error: Array  # a standard deviation
    units: Labels
    error_units: Labels  # where the error declares units and the value does not
    salinity: NDArray[np.float32]  # what a product measured beside a temperature in situ, or 0
    offered: Mask  # a product gave it unasked, so the ensemble need not have its variable
    id: Labels
    status: Labels  # USED, or why not
    origin: Labels  # with `number`, the row's place: "obs.csv, line" and 214
    number: NDArray[np.int64]
    source: NDArray[np.int32]  # the index of the row's Source
    type: Labels  # what summaries call it; no reader fills it
    calendar: str = "standard"
    team: Team = field(default_factory=Team)

    @classmethod
    def blank(cls, size: int, calendar: str = "standard", team: Team | None = None) -> "ObservationSet":
        """Return `size` rows that hold nothing yet."""
        columns: Columns = dict.fromkeys(_COLUMNS, Labels.constant("", size))
        columns |= {name: np.full(size, np.nan) for name in ("level", "time", "value", "error")}
        columns |= {"number": np.arange(1, size + 1), "source": np.zeros(size, np.int32)}
        columns |= {"salinity": np.zeros(size, np.float32), "offered": np.zeros(size, bool)}
        return cls.of(columns | {"status": Labels.constant(USED, size)}, calendar, team or Team())

    @classmethod
    def of(cls, columns: Columns, calendar: str, team: Team) -> "ObservationSet":
        position = {name.removeprefix(_AXIS): at for name, at in columns.items() if name.startswith(_AXIS)}
        return cls(
            **{name: columns[name] for name in _COLUMNS}, position=position, calendar=calendar, team=team
        )

    def columns(self, axes: Iterable[str] | None = None) -> Columns:
        """Return what `of` takes. `axes` are the positions wanted, which are NaN if the table lacks them."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        for axis in self.position if axes is None else axes:
            columns[_AXIS + axis] = (
                self.position[axis] if axis in self.position else np.full(len(self), np.nan)
            )
        return columns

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
            self.status = self.status.with_name(chosen, reason)

    def counts(self) -> dict[str, Any]:
        """Return `read`, `used`, and `rejected` as reason to count, over all ranks. Collective."""
        totals = sum(map(Counter, self.team.allgather(self.status.counts())), Counter[str]())
        reasons = dict.fromkeys((*_PRECEDENCE, *sorted(totals)))
        rejected = {reason: totals[reason] for reason in reasons if totals[reason] and reason != USED}
        return {"read": totals.total(), "used": totals[USED], "rejected": rejected}

    def blocks(self) -> Blocks:
        """Return which rows each rank holds. Collective."""
        return self.team.blocks(len(self))

    def place(self, row: int | np.integer[Any]) -> str:
        """Name a row for a message, as 'obs.csv, line 214'."""
        return f"{self.origin[row]} {self.number[row]}"

    def select(self, rows: Rows) -> "ObservationSet":
        """Return some rows as a new table. Rejecting there leaves this one alone."""
        columns = {name: select_column(column, rows) for name, column in self.columns().items()}
        return self.of(columns, self.calendar, self.team)


_COLUMNS = [item.name for item in fields(ObservationSet) if item.name not in ("position", "calendar", "team")]
_AXIS = "position "
