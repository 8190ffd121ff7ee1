"""What the reader of a format is asked, how its ranks keep in step, and what it hands back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, Mask, ObservationSet, select_column
from parsmenkf.parallel.team import Team

T = TypeVar("T")

_UNITS = {"value": "units", "level": "level_units", "error": "error_units", "error_variance": "error_units"}


class FileTeam:
    """The ranks that read one file, each a consecutive part of it. They meet only in `share`.

    A rank may raise or warn on its own at any time, and the others learn of it at the next meeting. The
    lowest rank speaks for all, since it holds the earliest rows. So two checks of the rows need a meeting
    between them, or else the number of ranks would decide which fault is named.
    """

    def __init__(self, team: Team) -> None:
        self.team, self.rank, self.size = team, team.rank, team.size
        self.warnings: list[str] = []  # the same on every rank
        self._pending: dict[str, str] = {}
        self._failed = False

    def warn(self, warning: str, topic: str = "") -> None:
        """Of the warnings on one topic, only the first is given."""
        self._pending.setdefault(topic or warning, warning)

    def share(self, item: T, fault: Exception | None = None) -> list[T]:
        """Return every rank's small object, or raise the first rank's fault."""
        if self.size == 1 and not self._pending:
            return [item]
        items, faults, pending = zip(*self.team.allgather((item, fault, self._pending)), strict=True)
        self._pending = {}
        if first := next(filter(None, faults), None):
            self._failed = True
            raise first
        merged = {topic: warning for own in reversed(pending) for topic, warning in own.items()}
        self.warnings += [merged[topic] for topic in sorted(merged) if merged[topic] not in self.warnings]
        return list(items)

    def meet(self) -> None:
        self.share(None)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Enclose all the work on a file."""
        try:
            yield
        except Exception as fault:
            if self._failed or self.size == 1:
                raise
            explained = isinstance(fault, InputError | RunError)
            self.share(None, fault if explained else RunError(f"Rank {self.rank} failed with {fault!r}."))
        self.meet()


@dataclass(frozen=True)
class Request:
    path: Path
    source: Source
    axes: tuple[str, ...]  # the position roles besides lon and lat
    calendar: str
    ranks: FileTeam
    # Mark the bad errors of obs_seq and NetCDF files, and go on: unlike a table, they cannot be read by eye.
    listing: bool = False


@dataclass
class Reading:
    """This rank's part of a file's rows as it holds them, before the job file's constants and filters."""

    table: ObservationSet
    flags: dict[str, Labels | Array] = field(default_factory=dict)  # by the quality filter's column
    declared: dict[str, str] = field(default_factory=dict)  # each numeric role given, and its units
    variance: bool = False  # table.error holds variances
    legible: bool = False  # the file is a text table
    thinned: bool = False  # the reader has thinned already
    serial_ids: bool = False  # the ids only count the records, so two ids may be one observation
    source: Source | None = None  # a product's keys, under those of the job file
    time_step: float = 0.0  # seconds between the times that the file's type can hold

    def keep(self, rows: Mask) -> None:
        self.table = self.table.select(rows)
        self.flags = {name: select_column(flags, rows) for name, flags in self.flags.items()}

    def set_numbers(self, role: str, values: Array, units: str = "") -> None:
        if role in ("error", "error_variance"):
            self.table.error, self.variance = values, role == "error_variance"
        elif role in ("value", "level", "time"):
            setattr(self.table, role, values)
        else:
            self.table.position[role] = values
        self.declared[role] = units
        if units and role in _UNITS:
            setattr(self.table, _UNITS[role], Labels.constant(units, len(values)))
