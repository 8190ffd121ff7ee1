"""Array types, and the cutting of long arrays into pieces."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Rows = slice | Indices  # a slice always has its start and stop, and no step
Limits = tuple[float, float]
OPEN: Limits = (-np.inf, np.inf)

CACHE_VALUES = 2**16  # numbers in a piece that stays in a core's own cache across several passes


class Readable(Protocol):
    """A matrix that gives out rows: a NumPy array, a scratch file, or predictions made on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Rows, /) -> NDArray[Any]: ...


class Store(Readable, Protocol):
    def __setitem__(self, rows: Rows, block: NDArray[Any], /) -> None: ...


def count(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def pieces(length: int, step: int) -> list[slice]:
    """Cut range(length) into slices of `step` items, or of one if `step` is less."""
    if 0 < length <= step:
        return [slice(0, length)]
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def row_pieces(n_rows: int, width: int, values: int = CACHE_VALUES) -> list[slice]:
    """Cut the rows of an (n_rows, width) matrix into slices of about `values` numbers."""
    return pieces(n_rows, values // max(width, 1))


def first_non_finite(array: NDArray[Any]) -> tuple[int, ...] | None:
    """Return the index of a NaN or an infinity, if there is one, without a mask of the array's size."""
    if array.dtype.kind in "iu":
        return None
    if array.dtype == np.float64 and (array.flags.forc or array.size <= CACHE_VALUES):
        total = np.vdot(flat := array.ravel("K"), flat)
    else:
        with np.errstate(all="ignore"):
            total = array.sum(dtype=np.float64)
    if math.isfinite(total):
        return None
    if array.ndim == 0:
        return None if np.isfinite(array) else ()
    for rows in row_pieces(len(array), array[0].size):
        bad = np.argwhere(~np.isfinite(array[rows]))
        if len(bad):
            return (rows.start + int(bad[0, 0]), *(int(i) for i in bad[0, 1:]))
    return None  # only the sum overflowed
