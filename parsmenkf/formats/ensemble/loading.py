"""From the members' files into the ranks' stores."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.imprints import Imprints, extent
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.views import Piece, View, chosen_in, tile_of
from parsmenkf.formats.ensemble.windows import Window, stored_variable
from parsmenkf.formats.netcdf import Dataset
from parsmenkf.kernels.arrays import Array, Indices, Mask, row_pieces
from parsmenkf.parallel.matrices import SLAB_VALUES
from parsmenkf.parallel.team import Team
from parsmenkf.state import units
from parsmenkf.state.fields import NO_FILE, Coordinate, Field, StateLayout
from parsmenkf.state.fillers import is_filler, stands_out
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import MemberStore, columns_of


@dataclass(frozen=True)
class Gaps:
    masked: Runs
    missing: Runs  # masked, or missing in the first member
    doubtful: Runs  # where the first member holds what may stand for no value


def find_gaps(team: Team, members: MemberFiles, layout: StateLayout) -> Gaps:
    """The ranks take turns at the first member's pieces. Collective."""
    masked, missing, doubtful, turn = [], [], [], 0
    with team.together():
        for file in members.files if team.is_root and members.member_dim else ():
            members.require_unchanged(file)  # the root may write one that only others read
        for _, views in _opened(members, range(1), layout):
            for view in views:
                for piece in view.pieces(range(1)):
                    if (turn := turn + 1) % team.size == team.rank:
                        land, values = view.field.land(piece.parts), view.packing.decode(view.read(piece))[0]
                        masked.append(Runs.of(piece.rows, land).edges)
                        missing.append(Runs.of(piece.rows, land | np.isnan(values)).edges)
                        doubtful.append(Runs.of(piece.rows, stands_out(view.field, values) & ~land).edges)
    return Gaps(*(_of_all(team, edges) for edges in (masked, missing, doubtful)))


def single_precision(members: MemberFiles, own: range, layout: StateLayout) -> set[str]:
    """Return the fields that all of these members store as plain float32."""
    files = [
        file
        for file in members.files
        if max(own.start, file.members.start) < min(own.stop, file.members.stop)
    ]
    stored, wide = set[str](), set[str]()
    for file in files:
        if fields := [field.name for field in layout.fields if file.part in field.storage.parts]:
            stored.update(fields)
            wide.update(name for name in fields if name.rpartition("/")[2] in members.wide_in(file))
    return stored - wide


def load(
    team: Team,
    members: MemberFiles,
    own: range,
    store: MemberStore,
    gaps: Gaps,
    warn: Callable[[str], None],
    watch: Callable[[View, Piece, NDArray[Any]], None],
) -> Imprints:
    """Fill the store with this rank's members. A row that any member lacks becomes missing. Collective.

    `watch` sees each piece's values, as (members, the rows that the first member has).
    """
    layout, masked, lost, imprints = store.layout, gaps.masked, list[Indices](), Imprints(store, own.start)
    unmasked = gaps.missing - masked
    holes = np.zeros((len(members), len(layout.fields)), np.int64)
    with team.together():
        for dataset, views in _opened(members, own, layout):
            file = views[0].file
            wanted = range(max(own.start, file.members.start), min(own.stop, file.members.stop))
            _compare_coordinates(dataset, file, members, wanted, [view.field for view in views])
            for view in views:
                for piece in view.pieces(wanted):
                    raw, held = view.read(piece), store.held(piece.rows)
                    doubted = gaps.doubtful.count(piece.rows)
                    blank = imprints.take(
                        view, piece, raw, ~held | gaps.doubtful[piece.rows] if doubted else ~held
                    )
                    values, gap = (
                        columns_of(raw, held),
                        np.inf if blank is None else view.packing.decode(blank)[0],
                    )
                    if not np.isinf(gap) and view.packing.is_plain(extent(values)):  # nothing to decode
                        lacking = np.isnan(gap) * np.array(unmasked.count(piece.rows))
                    else:
                        decoded = view.packing.decode(raw)
                        values, faults = (
                            columns_of(decoded, held),
                            ~np.isfinite(decoded) & ~masked[piece.rows],
                        )
                        _refuse_infinite(np.isinf(decoded) & faults, view, members.labels[piece.members])
                        lacking = np.array([np.count_nonzero(line) for line in faults])
                        lost.append(Runs.of(piece.rows, faults.any(axis=0) & held).edges)
                    holes[piece.members, layout.fields.index(view.field)] += lacking
                    columns = slice(piece.members.start - own.start, piece.members.stop - own.start)
                    store.set_held(piece.rows, columns, values)
                    watch(view, piece, values)
    some = _of_all(team, lost)
    store.missing |= some
    _report_holes(team.reduce(holes), members, layout, store.missing, masked, warn)
    some |= _fillers(team, store, gaps.doubtful - some, warn)
    store.missing |= some
    with team.together():
        for part in row_pieces(len(some), len(own), SLAB_VALUES):
            rows = some.rows(np.arange(part.start, part.stop))
            store[rows] = np.zeros((len(rows), len(own)))
    imprints.forget(some - gaps.doubtful)
    return imprints


