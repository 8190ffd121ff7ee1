"""The mean and spread of a distributed ensemble, without gathering it."""

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.matrices import DistributedEnsemble


def moments(ensemble: DistributedEnsemble, rows: slice | None = None) -> tuple[Array, Array]:
    """Return the mean and the standard deviation (divisor N - 1) of some rows, or of all. Collective."""
    block = np.asarray(ensemble.local[rows or slice(0, ensemble.local.shape[0])], np.float64)
    size = ensemble.n_members
    rough = ensemble.sum_over_members(block.sum(axis=1)) / size
    block = block - rough[:, None]
    shift, square = ensemble.sum_over_members(
        np.stack([block.sum(axis=1), np.einsum("ij,ij->i", block, block)])
    )
    return rough + shift / size, np.sqrt(np.maximum(square - shift**2 / size, 0) / max(size - 1, 1))
