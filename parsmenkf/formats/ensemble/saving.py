"""From the ranks' stores into copies of the members' files. Each file has one writer."""

import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import RunError
from parsmenkf.formats import netcdf
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import groups, halos
from parsmenkf.formats.ensemble.boxes import boxes_of
from parsmenkf.formats.ensemble.editing import editing
from parsmenkf.formats.ensemble.imprints import Imprints, extent
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.views import Piece, View
from parsmenkf.formats.held import Held
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.formats.packing import Packing
from parsmenkf.kernels.arrays import OPEN, Array, Limits, Rows
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.state import cf
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.runs import Runs

Fetch = Callable[[Piece], Array]  # (members, rows) of the analysis


@dataclass(frozen=True)
class Changes:
    """What is to be written."""

    members: MemberFiles
    layout: StateLayout
    fields: Sequence[Field]  # those of the layout that change
    missing: Runs
    bounds: Mapping[str, Limits]
    imprints: Imprints | None = None  # from loading these very files


def save(
    team: Team, analysis: Changes, owners: Blocks, get: Callable[[Rows, slice], Array], folder: Path
) -> dict[str, bool]:
    """Write every member's files below `folder`. Collective.

    Return the variables that changed, each with whether it was repacked.

    get(rows, members) gives (rows, members) of this rank's own.
    """

    def own(piece: Piece) -> Array:
        return get(piece.rows, owners.overlap(team.rank, piece.members)).T

    def share(members: slice, name: str, parts: Mapping[str, slice]) -> list[Array]:
        block = get(analysis.layout.rows_in(name, parts), owners.overlap(team.rank, members)).T
        return [block, *[block[:0]] * (team.size - 1)]

    def gather(piece: Piece) -> Array:
        sends = share(*(request := (piece.members, piece.field, piece.parts)))  # first, since it may fail
        team.broadcast(request)
        return team.deliver(sends)

    changed: set[tuple[str, bool]] = set()
    writers = [{owners.owner(member) for member in file.members} for file in analysis.members.files]
    with team.together():
        for file, ranks in zip(analysis.members.files, writers, strict=True):
            if ranks == {team.rank}:
                changed |= _write_file(file, analysis, own, folder, analysis.imprints)

    # The root writes a file whose members lie on several ranks, and asks them for one piece at a time.
    failure = None
    if team.is_root:
        try:
            for file, ranks in zip(analysis.members.files, writers, strict=True):
                if len(ranks) > 1:
                    changed |= _write_file(file, analysis, gather, folder)
        except Exception as error:
            failure = error
        team.broadcast(None)
    else:
        request: tuple[slice, str, Mapping[str, slice]] | None
        while (request := team.broadcast(None)) is not None:
            team.deliver(share(*request))
    with team.together():
        if failure is not None:
            raise failure
    return dict(sorted(set().union(*team.allgather(changed))))


def _write_file(
    file: MemberFile, analysis: Changes, fetch: Fetch, folder: Path, imprints: Imprints | None = None
) -> set[tuple[str, bool]]:
    changed = set()
    with _copy_of(file, analysis.members, folder) as dataset:
        for field in analysis.fields:
            if file.part in field.storage.parts:
                view = View(dataset, file, analysis.members, analysis.layout, field)
                repacked = _make_room(view, analysis, fetch)
                if _write_field(view, analysis, fetch, None if repacked else imprints) or repacked:
                    changed.add((field.name, repacked))
                    drop_checksums(view.variable)
                    _update_halos(view, analysis)
    return changed


@contextmanager
def _copy_of(file: MemberFile, members: MemberFiles, folder: Path) -> Iterator[Dataset]:
    """Change a copy, which keeps everything that we do not know of."""
    if isinstance(file.path, Held):
        yield file.path.edited
        return
    target = folder / file.relative
    with writing(f"The analysis of {file.path}", folder):
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as temporary:
            try:
                shutil.copyfile(file.path, temporary)
            finally:
                members.require_unchanged(file)
            with editing(temporary, file.path) as dataset:
                yield dataset
            members.require_unchanged(file)


