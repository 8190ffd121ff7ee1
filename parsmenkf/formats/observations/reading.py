"""What the reader of a format is asked, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, ObservationSet

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Request:
    path: Path
    source: Source
    axes: tuple[str, ...]  # the position roles besides lon and lat
    calendar: str
    warn: Warn
    # Mark the bad errors of obs_seq and NetCDF files, and go on: unlike a table, they cannot be read by eye.
    listing: bool = False


@dataclass
class Reading:
    """One file's rows as it holds them, before the job file's constants and filters."""

    table: ObservationSet
    flags: dict[str, Labels | Array] = field(default_factory=dict)  # by the quality filter's column
    declared: dict[str, str] = field(default_factory=dict)  # each numeric role given, and its units
    variance: bool = False  # table.error holds variances
    legible: bool = False  # the file is a text table
    thinned: bool = False  # the reader has thinned already
    serial_ids: bool = False  # the ids only count the records, so two ids may be one observation

    def set_numbers(self, role: str, values: Array, units: str = "") -> None:
        if role in ("error", "error_variance"):
            self.table.error, self.variance = values, role == "error_variance"
        elif role in ("value", "level", "time"):
            setattr(self.table, role, values)
        else:
            self.table.position[role] = values
        self.declared[role] = units
        if units and role in ("value", "level"):
            name = "units" if role == "value" else "level_units"
            setattr(self.table, name, Labels.constant(units, len(values)))
