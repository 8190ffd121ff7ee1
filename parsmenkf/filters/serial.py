"""eakf and enkf-serial: run through the observations in order, and then replay their records on the state.

The ranks hold consecutive blocks of the observations and take turns. A rank makes its block's records and
broadcasts them; later ranks replay them on their own predictions, and all keep those within their reach.
"""

from functools import cache, partial

import numpy as np

from parsmenkf.filters.domains import LocalDomains, empty_tree, over_clusters
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import centred_increments, transform_everywhere
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.neighbours import Tree, build_tree
from parsmenkf.kernels.serial import (
    assimilate_in_turn,
    assimilate_unlocalized,
    replay_everywhere,
    replay_locations,
)
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember, DistributedEnsemble
from parsmenkf.settings.method import Method
from parsmenkf.state.geometry import Geometry


def prepare_serial(
    state: DistributedEnsemble,
    observed: Observed,
    method: Method,
    inflation: float,
    geometry: Geometry | None,
) -> Update:
    team, size = state.team, state.n_members
    with team.root_first():
        compile_serial()
    blocks, predicted, noise = _deal_observations(observed, method.stochastic)
    transform = np.eye(size)  # what the observations do without localization
    if geometry is None:
        for owner in range(team.size):
            if owner == team.rank:
                assimilate_unlocalized(predicted, noise, transform)
            team.start_broadcast(transform, owner).wait()
        return Update(transform_everywhere(state, centred_increments(transform, inflation)))
    territory = LocalDomains(state, geometry, observed.used, replay_cost)
    own_points, kept = territory.obs_points[blocks[team.rank]], np.empty((len(territory.halo), 2 * size))
    for owner, block in enumerate(blocks):
        records = np.empty((len(block), 2 * size))
        if owner <= team.rank:
            tree = build_tree(territory.obs_points[block], np.arange(len(block)), territory.tree.reach)
        if owner == team.rank:
            assimilate_in_turn(predicted, noise, own_points, tree, records)
        team.start_broadcast(records, owner).wait()
        if owner < team.rank:
            order = np.arange(len(predicted))
            predicted = replay(tree, records, 1.0, True, predicted[None], own_points, order)[0][0]
        if territory.has_unlocated:
            replay_everywhere(transform, records)
        _, in_halo, in_block = np.intersect1d(territory.halo, block, assume_unique=True, return_indices=True)
        kept[in_halo] = records[in_block]
    weights = centred_increments(transform, inflation) if territory.has_unlocated else None
    steps = territory.steps(partial(replay, territory.halo_tree, kept, inflation, True), weights)
    return Update(steps, territory.covers_all_rows)


def replay(
    tree: Tree, records: Array, inflation: float, in_turn: bool, prior: Array, points: Array, order: Indices
) -> tuple[Array, Mask]:
    """Return (values, locations, N) after the records that reach them, and who was reached."""
    values, reached = prior.copy(), np.zeros(len(points), bool)
    settings = (tree, records, float(inflation), in_turn)
    over_clusters(lambda part: replay_locations(values, reached, points, part, *settings), order)
    return values, reached


def replay_cost(nearby: Array, values: int) -> Array:
    return 10 + (nearby + 5) * (values + 2)


@cache
def compile_serial() -> None:
    tree, nothing, order = empty_tree(), np.zeros((0, 2)), np.zeros(0, np.intp)
    assimilate_in_turn(nothing, nothing, nothing, tree, nothing)
    assimilate_unlocalized(nothing, nothing, nothing)
    replay_everywhere(nothing, nothing)
    replay_locations(nothing[None], np.zeros(0, bool), nothing, order, tree, nothing, 1.0, True)


def _deal_observations(observed: Observed, perturbed: bool) -> tuple[list[Indices], Array, Array]:
    """Return each rank's observations, and this rank's whitened predictions less the values, and noise."""
    team = observed.predicted.team
    v, d = observed.columns()
    used = np.flatnonzero(observed.used)
    blocks = [used[part] for part in Blocks.even(len(used), team.size).slices]

    def fetch(columns: Array) -> Array:
        return np.ascontiguousarray(ByMember(team, columns.T, v.blocks).fetch(blocks))

    predicted = fetch(v.tops) * np.sqrt(v.blocks.total - 1) - d[blocks[team.rank], None]
    return blocks, predicted, fetch(observed.own_noise()) if perturbed else np.zeros((len(predicted), 0))
