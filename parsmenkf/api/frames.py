"""Observations as pandas DataFrames: to sources, and back with their statuses and departures."""

import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from parsmenkf.errors import InputError
from parsmenkf.formats.observations.source import Source, parse_source
from parsmenkf.formats.observations.write import table_columns
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, ObservationSet, join_column
from parsmenkf.plugins import Given

_CALENDARS = ("standard", "proleptic_gregorian")  # those that datetime64 has


def sources_of(observations: Any) -> tuple[list[Source], list[Any]]:
    """Return the sources, and each one's DataFrame or None.

    Each is given as a DataFrame, a file, or a dict of an [[observations]] table's keys, where `table` may
    stand for `files`.
    """
    several = isinstance(observations, list | tuple)
    sources, frames = [], []
    if several and not observations:
        raise InputError("observations is an empty list. Give a DataFrame, which may have no rows.")
    for number, given in enumerate(observations if several else [observations]):
        place = f"observations[{number}]" if several else "observations"
        if isinstance(given, str | os.PathLike):
            given = {"files": given}
        keys = dict(given) if isinstance(given, dict) else {"table": given}
        frame = keys.pop("table", None)
        if not (isinstance(frame, pd.DataFrame) and "files" not in keys) and not (
            frame is None and "files" in keys
        ):
            raise InputError(
                f"{place} must be a pandas DataFrame, a file's name, or a dict that has one of them as "
                "'table' or as 'files'."
            )
        function = keys.pop("operator") if callable(keys.get("operator")) else None
        source = parse_source({"files": place} | as_toml(keys), place, Path())
        if function:
            source = replace(source, operator=Given.of(getattr(function, "__name__", place), function))
        if frame is not None:
            if source.reader:
                raise InputError(f"{place}: reader does nothing for a DataFrame. Leave it out.")
            # to_dataframe() leaves the positions in the index.
            named = [name for name in frame.index.names if name is not None and name not in frame.columns]
            table = frame.reset_index(named) if named else frame
            source = replace(source, files=(), reader=Given.of(place, lambda _, table=table: table))
        sources.append(source)
        frames.append(frame)
    return sources, frames


def as_toml(value: Any) -> Any:
    """Return a Python argument in the types that a job file has."""
    if isinstance(value, Mapping):
        return {key: as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_toml, value))
    if isinstance(value, np.datetime64) or hasattr(value, "calendar"):
        return str(value)
    if hasattr(value, "total_seconds") or isinstance(value, np.timedelta64):
        return f"{pd.Timedelta(value).total_seconds():f}s"
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def checksum(frame: Any) -> int:
    if frame is None:
        return 0
    columns = [frame.iloc[:, number] for number in range(frame.shape[1])]
    cells = [own if own.dtype != object else own.astype(str) for own in columns]
    sums = [pd.util.hash_pandas_object(own).to_numpy().tobytes() for own in cells]
    return zlib.crc32(b"".join([repr(list(frame.columns)).encode(), *sums]))


def departures(table: ObservationSet, found: Mapping[str, Array], frames: Sequence[Any]) -> Any:
    """Return all ranks' rows as observations.csv has them. A lone DataFrame's keep its index. Collective."""
    own = table_columns(table, found) | {"row": table.number - 1}
    if "time" in own and table.calendar in _CALENDARS:
        own["time"] = table.time
    shares, columns = table.team.allgather(own), {}
    for name in own:
        column = join_column([share[name] for share in shares])
        columns[name] = np.array(column.names, object)[column.codes] if isinstance(column, Labels) else column
    if "time" in own and table.calendar in _CALENDARS:
        micros = np.round(columns["time"] * 1e6)
        columns["time"] = np.where(np.isnan(micros), -(2.0**63), micros).astype(np.int64).view("M8[us]")
    rows = columns.pop("row")
    return pd.DataFrame(
        columns, frames[0].index[rows] if len(frames) == 1 and frames[0] is not None else None
    )
