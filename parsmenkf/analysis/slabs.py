"""The passes over the state, slab by slab, so that no rank holds the whole ensemble."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parsmenkf.analysis.local_inflation import LocalInflation
from parsmenkf.errors import RunError
from parsmenkf.filters.update import Step, Update
from parsmenkf.kernels.anomalies import centre, inflate, relax, variance
from parsmenkf.kernels.arrays import Array, Indices, Rows, first_non_finite, pieces, row_pieces
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.parallel.matrices import SLAB_VALUES, DistributedEnsemble
from parsmenkf.settings.method import Method
from parsmenkf.solvers.dispatch import OVERFLOW

Bounds = Callable[[Rows], tuple[Array, Array]]
# Takes a rank's rows of a round, their prior, their analysis, and what works out their Step.signal.
Watch = Callable[[Rows, Array, Array, Callable[[], Array] | None], None]
_SAMPLED_ROWS = 1024  # about this many rows tell how much spread the analysis left


@dataclass(frozen=True)
class SlabCounts:
    clipped: float = 0.0
    spread_ratio: float = np.nan
    changed: bool = True  # whether the observations moved any value at all
    slow_locations: float = 0.0


def update_slabs(
    prior: DistributedEnsemble,
    posterior: DistributedEnsemble,
    update: Update,
    method: Method,
    inflation: float,
    bounds: Bounds | None,
    watch: Watch | None,
    local: LocalInflation | None,
) -> SlabCounts:
    """Read, apply, relax, bound and write each slab. Collective."""
    team, stored = prior.team, getattr(posterior.local, "dtype", np.float64)
    clipped, changed, shrinkage = 0, False, np.zeros(2)
    for step in update.steps:
        rows, slab = step.round_[team.rank], prior.fetch(step.round_)
        result, factors = local.apply(step, slab) if local else _apply(step, slab, method, inflation)
        if len(slab):
            changed = changed or bool((result != slab).any())
            if method.rtps:
                result = relax(result, factors * np.sqrt(variance(centre(slab)[1])), method.rtps)
            if method.rtpp:
                result = result + method.rtpp * (factors[:, None] * centre(slab)[1] - centre(result)[1])
            sample = _sample(rows, prior)
            shrinkage += _variance_ratios(slab[sample], result[sample], factors[sample])
            if first_non_finite(result.astype(stored, copy=False)) is not None:
                update.failures.append(OVERFLOW)
            if bounds is not None:
                low, high = (limit[:, None] for limit in bounds(rows))
                clipped += int(np.count_nonzero((result < low) | (result > high)))
                np.clip(result, low, high, out=result)
        if watch is not None:
            watch(rows, slab, result, partial(step.signal, factors) if step.signal and len(slab) else None)
        posterior.put(step.round_, result)
    failed, slow, clips, changes, total, number = team.reduce(
        np.array([len(update.failures), sum(update.slow), clipped, changed, *shrinkage])
    ).tolist()
    if failed:
        raise RunError(next(found[0] for found in team.allgather(update.failures[:1]) if found))
    return SlabCounts(clips, (total / number) ** 0.5 if number else np.nan, changes > 0, slow)


def _apply(step: Step, slab: Array, method: Method, inflation: float) -> tuple[Array, Array]:
    """Return a slab's analysis, and the factor that each row got."""
    result, reached = step.apply(slab) if len(slab) else (slab, None)
    factors = np.full(len(slab), inflation)
    if reached is not None and inflation != 1:
        if method.inflate_everywhere:
            result[~reached] = inflate(slab[~reached], factors[~reached])
        else:
            factors[~reached] = 1
    return result, factors


def add_noise(prior: DistributedEnsemble, posterior: DistributedEnsemble, std: Any, streams: Streams) -> None:
    """Add independent noise to every value. Each rank draws for what it holds."""
    blocks = max(SLAB_VALUES // (BLOCK_ROWS * max(len(prior.own_members), 1)), 1)
    for rows in pieces(prior.local.shape[0], blocks * BLOCK_ROWS):
        where = slice(prior.first_row + rows.start, prior.first_row + rows.stop)
        noise = streams.normal("model", prior.own_members, where)
        noise *= std if isinstance(std, int | float) else std[rows]
        posterior.store[rows] = prior.local[rows] + noise.T


def copy_rows(source: DistributedEnsemble, target: DistributedEnsemble) -> None:
    for rows in row_pieces(source.local.shape[0], source.local.shape[1], SLAB_VALUES):
        target.store[rows] = source.local[rows]


def _sample(rows: Rows, state: DistributedEnsemble) -> slice | Indices:
    """Pick rows of a slab by their global number, so that the sample does not depend on the ranks."""
    stride = (state.n_rows // _SAMPLED_ROWS) | 1
    if isinstance(rows, slice):
        return slice(-(state.first_row + rows.start) % stride, None, stride)
    return np.flatnonzero((state.first_row + rows) % stride == 0)


def _variance_ratios(before: Array, after: Array, factors: Array) -> tuple[float, int]:
    """Return the sum and the number of posterior over prior variances. Ratios mix well across units."""
    both = variance(centre(np.concatenate([before, after]))[1])
    prior = both[: len(before)] * factors**2
    ratios = (both[len(before) :] / prior)[prior > 0]
    return float(np.add.reduce(ratios)), len(ratios)
