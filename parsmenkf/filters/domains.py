"""Which rank analyses which locations, and which observations it needs for them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from parsmenkf.filters.update import Step
from parsmenkf.kernels.anomalies import transform
from parsmenkf.kernels.arrays import Array, Indices, Mask, pieces
from parsmenkf.kernels.neighbours import LEAF, Tree, build_tree, survey
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, ByRow, DistributedEnsemble
from parsmenkf.parallel.threads import spread_over_threads, thread_count
from parsmenkf.state.geometry import ColumnSet, Geometry

# Takes (values, locations, N), the locations' points, and them in clusters of LEAF. Returns the analysis
# and which locations were reached.
Analyse = Callable[[Array, Array, Indices], tuple[Array, Mask]]
Cost = Callable[[Array, int], Array]  # of a location, from its count of observations and of values

_SAMPLES = 256  # a rank counts the observations near this many locations of a patch


@dataclass(frozen=True)
class _Share:
    patch: ColumnSet
    slabs: list[list[Indices]]  # the locations of each round and rank


class LocalDomains:
    """Making one is collective."""

    def __init__(self, state: DistributedEnsemble, geometry: Geometry, used: Mask, cost: Cost) -> None:
        self.state, self.team, self.geometry = state, state.team, geometry
        self.reach = geometry.reach
        self.obs_points = self.reach.embed(geometry.obs_coords, geometry.obs_levels)
        self.own_rows_only = isinstance(state, ByRow)  # then the caller has dealt the locations already
        if self.own_rows_only:
            self.obs_points = self.team.join(
                self.obs_points, Blocks(self.team.allgather(len(self.obs_points)))
            )
        self.tree = build_tree(self.obs_points[used], np.flatnonzero(used), self.reach.packed)
        # A file is best read in its own order, and memory in compact clusters.
        self.clustered = not self.team.any(not isinstance(state.local, np.ndarray))
        self.shares = [self._deal(patch, cost) for patch in geometry.patches if len(patch.coords)]
        self.has_unlocated = self.team.any(len(geometry.unlocated) > 0)
        covered = len(geometry.unlocated) + sum(patch.offsets.size for patch in geometry.patches)
        self.covers_all_rows = covered == state.local.shape[0]
        marks = np.zeros(len(self.tree.points), bool)
        for share in self.shares:
            for slabs in share.slabs:
                points = self._points(share.patch, slabs[self.team.rank])
                survey(self.tree, points[self._clusters(points)], 2 * LEAF, marks)
        self.halo = np.sort(self.tree.labels[marks])  # the observations within this rank's reach
        labels = np.where(marks, np.searchsorted(self.halo, self.tree.labels), -1)
        self.halo_tree = self.tree._replace(labels=labels)

    def fetch_halo(self, members: Blocks, *matrices: Array) -> list[Array]:
        """Return the halo's rows, (halo, N), of matrices given as (own members, m). Collective."""
        halos = self.team.allgather(self.halo)
        results = [np.empty((len(self.halo), members.total)) for _ in matrices]
        for columns, result in zip(matrices, results, strict=True):
            source = ByMember(self.team, columns.T, members)
            for part in pieces(max(map(len, halos)), source.slab_rows(SLAB_VALUES)):
                result[part] = source.fetch([halo[part] for halo in halos])
        return results

    def steps(self, analyse: Analyse, unlocated_weights: Array | None) -> Iterator[Step]:
        for share in self.shares:
            for slabs in share.slabs:
                own = slabs[self.team.rank]
                if self.own_rows_only:
                    round_ = [share.patch.rows(own).ravel()] * self.team.size
                else:
                    round_ = [share.patch.rows(locations).ravel() for locations in slabs]
                yield Step(round_, partial(self._apply, analyse, self._points(share.patch, own)))
        if unlocated_weights is not None:
            rows, ranks = self.geometry.unlocated, 1 if self.own_rows_only else self.team.size
            for part in pieces(len(rows), ranks * self.state.slab_rows(SLAB_VALUES)):
                round_ = np.array_split(rows[part], ranks) * (self.team.size // ranks)
                yield Step(round_, lambda slab: (transform(slab, unlocated_weights), None))

    def _apply(self, analyse: Analyse, points: Array, slab: Array) -> tuple[Array, Mask]:
        values = np.ascontiguousarray(slab).reshape(-1, len(points), slab.shape[1])
        result, reached = analyse(values, points, self._clusters(points))
        return result.reshape(slab.shape), np.tile(reached, len(values))

    def _points(self, patch: ColumnSet, locations: Indices) -> Array:
        return self.reach.embed(
            patch.coords[locations], None if patch.levels is None else patch.levels[locations]
        )

    def _clusters(self, points: Array) -> Indices:
        order = np.arange(len(points))
        return order if self.clustered else build_tree(points, order, self.tree.reach).labels

    def _deal(self, patch: ColumnSet, cost: Cost) -> _Share:
        """Cut the locations into slabs of equal work. A rank's slabs adjoin, so that its halo is small."""
        values, count = patch.offsets.shape
        order = np.arange(count)
        if self.clustered:
            order = build_tree(self._points(patch, order), order, self.tree.reach).labels
        most = max(2 * SLAB_VALUES // (values * self.state.n_members), LEAF)
        if self.own_rows_only or self.team.size == 1:
            parts = pieces(count, most // LEAF * LEAF)
            return _Share(patch, [[order[part]] * self.team.size for part in parts])
        ranks, rank = self.team.size, self.team.rank
        edges = np.array(Blocks.even(count, min(count, _SAMPLES * ranks)).starts)
        samples, nearby = order[(edges[:-1] + edges[1:]) // 2], np.zeros(len(edges) - 1)
        points = self._points(patch, samples[rank::ranks])
        nearby[rank::ranks] = survey(self.tree, points, 1, np.zeros(len(self.tree.points), bool))
        each = cost(self.team.reduce(nearby), values)
        each += each.mean() / 16  # keeps the slabs of the cheapest locations from needing very many rounds
        work = np.concatenate([[0], np.cumsum(each * np.diff(edges))])
        rounds = int(np.ceil(work[-1] / (ranks * most * each.min())))
        cuts = np.interp(np.linspace(0, work[-1], ranks * rounds + 1), work, edges)
        cuts = np.append(np.round(cuts[:-1] / LEAF).astype(int) * LEAF, count)
        slabs = [order[first:last] for first, last in pairwise(cuts)]
        return _Share(patch, [slabs[round_::rounds] for round_ in range(rounds)])


def over_clusters(function: Callable[[Indices], None], order: Indices) -> None:
    """Share a slab's locations among this rank's threads."""
    parts = 1 if thread_count() == 1 or len(order) < 16 * LEAF else 4 * thread_count()
    step = -(-len(order) // (parts * LEAF)) * LEAF
    spread_over_threads(function, [order[part] for part in pieces(len(order), step)])


def empty_tree() -> Tree:
    """Return a tree on which to call the compiled loops once. Making it compiles the search."""
    tree = build_tree(np.zeros((0, 4)), np.zeros(0, np.intp), np.ones(9))
    survey(tree, tree.points, 1, np.zeros(0, bool))
    return tree
