"""From the members' files into the ranks' stores."""

from collections.abc import Callable, Sequence

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.boxes import boxes_of
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.views import View
from parsmenkf.formats.netcdf import Dataset
from parsmenkf.formats.scratch import MemberStore
from parsmenkf.kernels.arrays import Indices, Mask, row_pieces
from parsmenkf.parallel.matrices import SLAB_VALUES
from parsmenkf.parallel.team import Team
from parsmenkf.state import units
from parsmenkf.state.fields import Coordinate, Field, StateLayout


def load(
    team: Team,
    members: MemberFiles,
    own: range,
    layout: StateLayout,
    store: MemberStore,
    warn: Callable[[str], None],
) -> Mask:
    """Fill the store with this rank's members, and return the rows that are left alone. Collective.

    Those are masked, or missing in some member. They are zero in the store, so they have no spread.
    """
    missing = np.zeros(store.shape[0], bool)
    holes = np.zeros((len(members), len(layout.fields)), np.int64)
    with team.together():
        for field in layout.fields:
            if team.is_root and field.mask:
                _apply_mask(field, layout, missing)
    masked = team.reduce(missing.view(np.uint8), "BOR").view(bool).copy() if _has_masks(layout) else None
    with team.together():
        for file in members.files:
            wanted = range(max(own.start, file.members.start), min(own.stop, file.members.stop))
            if wanted:
                _load_file(file, members, wanted, own, layout, store, missing, masked, holes)
    team.reduce(missing.view(np.uint8), "BOR")
    _report_holes(team.reduce(holes), members, layout, missing, masked, warn)
    with team.together():
        for rows in row_pieces(layout.size, len(own), SLAB_VALUES):
            if len(own) and missing[rows].any():
                block = store[rows]
                block[missing[rows]] = 0
                store[rows] = block
    return missing


def _has_masks(layout: StateLayout) -> bool:
    return any(field.mask for field in layout.fields)


def _load_file(
    file: MemberFile,
    members: MemberFiles,
    wanted: range,
    own: range,
    layout: StateLayout,
    store: MemberStore,
    missing: Mask,
    masked: Mask | None,
    holes: Indices,
) -> None:
    fields = {number: field for number, field in enumerate(layout.fields) if field.part == file.part}
    with netcdf.open_dataset(file.path) as dataset:
        views = {number: View(dataset, file, members, layout, field) for number, field in fields.items()}
        _compare_coordinates(dataset, file, members, list(fields.values()))
        for number, view in views.items():
            for piece in view.pieces(wanted):
                values = view.packing.decode(view.read(piece))
                if not (finite := np.isfinite(values)).all():
                    faults = ~finite if masked is None else ~finite & ~masked[piece.rows]
                    if np.isinf(values[faults]).any():
                        member = piece.members.start + int((np.isinf(values) & faults).any(axis=1).argmax())
                        raise InputError(
                            f"{file.path}: {view.field.name} is infinite somewhere, so the forecast of "
                            f"member {members.labels[member]} has failed. Leave that member out."
                        )
                    holes[piece.members, number] += faults.sum(axis=1)
                    missing[piece.rows] |= faults.any(axis=0)
                    values[~finite] = 0
                store.T[
                    slice(piece.members.start - own.start, piece.members.stop - own.start), piece.rows
                ] = values


def _compare_coordinates(
    dataset: Dataset, file: MemberFile, members: MemberFiles, fields: Sequence[Field]
) -> None:
    coordinates = {c.name: c for field in fields for c in field.coordinates if c.in_members}
    for name, coordinate in coordinates.items():
        if file.members.start and name in dataset.variables and not _agrees(dataset, file, coordinate):
            raise InputError(
                f"{file.path}: the coordinate {name} differs from that of {members.firsts[file.part].path}. "
                "All members must be on one grid, with their axes in one direction."
            )


def _agrees(dataset: Dataset, file: MemberFile, coordinate: Coordinate) -> bool:
    variable = dataset[coordinate.name]
    dims = [dim for dim in variable.dimensions if dim in coordinate.dims]
    index = [slice(None) if dim in dims else file.record.index.get(dim, 0) for dim in variable.dimensions]
    netcdf.check_size(variable)
    values = netcdf.read_values(variable, tuple(index))
    values = values.transpose([dims.index(dim) for dim in coordinate.dims if dim in dims])
    unit = coordinate.attributes.get("units", "")
    if values.size != coordinate.values.size:
        return False
    values = values.reshape(coordinate.values.shape)
    values *= units.factor(netcdf.text_attribute(variable, "units"), unit) or 1
    return coordinate.agrees(values)


def _apply_mask(field: Field, layout: StateLayout, missing: Mask) -> None:
    mask, lengths = field.mask, field.row_lengths
    assert mask is not None
    target = missing[layout.rows(field)].reshape(tuple(lengths.values()))
    with netcdf.open_dataset(mask.path) as dataset:
        variable = dataset[mask.name]
        region = tuple(
            slice(0, n if dim else 1) for dim, n in zip(mask.dims, netcdf.shape_of(variable), strict=True)
        )
        dims = [dim for dim in mask.dims if dim in lengths]
        for box in boxes_of(variable, region):
            parts = dict(zip(mask.dims, box, strict=True))
            flags = netcdf.read_values(variable, box).reshape([parts[d].stop - parts[d].start for d in dims])
            land = ~(np.abs(flags) > 0) if mask.zero_is_land else np.abs(flags) > 0
            land = land.transpose([dims.index(dim) for dim in lengths if dim in dims])
            where = tuple(parts.get(dim, slice(None)) for dim in lengths)
            target[where] |= land[tuple(slice(None) if dim in dims else None for dim in lengths)]


def _report_holes(
    holes: Indices,
    members: MemberFiles,
    layout: StateLayout,
    missing: Mask,
    masked: Mask | None,
    warn: Callable[[str], None],
) -> None:
    """Cells that only some members lack point to a failed forecast."""
    worst = members.labels[int(holes.sum(axis=1).argmax())]
    if missing[: layout.size].all():
        raise InputError(
            f"No cell of {', '.join(field.name for field in layout.fields)} has a value in every member; "
            f"{worst} lacks the most. Leave failed members out, and check the mask, _FillValue and "
            "valid_range."
        )
    for field, counts in zip(layout.fields, holes.T, strict=True):
        rows = layout.rows(field)
        lost = np.count_nonzero(missing[rows]) - (0 if masked is None else np.count_nonzero(masked[rows]))
        if lost > counts.min():
            warn(
                f"{field.name} has cells that are missing in only some members, most of all in "
                f"{members.labels[int(counts.argmax())]}. {lost} cells are left alone in every member. "
                "Check that no forecast has failed."
            )
