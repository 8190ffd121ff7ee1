"""Observation operators H. `predict` takes a rank's (n, members) state and gives its (m, members) H(X)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Readable, Rows, pieces, row_pieces
from parsmenkf.parallel.matrices import SLAB_VALUES


@dataclass(frozen=True)
class _OnDemand:
    """Predictions made as their rows are read, so that H(X) is never held whole beside V."""

    shape: tuple[int, ...]
    make: Callable[[Rows], Array]

    def __getitem__(self, rows: Rows) -> Array:
        return self.make(rows)


@dataclass(frozen=True)
class Select:
    indices: Indices
    linear: ClassVar[bool] = True

    def predict(self, state: Readable) -> Readable:
        return _OnDemand((len(self.indices), state.shape[1]), lambda rows: _take(state, self.indices[rows]))


@dataclass(frozen=True)
class Linear:
    matrix: Any  # (m, n): an array, or a sparse matrix in CSR form
    linear: ClassVar[bool] = True

    def predict(self, state: Readable) -> Readable:
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            result = np.zeros((len(matrix), state.shape[1]))
            for part in row_pieces(state.shape[0], state.shape[1], 8 * SLAB_VALUES):
                result += matrix[:, part] @ np.asarray(state[part], np.float64)
            return result
        return _OnDemand((matrix.shape[0], state.shape[1]), lambda rows: _product(matrix[rows], state))


@dataclass(frozen=True)
class Function:
    function: Callable[[Array], Array]
    linear: ClassVar[bool] = False

    def predict(self, state: Readable) -> Readable:
        return self.function(state[slice(0, state.shape[0])])


@dataclass(frozen=True)
class Given:
    """Predictions that the model made itself. Inflation can only scale their anomalies."""

    predicted: Readable
    linear: ClassVar[bool] = True

    def predict(self, state: Readable) -> Readable:
        return self.predicted


Operator = Select | Linear | Function | Given


def _take(state: Readable, rows: Indices) -> Array:
    """Return some rows, in the state's own memory order. `take` would copy a state of neither order whole."""
    if isinstance(state, np.ndarray) and state.flags.forc and state.flags.aligned:
        return state.take(rows, 0) if state.flags.c_contiguous else state.T.take(rows, 1).T
    return state[rows]


def _product(matrix: Any, state: Readable) -> Array:
    """Return sparse @ state, reading only the rows that it needs."""
    if isinstance(state, np.ndarray) and state.dtype == np.float64 and state.flags.c_contiguous:
        return matrix @ state  # anything else SciPy would copy whole
    needed, columns = np.unique(matrix.indices, return_inverse=True)
    narrow = type(matrix)((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(needed)))
    result = np.zeros((matrix.shape[0], state.shape[1]))
    for part in pieces(len(needed), 4 * SLAB_VALUES // max(state.shape[1], 1)):
        result += narrow[:, part] @ np.asarray(state[needed[part].astype(np.intp)], np.float64)
    return result
