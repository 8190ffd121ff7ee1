"""reanalysis/CYCLE/: what a cycling job keeps of every cycle, in compressed CF NetCDF that joins into series.

statistics.nc      the cycle's own, with a leading dimension time
observations.nc    each observation that was read, with its departures, along the dimension obs
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import flush, remove
from parsmenkf.formats.deflate import Chunk, Declared, write_deflated
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import groups, outline, statistics
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.set import Labels, ObservationSet
from parsmenkf.parallel.team import Team
from parsmenkf.version import VERSION

NAME = "reanalysis"
OBSERVATIONS = "observations.nc"
FORMAT = 1
NONE = "no observations"  # the status of the one row of a cycle that has none
_ABOUT = {"Conventions": "CF-1.8", "source": f"parsmenkf {VERSION}", "format": FORMAT}
_TEXTS = (
    *("variable", "type", "status", "id", "units", "error_units"),
    *("level_kind", "level_units", "datum", "position_units"),
)
_NUMBERS = {
    "value": "observed value",
    "error": "standard deviation of the observation's error",
    "prior_mean": "mean of the prior's predictions",
    "prior_spread": "standard deviation of the prior's predictions",
    "posterior_mean": "mean of the analysis' predictions",
    "posterior_spread": "standard deviation of the analysis' predictions",
    "innovation": "value minus prior_mean",
    "residual": "value minus posterior_mean",
    "free_run": "the free run's prediction of a withheld observation",
}
_PLACES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_CYCLE = {"long_name": "cycle, from 1"}


@dataclass(frozen=True)
class Cycle:
    number: int
    seconds: float  # since `start`
    start: float
    calendar: str
    members: int
    earlier_rows: int  # of the cycles before it, each of which has at least one

    @property
    def clock(self) -> dict[str, str]:
        units = f"seconds since {date_text(self.start, self.calendar).replace('T', ' ')}"
        return {"standard_name": "time", "units": units, "calendar": self.calendar}


def keep_cycle(
    out: Path,
    analysis: Path,
    cycle: Cycle,
    table: ObservationSet,
    axes: Sequence[str],
    columns: Mapping[str, Array],
) -> None:
    """Add the analysis in a folder to a job's reanalysis, whole or not at all. Collective."""
    team, staged, kept = table.team, analysis / NAME, out / NAME / f"{cycle.number:06}"
    with team.together(), writing(kept, out):
        if team.is_root:
            staged.mkdir()
    _write_statistics(team, analysis / statistics.NAME, staged / statistics.NAME, cycle)
    if not team.any(bool(len(table))):  # xarray neither orders nor dates a dimension of length 0
        table = ObservationSet.blank(int(team.is_root), table.calendar, team)
        table.time[:], columns = cycle.start + cycle.seconds, dict.fromkeys(columns, table.value)
        table.reject(slice(None), NONE)
    _write_observations(staged / OBSERVATIONS, cycle, table, axes, columns)
    with team.together(), writing(kept, out):
        if team.is_root:
            for path in staged.iterdir():  # a checkpoint may vouch for them next
                flush(path)
            kept.parent.mkdir(exist_ok=True)
            staged.rename(kept)


def discard_after(out: Path, cycle: int) -> None:
    """Remove the cycles that a resumed job will repeat, from the last, so that the series has no gap."""
    later = [path for path in (out / NAME).glob("*") if path.name.isdecimal() and int(path.name) > cycle]
    with writing(out / NAME, out):
        for path in sorted(later, key=lambda path: -int(path.name)):
            remove(path)


def _write_statistics(team: Team, source: Path, path: Path, cycle: Cycle) -> None:
    variables = {
        "time": Declared("f8", {"time": 1}, cycle.clock, cycle.seconds + cycle.start - round(cycle.start)),
        "cycle": Declared("i4", {"time": 1}, _CYCLE, cycle.number),
        "members": Declared("i4", {"time": 1}, {"long_name": "size of the ensemble"}, cycle.members),
    }
    copied = None
    with team.together():
        if team.is_root:
            with netcdf.open_dataset(source) as dataset:
                copied = _copies(dataset, variables)
    copies, origins = team.broadcast(copied)
    with ExitStack() as stack:
        opened: list[netcdf.Dataset] = []

        def fetch(chunks: Sequence[Chunk]) -> NDArray[Any] | None:
            values = None
            with team.together():
                for name, box in chunks[team.rank : team.rank + 1]:
                    opened[:] = opened or [stack.enter_context(netcdf.open_dataset(source))]
                    variable = opened[0][origins[name]]
                    values = netcdf.read_raw(variable, box[len(box) - variable.ndim :] or ...)
            return values

        write_deflated(team, path, _ABOUT, variables | copies, fetch)


