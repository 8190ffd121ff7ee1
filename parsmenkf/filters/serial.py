"""eakf and enkf-serial: run through the observations in order, and then replay their records on the state.

The ranks hold consecutive blocks of the observations and take turns. A rank makes its block's records and
broadcasts them, and later ranks replay them on their own predictions. Then each gets its halo's records.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from parsmenkf.filters.domains import LocalDomains, empty_tree, over_clusters
from parsmenkf.filters.halo import Halo, tree_of_used
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import centred_increments, transform_everywhere
from parsmenkf.kernels.arrays import Array, Indices, Mask, count, pieces
from parsmenkf.kernels.neighbours import Tree
from parsmenkf.kernels.serial import (
    assimilate_in_turn,
    assimilate_unlocalized,
    replay_everywhere,
    replay_locations,
)
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.matrices import DistributedEnsemble
from parsmenkf.settings.method import Method
from parsmenkf.state.geometry import Geometry


def prepare(
    state: DistributedEnsemble,
    observed: Observed,
    method: Method,
    inflation: float,
    geometry: Geometry | None,
) -> Update:
    team, size = state.team, state.n_members
    with team.root_first():
        compile_serial()
    predicted, d, noise = observed.whitened(method.stochastic)  # a rejected row is zero, and does nothing
    predicted *= np.sqrt(size - 1)
    predicted -= d[:, None]
    transform = np.eye(size)  # what the observations do without localization

    def in_turn(work: Callable[[], None]) -> Array:
        for owner in range(team.size):
            if owner == team.rank:
                work()
            team.start_broadcast(transform, owner).wait()
        return centred_increments(transform, inflation)

    if geometry is None:
        increments = in_turn(lambda: assimilate_unlocalized(predicted, noise, transform))
        return Update(transform_everywhere(state, increments))
    domains = LocalDomains(state, geometry, replay_cost)
    records = _make_records(domains.halo, predicted, noise, observed.used)
    weights = in_turn(lambda: replay_everywhere(transform, records)) if domains.most_unlocated else None
    steps = domains.steps(
        partial(replay, *domains.halo.share(observed.used, records), inflation, True), weights
    )
    return Update(steps, domains.covers_all_rows)


def _make_records(halo: Halo, predicted: Array, noise: Array, used: Mask) -> Array:
    """Return the records of this rank's observations. It overwrites `predicted`. Collective."""
    team, points, width = halo.team, halo.points, 2 * predicted.shape[1]
    records, blocks = np.empty((len(predicted), width)), team.blocks(len(predicted))
    for owner, height in enumerate(blocks.counts):
        if owner == team.rank:
            assimilate_in_turn(predicted, noise, points, tree_of_used(points, used, halo.taper), records)
        # No piece is longer than an even share, however uneven the blocks are.
        for rows in pieces(height * (blocks.starts[owner + 1] < blocks.total), -(-blocks.total // team.size)):
            message: list[Any] = [records[rows], points[rows], used[rows]]
            if owner != team.rank:
                message = [np.empty((count(rows), *part.shape[1:]), part.dtype) for part in message]
            team.start_broadcasts(message, [owner] * 3).wait()
            if owner < team.rank:
                settings = (tree_of_used(message[1], message[2], halo.taper), message[0], 1.0, True)
                reached = np.zeros(len(points), bool)
                work = partial(_replay_part, predicted[None], reached, points, settings)
                over_clusters(work, np.flatnonzero(used))
    return records


def replay(
    tree: Tree, records: Array, inflation: float, in_turn: bool, prior: Array, points: Array, order: Indices
) -> tuple[Array, Mask]:
    """Return (values, locations, N) after the records that reach them, and who was reached."""
    values, reached = prior.copy(), np.zeros(len(points), bool)
    settings = (tree, records, float(inflation), in_turn)
    over_clusters(partial(_replay_part, values, reached, points, settings), order)
    return values, reached


def _replay_part(values: Array, reached: Mask, points: Array, settings: Any, order: Indices) -> None:
    replay_locations(values, reached, points, order, *settings)


def replay_cost(nearby: Array, values: int) -> Array:
    return 10 + (nearby + 5) * (values + 2)


@cache
def compile_serial() -> None:
    tree, nothing, order = empty_tree(), np.zeros((0, 2)), np.zeros(0, np.intp)
    assimilate_in_turn(nothing, nothing, nothing, tree, nothing)
    assimilate_unlocalized(nothing, nothing, nothing)
    replay_everywhere(nothing, nothing)
    replay_locations(nothing[None], np.zeros(0, bool), nothing, order, tree, nothing, 1.0, True)