def _fillers(team: Team, store: MemberStore, doubtful: Runs, warn: Callable[[str], None]) -> Runs:
    """Return the doubtful rows in which no member has a value. A field with no others is left as it is."""
    layout, valued = store.layout, []
    spans = {field: layout.rows(field) for field in layout.fields if doubtful.count(layout.rows(field))}
    if not spans:
        return doubtful
    with team.together():
        for field, span in spans.items():
            first = int(doubtful.below(np.array([span.start]))[0])
            for part in row_pieces(doubtful.count(span), store.shape[1], SLAB_VALUES):
                rows = doubtful.rows(np.arange(first + part.start, first + part.stop))
                valued.append(Runs.of(rows, np.asarray(~is_filler(field, store[rows]).all(axis=1))).edges)
    filled = doubtful - _of_all(team, valued)
    for field, span in spans.items():
        if filled.count(span) + store.missing.count(span) == field.size:
            filled -= Runs.of(span)
        elif filled.count(span):
            row = filled.rows(filled.below(np.array([span.start])))
            code = team.reduce(np.array([store[row].max(initial=-np.inf)]), "MAX")[0]
            warn(
                f"{field.name} is {code:g} in some cells of every member, so {filled.count(span):,} cells "
                "are taken as missing. Declare that as _FillValue, or give a mask with --grid."
            )
    return filled


def read_rows(members: MemberFiles, member: int, field: Field) -> Array:
    """Return one member's field in the order of the state's rows, with NaN where it is missing."""
    rows, own = np.empty(field.size), range(member, member + 1)
    for _, (view,) in _opened(members, own, StateLayout([field])):
        for piece in view.pieces(own):
            rows[piece.rows] = view.packing.decode(view.read(piece))[0]
    return rows


def _opened(members: MemberFiles, own: range, layout: StateLayout) -> Iterator[tuple[Dataset, list[View]]]:
    """Yield each file that holds any of these members, with the layout's fields in it."""
    for file in members.files:
        fields = [field for field in layout.fields if file.part in field.storage.parts]
        if fields and max(own.start, file.members.start) < min(own.stop, file.members.stop):
            members.require_unchanged(file)
            with netcdf.open_dataset(file.path) as dataset:
                yield dataset, [View(dataset, file, members, layout, field) for field in fields]
            members.require_unchanged(file)


def _of_all(team: Team, edges: Sequence[Indices]) -> Runs:
    own = Runs.union(edges).edges
    return Runs.union([team.join(own, team.blocks(len(own)))])


def _refuse_infinite(infinite: Mask, view: View, labels: Sequence[str]) -> None:
    if infinite.any():
        raise InputError(
            f"{view.file.path}: {view.field.name} is infinite somewhere, so the forecast of member "
            f"{labels[int(infinite.any(axis=1).argmax())]} has failed. Leave that member out."
        )


def _compare_coordinates(
    dataset: Dataset, file: MemberFile, members: MemberFiles, wanted: range, fields: Sequence[Field]
) -> None:
    """The first member is compared too, since in a later cycle it is not the one that was described."""
    named = {(f.storage.group, c.name): (f, c) for f in fields for c in f.coordinates if c.in_members}
    for field, coordinate in named.values():
        variable = stored_variable(dataset, field.storage, coordinate.name, nearest=True)
        if variable is None:
            continue
        dim = members.member_dim if members.member_dim in variable.dimensions else None
        for member in wanted if dim else wanted[:1]:
            chosen = chosen_in(file, members) | ({dim: member - file.members.start} if dim else {})
            window = Window(variable, field.storage, chosen)
            unit = field.storage.units.get(variable.name, "")
            if not _agrees(window, coordinate, unit, tile_of(file, field)):
                first = members.firsts[file.part].path if file.members.start else field.storage.path
                where = f", in the member {members.labels[member]}" * bool(dim)
                raise InputError(
                    f"{file.path}: the coordinate {coordinate.name} differs from that of {first}{where}. "
                    "All members must be on one grid, with their axes in one direction."
                )


def _agrees(window: Window, coordinate: Coordinate, unit: str, tile: Mapping[str, slice]) -> bool:
    own = coordinate.values[tuple(tile.get(dim, slice(None)) for dim in coordinate.dims)]
    dims = [dim for dim in window.lengths if dim in coordinate.dims]
    values = window.read({dim: 0 for dim in window.lengths if dim not in dims})
    values = values.transpose([dims.index(dim) for dim in coordinate.dims if dim in dims])
    if values.size != own.size:
        return False
    values *= units.factor(netcdf.text_attribute(window.variable, "units"), unit) or 1
    return replace(coordinate, values=own).agrees(values.reshape(own.shape))


def _report_holes(
    holes: Indices,
    members: MemberFiles,
    layout: StateLayout,
    missing: Runs,
    masked: Runs,
    warn: Callable[[str], None],
) -> None:
    """Cells that only some members lack point to a failed forecast."""
    worst = members.labels[int(holes.sum(axis=1).argmax())]
    stored = [field for field in layout.fields if field.part != NO_FILE]
    if all(missing.count(layout.rows(field)) == field.size for field in stored):
        raise InputError(
            f"No cell of {', '.join(field.name for field in stored)} has a value in every member; "
            f"{worst} lacks the most. Leave failed members out, and check the mask, _FillValue and "
            "valid_range."
        )
    for field, counts in zip(layout.fields, holes.T, strict=True):
        rows = layout.rows(field)
        lost = missing.count(rows) - masked.count(rows)
        if lost > counts.min():
            warn(
                f"{field.name} has cells that are missing in only some members, most of all in "
                f"{members.labels[int(counts.argmax())]}. {lost} cells are left alone in every member. "
                "Check that no forecast has failed."
            )