def _write_field(view: View, analysis: Changes, fetch: Fetch, imprints: Imprints | None) -> bool:
    """Chunks are written whole, since the library would else read and inflate them first."""
    changed, bounds = False, analysis.bounds.get(view.field.name, OPEN)
    for box, pieces in view.chunks(view.file.members):
        found = [imprints.rewritten(view, piece, bounds) if imprints else None for piece in pieces]
        if len(pieces) > 1 and all(raw is not None for raw in found):
            view.write_together(box, pieces, found)
            changed = True
            continue
        for piece, raw in zip(pieces, found, strict=True):
            raw = _edited(view, piece, analysis, fetch(piece)) if raw is None else raw
            if raw is not None:
                view.write(piece, raw)
                changed = True
    return changed


def _edited(view: View, piece: Piece, analysis: Changes, values: Array) -> NDArray[Any] | None:
    """Read the stored numbers, and return them with the values that differ, if any do."""
    raw = view.read(piece)
    new = (view.packing.decode(raw) != values) & ~analysis.missing[piece.rows]
    if not new.any():
        return None
    if not view.packing.holds(extent(values[new])):
        _refuse_overflow(view, values[new])
    return np.where(new, view.packing.encode(values, analysis.bounds.get(view.field.name, OPEN)), raw)


def _update_halos(view: View, analysis: Changes) -> None:
    if view.window.cuts:
        with netcdf.open_dataset(view.file.path) as dataset:
            prior = View(dataset, view.file, analysis.members, analysis.layout, view.field)
            halos.follow(prior, view, analysis.bounds.get(view.field.name, OPEN))


def _refuse_overflow(view: View, values: Array) -> None:
    raise RunError(
        f"The analysis of {view.field.name} reaches {values[np.abs(values).argmax()]:g}, which the "
        f"{view.packing.stored} of {view.file.path} cannot hold. Check the observations, or set --bounds."
    )


def _make_room(view: View, analysis: Changes, fetch: Fetch) -> bool:
    """Repack a variable whose integers cannot hold the analysis, and tell whether that was needed."""
    old, variable = view.packing, view.variable
    if old.stored.kind == "f":
        return False
    ends = (math.inf, -math.inf)
    for piece in view.pieces(view.file.members):
        ends = _including(ends, fetch(piece)[:, ~analysis.missing[piece.rows]])
    if ends[0] > ends[1] or old.holds(ends):
        return False
    whole = tuple(slice(0, length) for length in netcdf.shape_of(variable))  # other records share the packing
    for box in boxes_of(variable, whole):
        ends = _including(ends, old.decode(netcdf.read_raw(variable, box)))
    declared = netcdf.attributes(variable)
    exact = np.asarray(declared.get("scale_factor", declared.get("add_offset"))).dtype
    exact = exact if exact.kind == "f" else np.dtype(np.float64)
    view.packing = new = old.widened(ends, exact)
    for box in boxes_of(variable, whole):
        netcdf.write_raw(variable, box, _repacked(netcdf.read_raw(variable, box), old, new))
    variable.setncatts({"scale_factor": exact.type(new.scale), "add_offset": exact.type(new.offset)})
    return True


def _repacked(raw: Array, old: Packing, new: Packing) -> Array:
    values = old.decode(raw)
    return np.where(np.isnan(values), raw, new.encode(np.nan_to_num(values, nan=new.offset)))


def _including(ends: Limits, values: Array) -> Limits:
    low, high = (
        np.fmin.reduce(values, None, initial=ends[0]),
        np.fmax.reduce(values, None, initial=ends[1]),
    )
    return float(low), float(high)


def drop_checksums(variable: Variable) -> None:
    """A model that checks one would refuse to restart from the analysis."""
    for holder in (variable, *groups.lineage(variable.group())):
        for name in holder.ncattrs():
            if cf.says(r"(data_|file_)?(check_?sum|chksum|md5(sum)?|sha\d+(sum)?|crc32)", name):
                holder.delncattr(name)
