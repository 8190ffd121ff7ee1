"""history.h5: one row of diagnostics a cycle, and some snapshots.

The file is small and is replaced whole, never changed in place. So a reader needs no lock while the job runs,
and a kill leaves the previous version.
"""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from parsmenkf.errors import InputError
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.summary import jsonable
from parsmenkf.kernels.arrays import Array
from parsmenkf.version import VERSION

FORMAT = 1
NAME = "history.h5"
_SNAPSHOT_VALUES = 2**16  # kept of each field, unless that is fewer than _FEWEST_SNAPSHOTS
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 256


@dataclass
class Snapshots:
    """Fields on one regular grid, at evenly spaced cycles and at the latest."""

    quantity: str
    units: str
    axes: dict[str, Array]  # the coordinates along each axis, slowest first
    axis_units: str
    cycles: list[int] = field(default_factory=list)
    fields: dict[str, list[Array]] = field(default_factory=dict)

    def add(self, cycle: int, fields: Mapping[str, Array]) -> None:
        """Keep a cycle's fields. As a run grows, every second earlier one is dropped to bound the file."""
        shape = [len(coordinates) for coordinates in self.axes.values()]
        room = min(max(_SNAPSHOT_VALUES // int(np.prod(shape)), _FEWEST_SNAPSHOTS), _MOST_SNAPSHOTS)
        stride = 1 << ((cycle - 1) // room).bit_length()
        kept = [index for index, earlier in enumerate(self.cycles) if earlier % stride == 0]
        self.cycles = [*(self.cycles[index] for index in kept), cycle]
        for name, values in fields.items():
            self.fields[name] = [*(self.fields[name][index] for index in kept), values.reshape(shape).copy()]


@dataclass
class History:
    command: str
    title: str  # a twin's preset, or a job file's name
    settings: dict[str, Any]  # as in summary.json; "cycles" is the number planned
    unscored: int = 0  # the first cycles, which the means leave out
    quantity: str = ""  # the field in which errors and spreads are measured
    units: str = ""
    snapshots: Snapshots | None = None
    cycles: int = 0  # finished so far
    _columns: dict[str, NDArray[Any]] = field(default_factory=dict, repr=False)  # with room to grow

    @property
    def series(self) -> dict[str, NDArray[Any]]:
        """Return the arrays by name. Entry k of each belongs to cycle k + 1."""
        return {name: column[: self.cycles] for name, column in self._columns.items()}

    def append(self, row: Mapping[str, ArrayLike]) -> None:
        """Add a cycle. A value is a float, NaN where it is absent, or a vector of counts, padded with 0."""
        for name, value in row.items():
            if name not in self._columns:
                self._columns[name] = (
                    np.zeros((0, np.size(value)), np.int64) if np.ndim(value) else np.zeros(0)
                )
        for name, column in self._columns.items():
            if len(column) <= self.cycles:
                spare = np.full((self.cycles + 64, *column.shape[1:]), 0 if column.ndim > 1 else np.nan)
                column = self._columns[name] = np.concatenate([column, spare])
            if name in row and column.ndim > 1:
                column[self.cycles, : np.size(row[name])] = row[name]
            elif name in row:
                column[self.cycles] = row[name]
        self.cycles += 1

    def scored_mean(self, name: str) -> float:
        """Return a series' mean over the scored cycles in which it is defined, or NaN if there are none."""
        values = self.series[name][self.unscored :]
        values = values[~np.isnan(values)]
        return float(values.mean()) if len(values) else np.nan


def encode_history(history: History) -> bytes:
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(
            format=FORMAT,
            version=VERSION,
            command=history.command,
            title=history.title,
            settings=json.dumps(jsonable(history.settings)),
            unscored=history.unscored,
            quantity=history.quantity,
            units=history.units,
        )
        file["cycle"] = np.arange(1, history.cycles + 1)
        for name, values in history.series.items():
            file[name] = values
        if history.snapshots is not None:
            _write_snapshots(file.create_group("snapshots"), history.snapshots)
    return image.getvalue()


def write_history(folder: Path, history: History) -> None:
    with replacing(folder / NAME) as temporary:
        temporary.write_bytes(encode_history(history))


def read_history(folder: Path) -> History:
    path = folder / NAME
    try:
        with h5py.File(io.BytesIO(path.read_bytes())) as file:
            if (found := int(file.attrs["format"])) <= FORMAT:
                return _read(file)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise InputError(f"{path} cannot be read as a job's history ({reason}). Run the job again.") from None
    raise InputError(f"{path} has format {found}, from a newer parsmenkf. Upgrade to read it.")


def _write_snapshots(group: Any, snapshots: Snapshots) -> None:
    group.attrs.update(
        quantity=snapshots.quantity,
        units=snapshots.units,
        axes=list(snapshots.axes),
        axis_units=snapshots.axis_units,
    )
    scales = {"cycle": np.array(snapshots.cycles, np.int64), **snapshots.axes}
    for name, coordinates in scales.items():
        group.create_dataset(name, data=coordinates).make_scale(name)
    for name, fields in snapshots.fields.items():
        dataset = group.create_dataset(name, data=np.array(fields))
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(group[scale])


def _read(file: Any) -> History:
    about = file.attrs
    return History(
        about["command"],
        about["title"],
        json.loads(about["settings"]),
        int(about["unscored"]),
        about["quantity"],
        about["units"],
        _read_snapshots(file["snapshots"]) if "snapshots" in file else None,
        len(file["cycle"]),
        {name: file[name][:] for name in file if name not in ("cycle", "snapshots")},
    )


def _read_snapshots(group: Any) -> Snapshots:
    axes = {name: group[name][:] for name in group.attrs["axes"]}
    fields = {name: list(group[name][:]) for name in group if name not in ("cycle", *axes)}
    about = group.attrs
    return Snapshots(
        about["quantity"], about["units"], axes, about["axis_units"], group["cycle"][:].tolist(), fields
    )
