"""One field, or one tile of it, in one file, seen as members and state rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.boxes import Box, chunks_of
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.windows import Window, stored_variable
from parsmenkf.formats.netcdf import Dataset
from parsmenkf.kernels.arrays import Rows, count
from parsmenkf.state import units
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.storage import TILE


@dataclass(frozen=True)
class Piece:
    box: Box  # in the file's variable
    members: slice  # counted over the whole ensemble
    field: str
    parts: dict[str, slice]  # of the field's dimensions
    rows: Rows


def tile_of(file: MemberFile, field: Field) -> dict[str, slice]:
    """Return the box of a field that a file holds, which is empty unless it is one of several tiles."""
    number = field.storage.parts.index(file.part)
    return {TILE: slice(number, number + 1)} if len(field.storage.parts) > 1 else {}


def chosen_in(file: MemberFile, ensemble: MemberFiles) -> dict[str, int]:
    return file.record.index | ({ensemble.member_dim: 0} if ensemble.member_dim else {})


class View:
    """Dimensions are matched by name, so a member may store them in its own order."""

    def __init__(
        self, dataset: Dataset, file: MemberFile, ensemble: MemberFiles, layout: StateLayout, field: Field
    ) -> None:
        first = ensemble.firsts[file.part].path if file.members.start else field.storage.path
        if (variable := stored_variable(dataset, field.storage, field.name)) is None:
            raise InputError(
                f"{file.path} has no variable {field.name}, but {first} has. Every member needs the same "
                "variables. Leave this file out, or choose the variables with --variables."
            )
        self.variable, self.file, self.field, self._layout = variable, file, field, layout
        self._member_dim, self._tile = (
            ensemble.member_dim,
            tile_of(file, field) if TILE in field.lengths else {},
        )
        self.window = Window(variable, field.storage, chosen_in(file, ensemble))
        self._dims = dims = self.window.dims
        lengths = dict.fromkeys(self._tile, len(field.storage.parts)) | self.window.lengths
        own = {dim: n for dim, n in lengths.items() if n != 1}
        if own != field.row_lengths or (self._member_dim and self._member_dim not in dims):
            raise InputError(
                f"{file.path}: {field.name} has the dimensions {lengths}, but in {first} it has "
                f"{dict(field.lengths)}, members and time aside. All members must have one shape."
            )
        for dim in dims:
            if file.record.index.get(dim, 0) < 0:
                raise InputError(
                    f"{file.path}: {field.name} has no record along {dim} to analyse. Check the file and "
                    "--time."
                )
        if not units.same_units(unit := netcdf.text_attribute(self.variable, "units"), field.units):
            raise InputError(
                f"{file.path}: {field.name} is in {unit!r}, but in {first} it is in {field.units!r}. "
                "Convert the members to one unit."
            )
        leading = [dims.index(dim) for dim in (self._member_dim, *field.row_lengths) if dim in dims]
        self._order = [*leading, *(axis for axis in range(len(dims)) if axis not in leading)]
        self.packing = netcdf.packing_of(self.variable)

    def region(self, members: range) -> Box:
        """Return the field's part of the stored variable, for some of this file's members."""
        own = slice(members.start - self.file.members.start, members.stop - self.file.members.start)
        parts = zip(self._dims, self.window.region, strict=True)
        return tuple(own if dim == self._member_dim else part for dim, part in parts)

    def pieces(self, members: range) -> Iterator[Piece]:
        return (piece for _, pieces in self.chunks(members) for piece in pieces)

    def chunks(self, members: range) -> Iterator[tuple[Box, list[Piece]]]:
        """Yield boxes of whole chunks, each with its pieces."""
        for whole, boxes in chunks_of(self.variable, self.region(members)):
            yield whole, list(map(self._piece, boxes))

    def _piece(self, box: Box) -> Piece:
        parts = self._tile | {
            dim: slice(part.start - whole.start, part.stop - whole.start)
            for dim, part, whole in zip(self._dims, box, self.window.region, strict=True)
        }
        own, start = parts[self._member_dim] if self._member_dim else slice(0, 1), self.file.members.start
        rows = self._layout.rows_in(self.field.name, parts)
        return Piece(box, slice(start + own.start, start + own.stop), self.field.name, parts, rows)

    def read(self, piece: Piece) -> NDArray[Any]:
        """Return the stored numbers as (members, rows)."""
        raw = netcdf.read_raw(self.variable, piece.box).transpose(self._order)
        return np.ascontiguousarray(raw).reshape(piece.members.stop - piece.members.start, -1)

    def write(self, piece: Piece, raw: NDArray[Any]) -> None:
        netcdf.write_raw(self.variable, piece.box, self._as_stored(piece, raw))

    def write_together(self, box: Box, pieces: Sequence[Piece], raws: Sequence[Any]) -> None:
        """Write the pieces that cover a box in one call."""
        whole = np.empty([count(part) for part in box], self.packing.stored)
        for piece, raw in zip(pieces, raws, strict=True):
            within = (slice(p.start - b.start, p.stop - b.start) for p, b in zip(piece.box, box, strict=True))
            whole[tuple(within)] = self._as_stored(piece, raw)
        netcdf.write_raw(self.variable, box, whole)

    def _as_stored(self, piece: Piece, raw: NDArray[Any]) -> NDArray[Any]:
        return raw.reshape([count(piece.box[axis]) for axis in self._order]).transpose(
            np.argsort(self._order)
        )
