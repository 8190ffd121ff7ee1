"""One member's files on their own: a model's input, and the forecast that it wrote."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.ensemble.editing import editing
from parsmenkf.formats.ensemble.loading import read_rows
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.records import (
    SAME_MOMENT,
    Record,
    choose_record,
    count_of,
    counted_dates,
    date_text,
    forecast_starts,
)
from parsmenkf.formats.ensemble.saving import Changes, save
from parsmenkf.formats.ensemble.views import View
from parsmenkf.formats.ensemble.windows import stored_variable
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.state import cf
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.runs import Runs

Restart = tuple[MemberFile, ...]  # by part, each with members=range(1) and no member dimension
BLOWN_UP = 1e100  # an analysis could not square much more


def has_dates(path: Path, member_dim: str | None) -> bool:
    with netcdf.open_dataset(path) as dataset:
        return choose_record(dataset, path, member_dim, None).seconds is not None


def record_at(path: Path, seconds: float, calendar: str) -> Record:
    """Take the record of that date where there is a choice of dates, and else the latest."""
    with netcdf.open_dataset(path) as dataset:
        record = choose_record(dataset, path, None, None)
        if record.several and record.seconds is not None:
            return choose_record(dataset, path, None, date_text(seconds, calendar))
        return record


def holds(dataset: netcdf.Dataset, field: Field) -> bool:
    return stored_variable(dataset, field.storage, field.name) is not None


def read_field(restart: Restart, field: Field) -> Array:
    """Return a field in the shape of its `lengths`, with NaN where it is missing."""
    return field.shaped(read_rows(_alone(restart), 0, field))


def write_fields(
    restart: Restart, rows: Mapping[Field, Array], folder: Path, names: Sequence[Path]
) -> Restart:
    """Write copies of the files as `names` in a folder, with these fields' finite values in them."""
    layout, state = StateLayout(rows), np.concatenate(list(rows.values()))
    missing = ~np.isfinite(state)
    state[missing] = 0
    named = tuple(replace(file, relative=name) for file, name in zip(restart, names, strict=True))
    changes = Changes(_alone(named), layout, layout.fields, Runs.of(slice(0, len(state)), missing), {})
    save(Team(), changes, Blocks([1]), lambda rows, _: state[rows, None], folder)
    return tuple(replace(file, path=folder / name) for file, name in zip(restart, names, strict=True))


def set_clock(file: MemberFile, seconds: float, original: Path | None = None) -> None:
    """Date the record of a copy of `original` anew, as a model would. Reference times and texts stay."""
    index, calendar = {dim: at for dim, at in file.record.index.items() if at >= 0}, file.record.calendar
    with editing(file.path, original or file.path) as dataset:
        for group in [dataset] if groups.state_is_in_root(dataset) else groups.walk(dataset):
            starts = forecast_starts(group)
            for name, clock in group.variables.items():
                tells_time = (cf.is_time_name(name) or name in index) and name not in starts
                if tells_time and set(clock.dimensions) <= index.keys() and netcdf.is_numeric(clock):
                    with suppress(InputError):  # its units are no date's
                        _set_time(clock, tuple(index[dim] for dim in clock.dimensions), seconds, calendar)


def _set_time(clock: netcdf.Variable, index: tuple[int, ...], seconds: float, calendar: str) -> None:
    """A type that is too coarse for the date gets a new origin."""
    units, packing = netcdf.text_attribute(clock, "units"), netcdf.packing_of(clock)
    raw = packing.encode(np.array([count_of(seconds, units, calendar)]))
    if not abs(counted_dates(packing.decode(raw), units, calendar)[0] - seconds) <= SAME_MOMENT:
        unit = units.split()[0] if packing.stored.kind == "f" and " since " in units else "seconds"
        new, old = f"{unit} since {date_text(seconds, calendar)}", netcdf.read_values(clock)
        moved = [count_of(moment, new, calendar) for moment in counted_dates(old.ravel(), units, calendar)]
        codes = packing.encode(np.nan_to_num(moved)).reshape(old.shape)
        clock[...] = np.where(np.isnan(old), netcdf.read_raw(clock), codes)
        clock.setncatts({"units": new})
        raw = packing.encode(np.zeros(1))
    clock[index or ...] = raw[0]


class Inspector:
    """Tells a sound forecast from a failed one, since the analysis would take new NaNs for land."""

    def __init__(self, fields: Sequence[Field], analysed: Collection[str]) -> None:
        self.fields, self._analysed = list(fields), analysed
        self.watch: Callable[[Field, Array], None] = lambda field, values: None  # sees a forecast's cells

    def fault(self, given: Restart, made: Restart) -> str:
        """Return what is wrong with the files that a model has made from the given ones, if anything."""
        for file in made:
            with netcdf.open_dataset(file.path) as dataset:
                for field in self.fields:
                    if file.part in field.storage.parts and (
                        field.name in self._analysed or holds(dataset, field)
                    ):
                        view = View(dataset, file, _alone(given), StateLayout([field]), field)
                        if fault := self._field_fault(view, given):
                            return fault
        return ""

    def _field_fault(self, view: View, given: Restart) -> str:
        field = view.field
        lost, wild = np.zeros((2, field.size), bool)
        for piece in view.pieces(range(1)):
            values = view.packing.decode(view.read(piece))[0]
            self.watch(field, np.where(field.land(piece.parts), np.nan, values))
            lost[piece.rows], wild[piece.rows] = np.isnan(values), np.abs(values) > BLOWN_UP
        if lost.any():
            before = np.zeros(field.size, bool)
            with suppress(InputError):  # the model's own output may have lacked a field that is not analysed
                before = np.isnan(read_rows(_alone(given), 0, field))
            # A field that is not analysed may have holes that move, as the temperature of sea ice does.
            lost &= ~before & (field.name in self._analysed or not before.any())
        return non_finite(field, (lost | wild) & ~field.land({}))


def non_finite(field: Field, rows: Mask) -> str:
    count = np.count_nonzero(rows)
    return f"{field.name} has become NaN, infinite or missing in {count} of {field.size} cells" * bool(count)


def _alone(restart: Restart) -> MemberFiles:
    return MemberFiles(restart, (restart[0].path.name,), None)
