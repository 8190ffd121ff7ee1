"""What the loading of members shows: their extremes, and which are packed or compressed."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.analysis.extremes import extremes, wild_members
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.boxes import is_compressed
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.views import Piece, View
from parsmenkf.formats.packing import Packing
from parsmenkf.kernels.arrays import OPEN, Array, Limits, Rows
from parsmenkf.parallel.team import Team
from parsmenkf.state.fields import Field
from parsmenkf.state.store import MemberStore

_Box = tuple[Mapping[str, slice], slice]  # a piece's parts and members


class StoredMembers:
    def __init__(self, team: Team, files: MemberFiles, own: range, store: MemberStore) -> None:
        self._team, self._files, self._own, self._store = team, files, own, store
        self._numbers = {field.name: number for number, field in enumerate(store.layout.fields)}
        self._ends = np.full((len(self._numbers), len(files), 2), -np.inf)
        self._packed: dict[tuple[str, Path], tuple[Packing, list[_Box]]] = {}  # by field and file
        self.compressed = False  # whether any of this rank's variables is

    def watch(self, view: View, piece: Piece, values: NDArray[Any]) -> None:
        """Take the values of a piece, as (members, the rows that are not missing)."""
        self.compressed = self.compressed or is_compressed(view.variable)
        ends = self._ends[self._numbers[view.field.name], piece.members]
        np.maximum(ends, extremes(values), out=ends)
        if view.packing.stored.kind != "f":
            _, boxes = self._packed.setdefault((view.field.name, view.file.path), (view.packing, []))
            boxes.append((piece.parts, piece.members))

    def refuse_wild(self) -> None:
        """Collective."""
        fields, ends = self._store.layout.fields, self._team.reduce(self._ends, "MAX")
        described = [f.name for f in fields], [f.size for f in fields], [f.units for f in fields]
        if wild := wild_members(ends, *described):
            first, *others = wild
            paths = [file.path for file in self._files.files if first in file.members]
            more = f" So it is with {', '.join(self._files.labels[k] for k in others[:5])}." * bool(others)
            raise InputError(
                f"{', '.join(map(str, paths))}: in member {self._files.labels[first]}, {wild[first]}.{more} "
                "If its forecast has failed, leave it out. If that value marks missing cells, declare it as "
                "_FillValue or missing_value."
            )

    def round(self, fields: Sequence[Field], limits: Mapping[str, Limits]) -> None:
        """Give packed fields the values that their files will hold, unless those need a new packing."""
        store, first, names = self._store, self._own.start, {field.name for field in fields}

        def held(name: str, boxes: Sequence[_Box]) -> Iterator[tuple[Rows, slice, Array]]:
            for parts, members in boxes:
                rows, own = (
                    store.layout.rows_in(name, parts),
                    slice(members.start - first, members.stop - first),
                )
                yield rows, own, np.where(store.missing[rows][:, None], np.nan, store.get(rows, own))

        for (name, _), (packing, boxes) in self._packed.items():
            if name in names:
                high, low = np.max([extremes(values.ravel()) for *_, values in held(name, boxes)], axis=0) * [
                    1,
                    -1,
                ]
                for rows, own, values in (
                    held(name, boxes) if low <= high and packing.holds((low, high)) else ()
                ):
                    codes = packing.encode(np.nan_to_num(values.T, nan=low), limits.get(name, OPEN))
                    rounded = packing.decode(codes).T
                    store.set(rows, np.nan_to_num(np.where(np.isnan(rounded + values), values, rounded)), own)
