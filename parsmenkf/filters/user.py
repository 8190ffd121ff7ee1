"""A user's own filter: a function from whitened observations to the ensemble's weights."""

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import centred_increments, transform_everywhere
from parsmenkf.kernels.arrays import Array
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import DistributedEnsemble
from parsmenkf.plugins import calling
from parsmenkf.settings.filters import GlobalFilter, LocalFilter
from parsmenkf.settings.method import Method
from parsmenkf.solvers.rows import compress


def prepare(
    state: DistributedEnsemble, observed: Observed, method: Method, inflation: float, geometry: None
) -> Update:
    """Only the root calls a global filter, so the ranks agree even if it draws numbers of its own."""
    team, size, own = state.team, state.n_members, method.algorithm
    assert isinstance(own, GlobalFilter)
    if own.compressible:
        small = compress(team, lambda: observed.batches(own.stochastic), size, own.stochastic)
        rows = [small.v, small.innovation, small.noise]
    else:
        rows = observed.whitened(own.stochastic)
        held = team.blocks(int(observed.used.sum()))
        on_root = Blocks.on_root(held.total, team.size)
        rows = [team.redistribute(part[observed.used], held, on_root) for part in rows]
    increments, wanted = np.zeros((size, size)), observed.used_anywhere()
    with team.together():
        if team.is_root and wanted:
            increments[:] = user_increments(own, method.filter, inflation, *rows)
    team.start_broadcast(increments, 0).wait()
    return Update(transform_everywhere(state, increments))


def user_increments(
    own: GlobalFilter | LocalFilter, name: str, inflation: float, v: Array, d: Array, e: Array
) -> Array:
    """Call the filter, check its weights, and return them as `transform` takes them."""
    size = v.shape[1]
    with calling(f"The filter {name}"):
        weights = np.asarray(own.weights(v, d, e) if own.stochastic else own.weights(v, d))
    fits = weights.shape == (size, size) and weights.dtype.kind in "fiu"
    if not fits or not np.isfinite(weights).all():
        fault = "is not finite" if fits else f"has the shape {weights.shape} and the type {weights.dtype}"
        raise RunError(
            f"The filter {name} must return ({size}, {size}) finite real weights, but its result {fault}. "
            "Correct it."
        )
    return centred_increments(weights, inflation)
