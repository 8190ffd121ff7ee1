"""A matrix of members in memory that is quick both a member at a time and a row at a time.

Files come by member, and the analysis takes scattered rows with all members. So the matrix is cut into tiles
of rows that fit the cache, and each is transposed in place when the kind of access changes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.kernels.arrays import Indices, Rows, count, pieces

TILE_VALUES = 2**15


def whole_rows(matrix: NDArray[Any]) -> NDArray[Any]:
    """View each row of a contiguous matrix as one item. NumPy picks these several times as fast."""
    return matrix.view(np.dtype((np.void, matrix.itemsize * matrix.shape[1])))[:, 0]


def member_places(rows: Indices, member: int, shape: tuple[int, int], tile_rows: int) -> Indices:
    """Return where a member's values lie in a matrix whose tiles are transposed."""
    within = rows % tile_rows
    firsts = rows - within
    return firsts * shape[1] + member * np.minimum(tile_rows, shape[0] - firsts) + within


class TiledArray:
    """A matrix (rows, members). It gives out copies, and takes over the memory of the zeros that it gets."""

    def __init__(self, zeros: NDArray[Any]) -> None:
        self.shape, self.dtype = (zeros.shape[0], zeros.shape[1]), zeros.dtype
        self._values, self._by_row = np.ascontiguousarray(zeros), False
        self._tile_rows = max(TILE_VALUES // max(self.shape[1], 1), 1)

    def __getitem__(self, rows: Rows) -> NDArray[Any]:
        self._arrange(by_row=True)
        return self._values[rows].copy() if isinstance(rows, slice) else self._values.take(rows, axis=0)

    def __setitem__(self, rows: Rows, block: NDArray[Any]) -> None:
        self._arrange(by_row=True)
        whole_rows(self._values)[rows] = whole_rows(np.ascontiguousarray(block, self.dtype))

    def move_members(self, block: NDArray[Any], members: slice, rows: Rows, write: bool) -> None:
        """Fill a contiguous (members, rows) block from the matrix, or write it there."""
        self._arrange(by_row=False)
        if isinstance(rows, slice):
            for tiles, part in self._tiles(rows):
                held = tiles[:, members].transpose(1, 0, 2)
                given = block[:, part].reshape(held.shape)
                np.copyto(*((held, given) if write else (given, held)))
            return
        for line, member in zip(block, range(members.start, members.stop), strict=True):
            places = member_places(rows, member, self.shape, self._tile_rows)
            if write:
                self._values.put(places, line)
            else:
                self._values.take(places, out=line)

    def _tiles(self, rows: slice) -> Iterator[tuple[NDArray[Any], slice]]:
        """Yield views (tiles, members, rows in each) that cover the rows, and which of them each holds."""
        start = rows.start
        while start < rows.stop:
            first = start - start % self._tile_rows
            height = min(self._tile_rows, self.shape[0] - first)
            number = max((rows.stop - start) // self._tile_rows * (start == first), 1)
            stop = min(first + number * height, rows.stop)
            tiles = self._values[first : first + number * height].reshape(number, self.shape[1], height)
            yield tiles[..., start - first : stop - first], slice(start - rows.start, stop - rows.start)
            start = stop

    def _arrange(self, by_row: bool) -> None:
        if by_row != self._by_row and self.shape[1] > 1:
            for rows in pieces(self.shape[0], self._tile_rows):
                tile = self._values[rows]
                turned = tile.reshape(self.shape[1], count(rows))
                np.copyto(*((tile, turned.copy().T) if by_row else (turned, tile.copy().T)))
        self._by_row = by_row