def _copies(dataset: netcdf.Dataset, taken: Collection[str]) -> tuple[dict[str, Declared], dict[str, str]]:
    """Return the variables of a statistics.nc as a series has them, and their old names."""
    kept = [own for own in groups.walk(dataset) if own.path.split("/")[1] != outline.GROUP]
    found = {groups.path_of(own): own for group in kept for own in group.variables.values()}
    placed = {name: netcdf.text_attribute(own, "coordinates").split() for name, own in found.items()}
    # xarray opens one group at a time, and cannot join files where a dimension's name is not its index.
    names = {
        name: name.replace("/", ".")
        + "_" * (name in taken or (name in dataset.dimensions and own.dimensions != (name,)))
        for name, own in found.items()
    }
    copies = {}
    for name, own in found.items():
        lengths = {dim + "_" * (dim in taken): length for dim, length in netcdf.lengths_of(own).items()}
        described = netcdf.attributes(own)
        if not any(name in coordinates for coordinates in placed.values()):
            lengths = {"time": 1} | lengths
            described["coordinates"] = " ".join(["cycle", *(names.get(n, n) for n in placed[name])])
        values = None if lengths else netcdf.read_raw(own)
        copies[names[name]] = Declared(own.dtype.str[1:], lengths, described, values)
    return copies, {new: old for old, new in names.items()}


def _write_observations(
    path: Path, cycle: Cycle, table: ObservationSet, axes: Sequence[str], found: Mapping[str, Array]
) -> None:
    """Every cycle has the same variables, whatever its rows hold, or the files would not join."""
    team, held, absent = table.team, table.blocks(), np.full(len(table), np.nan)
    numbers = {"value": table.value, "error": table.error, "free_run": absent, **found}
    numbers["innovation"] = table.value - found["prior_mean"]
    numbers["residual"] = table.value - found["posterior_mean"]
    taken = {"obs", "cycle", "time", "level", *_TEXTS, *_NUMBERS}
    places = {axis.replace("/", ".") + "_" * (axis in taken): axis for axis in (*axes, *_PLACES)}
    numbers |= {name: table.position.get(axis, absent) for name, axis in places.items()}
    numbers |= {"level": table.level, "time": table.time - round(cycle.start)}

    rows, located = {"obs": held.total}, " ".join(["cycle", "time", *places, "level"])
    described = {name: _PLACES.get(axis, {"long_name": axis}) for name, axis in places.items()}
    described |= {"level": {"long_name": "level, of level_kind and in level_units"}, "time": cycle.clock}
    described |= {name: {"long_name": text, "coordinates": located} for name, text in _NUMBERS.items()}
    variables = {
        "obs": Declared("i8", rows, {"long_name": "number among all cycles' rows, from 0"}),
        "cycle": Declared("i4", rows, _CYCLE),
        **{name: Declared("f8", rows, {"_FillValue": np.nan, **own}) for name, own in described.items()},
    }
    texts: dict[str, Labels] = {name: getattr(table, name).compact() for name in _TEXTS}
    spelt = {k: np.array([t.encode(errors="replace") for t in own.names], "S") for k, own in texts.items()}
    widths = team.reduce(np.array([own.itemsize for own in spelt.values()]), "MAX").tolist()
    for name, width in zip(_TEXTS, widths, strict=True):
        spelt[name] = spelt[name].astype(f"S{width}").view("S1").reshape(-1, width)
        variables[name] = Declared("S1", rows | {f"{name}_length": width}, {"_Encoding": "utf-8"})
    first = cycle.earlier_rows + held.starts[team.rank]
    numbers |= {"obs": first + np.arange(len(table)), "cycle": np.full(len(table), cycle.number, np.int32)}

    def share(name: str, box: Sequence[slice]) -> NDArray[np.uint8]:
        own = held.overlap(team.rank, box[0])
        values = spelt[name][texts[name].codes[own], box[1]] if name in texts else numbers[name][own]
        return np.ascontiguousarray(values, variables[name].dtype).reshape(-1).view(np.uint8)

    def fetch(chunks: Sequence[Chunk]) -> NDArray[Any] | None:
        idle = [np.zeros(0, np.uint8)] * (team.size - len(chunks))
        mine = team.deliver([*(share(*chunk) for chunk in chunks), *idle])
        return mine.view(variables[chunks[team.rank][0]].dtype) if team.rank < len(chunks) else None

    write_deflated(team, path, _ABOUT | {"featureType": "point", "axes": " ".join(axes)}, variables, fetch)
