"""A rank's members in a scratch file, for an ensemble that does not fit in memory.

Files are read and written a member at a time, and the analysis takes rows with all members. So the file
is cut into tiles of rows, and every tile is transposed when the kind of access changes. Plain reads and
writes keep the data out of the process's resident memory, which a memory map would not.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.formats.disk import reserve, writing
from parsmenkf.kernels.arrays import Array, Indices, Rows, count, pieces
from parsmenkf.state.tiles import member_places

TILE_VALUES = 2**19
_GAP_VALUES = 2**10  # reading through a gap this long costs less than another call


class ScratchStore:
    """A matrix (rows, members). Indexing takes rows with all members, and `move_members` a few members."""

    def __init__(self, folder: Path, n_rows: int, n_members: int, dtype: Any = np.float64) -> None:
        self.shape, self.dtype = (n_rows, n_members), np.dtype(dtype)
        size = self.dtype.itemsize * n_rows * n_members
        self._folder, self._by_row = folder, False
        self._tile_rows = max(TILE_VALUES // max(n_members, 1), 1)
        with writing(f"A scratch file of {size / 2**20:.0f} MB in {folder}", folder):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            reserve(self._file.fileno(), size)

    def close(self) -> None:
        """The file has no name, so it also goes if the job is killed."""
        self._file.close()

    def __getitem__(self, rows: Rows) -> Array:
        block = np.empty((count(rows), self.shape[1]), self.dtype)
        self._arrange(by_row=True)
        self._move(block, rows, write=False)
        return block

    def __setitem__(self, rows: Rows, block: NDArray[Any]) -> None:
        self._arrange(by_row=True)
        whole = np.broadcast_to(block, (count(rows), self.shape[1]))
        self._move(np.ascontiguousarray(whole, self.dtype), rows, write=True)

    def move_members(self, block: Array, members: slice, rows: Rows, write: bool) -> None:
        """Fill a contiguous (members, rows) block from the file, or write it there."""
        self._arrange(by_row=False)
        if not isinstance(rows, slice):
            for line, member in zip(block, range(members.start, members.stop), strict=True):
                self._move(line[:, None], member_places(rows, member, self.shape, self._tile_rows), write)
            return
        for first in range(rows.start - rows.start % self._tile_rows, rows.stop, self._tile_rows):
            height = min(self._tile_rows, self.shape[0] - first)
            start, stop = max(first, rows.start), min(first + height, rows.stop)
            for line, member in zip(block, range(members.start, members.stop), strict=True):
                position = first * self.shape[1] + member * height + start - first
                self._transfer(line[start - rows.start : stop - rows.start], position, write)

    def _arrange(self, by_row: bool) -> None:
        if by_row != self._by_row and self.shape[1] > 1:
            for tile in pieces(self.shape[0], self._tile_rows):
                shape = (count(tile), self.shape[1])
                block = np.empty(shape[::-1] if by_row else shape, self.dtype)
                self._transfer(block, tile.start * self.shape[1], write=False)
                self._transfer(np.ascontiguousarray(block.T), tile.start * self.shape[1], write=True)
        self._by_row = by_row

    def _move(self, block: Array, rows: Rows, write: bool) -> None:
        """Move rows of the file, taken as a matrix as wide as `block`, in as few calls as pays."""
        width = block.shape[1]
        if not block.size:
            return
        if isinstance(rows, slice):
            self._transfer(block, rows.start * width, write)
            return
        order = None if (rows[1:] > rows[:-1]).all() else np.argsort(rows, kind="stable")
        rising = rows if order is None else rows[order]
        lines = block if order is None else block[order] if write else np.empty_like(block)
        for start, stop, first, last, solid in _spans(rising, width):
            if solid:
                self._transfer(lines[start:stop], first * width, write)
                continue
            span = np.empty((last - first + 1, width), self.dtype)
            self._transfer(span, first * width, write=False)
            if write:
                span[rising[start:stop] - first] = lines[start:stop]
                self._transfer(span, first * width, write=True)
            else:
                lines[start:stop] = span[rising[start:stop] - first]
        if order is not None and not write:
            block[order] = lines

    def _transfer(self, values: Array, position: int, write: bool) -> None:
        if not values.size:
            return
        left, offset = values.data.cast("B"), self.dtype.itemsize * position
        try:
            while len(left):
                done = (os.pwritev if write else os.preadv)(self._file.fileno(), [left], offset)
                if not done:
                    raise IndexError("These rows lie beyond the end of the scratch file.")
                left, offset = left[done:], offset + done
        except OSError:
            with writing(f"The scratch file in {self._folder}", self._folder):
                raise


def _spans(rising: Indices, width: int) -> Iterator[tuple[int, int, int, int, bool]]:
    """Group sorted rows. Yield each group's start and stop, its first and last row, and if it is one run."""
    steps = np.diff(rising)
    tiles = rising // max(TILE_VALUES // width, 1)
    cuts = np.flatnonzero(((steps - 1) * width > _GAP_VALUES) | (tiles[1:] != tiles[:-1])) + 1
    starts, stops = np.append(0, cuts), np.append(cuts, len(rising))
    breaks = np.append(0, np.cumsum(steps != 1))
    columns = (starts, stops, rising[starts], rising[stops - 1], breaks[starts] == breaks[stops - 1])
    return zip(*(column.tolist() for column in columns), strict=True)
