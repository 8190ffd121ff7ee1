"""The domain decomposition of a localized filter: which rank analyses which columns, in which round."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parsmenkf.filters.halo import Halo, OwnObservations
from parsmenkf.filters.update import Step
from parsmenkf.kernels.anomalies import transform
from parsmenkf.kernels.arrays import Array, Indices, Mask, Rows, pieces
from parsmenkf.kernels.neighbours import LEAF, Tree, build_tree, covering_boxes, survey
from parsmenkf.parallel.bisection import Bisection
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import NO_ROWS, SLAB_VALUES, ByMember, DistributedEnsemble
from parsmenkf.parallel.team import Team
from parsmenkf.parallel.threads import spread_over_threads, thread_count
from parsmenkf.state.columns import GridColumns
from parsmenkf.state.geometry import Geometry, LocatedColumns
from parsmenkf.state.lattice import farthest_node

# Takes (values, locations, N), the locations' points, and them in clusters of LEAF. Returns the analysis
# and which locations were reached.
Analyse = Callable[[Array, Array, Indices], tuple[Array, Mask]]
Cost = Callable[[Array, int], Array]  # of a location, from its count of observations and of values
# A scaling study sets this, to work out the halos on other numbers of ranks. All ranks call it.
WATCH: ContextVar[Callable[[Team, Geometry, Cost], None] | None] = ContextVar("watch", default=None)

# The columns that estimate the work: at least so many for each rank, and at most so many in all.
_SAMPLES, _MOST_SAMPLES = 256, 2**17
_BOXES = 64  # that a rank publishes
_STRATA = 16  # a slab takes columns from this many parts of a domain, so that slabs have equal work
_NO_COLUMNS = np.zeros(0, np.intp)


@dataclass(frozen=True)
class _Share:
    """A rank's columns of one set."""

    columns: Indices
    table: Array  # a row for each: x, y, z, and the level of each layer
    order: Indices  # the rows of both, in the order of analysis


class LocalDomains:
    """Making one is collective. The geometry's observations are this rank's block of them."""

    def __init__(self, state: DistributedEnsemble, geometry: Geometry, cost: Cost) -> None:
        geometry = _with_typical_radii(state.team, geometry)
        if watch := WATCH.get():
            watch(state.team, geometry, cost)
        self.state, self.team, self.geometry = state, state.team, geometry
        self.sets = [columns for columns in geometry.sets if columns.count]
        covered = len(geometry.unlocated) + sum(s.count * s.shape[0] * s.shape[1] for s in self.sets)
        self.covers_all_rows = covered == state.local.shape[0]
        # Where the state is split by rows, the caller has dealt the columns already.
        self._holders = state.members.counts if isinstance(state, ByMember) and self.team.size > 1 else []
        facts = np.array([getattr(state.local, "on_disk", False), len(geometry.unlocated), len(self.sets)])
        self.on_disk, self.most_unlocated, most_sets = self.team.reduce(facts, "MAX").tolist()
        own = OwnObservations(geometry)
        # So few columns are not worth the exchanges that would even out their work.
        many = self._holders and sum(located.count for located in self.sets) > _SAMPLES
        regions, costs = self._bisect(own, cost) if many else (None, None)
        self._shares, boxes, margins = [], [np.zeros((0, 8))], np.zeros(8)
        for located in self.sets:
            columns, table = self._deal(located, regions)
            points = table if table.shape[1] == 4 else _with_level(table[:, :3], np.nan)
            if self.on_disk:  # a file is best read in its own order, and memory in compact clusters
                order = np.argsort(columns)
                parts = pieces(len(order), -(-len(order) // max(_BOXES // len(self.sets), 1)))
                trees = (build_tree(points[order[part]], order[part], own.taper) for part in parts)
                boxes += [tree.boxes[:1].copy() for tree in trees]
            else:
                tree = build_tree(points, np.arange(len(columns)), own.taper)
                order = tree.labels
                boxes.append(covering_boxes(tree, _BOXES // len(self.sets)))
            self._shares.append(_Share(columns, table, order))
            if geometry.stride > 1 and isinstance(located, GridColumns) and self.team.size > 1:
                arguments = (located.grid.grid, located.live.rows(columns), geometry.stride, geometry.taper)
                margins[4:7] = np.maximum(margins[4:7], farthest_node(*arguments))
        self.halo = Halo(self.team, own, np.concatenate(boxes) + margins, max(_BOXES, most_sets))
        self._slabs, self._rounds = self._count_slabs(costs)

    def steps(
        self,
        analyse: Analyse,
        unlocated_weights: Array | None,
        strided: Callable[[LocatedColumns, Indices], Analyse] | None = None,
        signal: Analyse | None = None,
    ) -> Iterator[Step]:
        """Yield each round of slabs with its analysis. Collective, to its end.

        `strided` gives the analysis of some columns, in place of `analyse`.
        `signal` takes one column, of the inflation, and returns one of the degrees of freedom for signal.
        """
        slabs = self._own_slabs()
        for _ in range(self._rounds):
            number, chosen = next(slabs, (0, _NO_COLUMNS))
            share = self._shares[number] if len(chosen) else _Share(chosen, np.zeros((0, 4)), chosen)
            round_ = self._round(number, share.columns[chosen])
            own = strided(self.sets[number], share.columns[chosen]) if strided and len(chosen) else analyse
            table = share.table[chosen]
            yield Step(round_, partial(self._apply, own, table), signal and partial(self._map, signal, table))
        if unlocated_weights is not None:
            rows, ranks = self.geometry.unlocated, len(self._holders) or 1
            for part in pieces(self.most_unlocated, ranks * self.state.slab_rows(SLAB_VALUES)):
                round_ = [*np.array_split(rows[part], ranks)] * (self.team.size // ranks)
                yield Step(round_, lambda slab: (transform(slab, unlocated_weights), None))

    def _apply(self, analyse: Analyse, table: Array, slab: Array) -> tuple[Array, Mask]:
        points, layers = table, table.shape[1] - 3
        if layers > 1:
            points = _with_level(np.tile(table[:, :3], (layers, 1)), table[:, 3:].T.ravel())
        order = np.arange(len(points))
        if layers > 1 or self.on_disk:
            order = build_tree(points, order, self.halo.taper).labels
        values = np.ascontiguousarray(slab).reshape(-1, len(points), slab.shape[1])
        result, reached = analyse(values, points, order)
        return result.reshape(slab.shape), np.tile(reached, len(values))

    def _map(self, function: Analyse, table: Array, values: Array) -> Array:
        return self._apply(function, table, values[:, None])[0].ravel()

    def _bisect(self, own: OwnObservations, cost: Cost) -> tuple[Bisection, Array]:
        """Return regions of equal work, and the mean cost of a column of each set, from a sample."""
        team, total = self.team, sum(located.count for located in self.sets)
        wanted, random = min(max(_SAMPLES * team.size, total // 16), _MOST_SAMPLES), np.random.default_rng(0)
        points, keys = [], []
        for located in self.sets:
            size = min(-(-wanted * located.count // total), located.count)
            # Evenly spaced columns could all fall on a few lines of a grid.
            columns = ((np.arange(size) + random.random(size)) * (located.count / size)).astype(np.intp)
            shares = Blocks.even(size, team.size)
            coords = located.coords(columns[shares[team.rank]])
            points.append(team.join(self.geometry.taper.embed(coords, None), shares))
            keys.append(self._keys(points[-1], columns / located.count))
        nearby = team.reduce(own.count_near(np.concatenate(points)).astype(float))
        parts = Blocks(map(len, points)).slices
        costs = [
            s.shape[1] * cost(nearby[part], s.shape[0]) for s, part in zip(self.sets, parts, strict=True)
        ]
        weights = np.concatenate(
            [each * s.count / len(each) for s, each in zip(self.sets, costs, strict=True)]
        )
        weights += weights.mean() / 16  # keeps the cheapest columns from all going to one rank
        return Bisection(np.concatenate(keys), weights, team.size), np.array([each.mean() for each in costs])

    def _keys(self, points: Array, fractions: Array) -> Array:
        """Part the columns that share a coordinate, by their numbers."""
        return points[:, :3] + 1e-6 * self.geometry.taper.straight_radius * fractions[:, None]

    def _deal(self, located: LocatedColumns, regions: Bisection | None) -> tuple[Indices, Array]:
        """Look up a block of the columns, and send each to its region. Return those that end up here."""
        team, taper, layers = self.team, self.geometry.taper, located.shape[1]
        blocks = Blocks.even(located.count, len(self._holders) or 1)
        block, received = blocks[team.rank if self._holders else 0], []
        for part in pieces(blocks.counts[0], max(self.state.slab_rows(2 * SLAB_VALUES) // layers, LEAF)):
            columns = np.arange(block.start + part.start, min(block.start + part.stop, block.stop))
            table = np.full((len(columns), 4 + layers), np.nan)
            table[:, 0], table[:, 1:5] = columns, taper.embed(located.coords(columns), None)
            if taper.vertical_radius is not None and (levels := located.levels(columns)) is not None:
                table[:, 4:] = levels.T
            if regions:
                owners = regions.owners(self._keys(table[:, 1:], columns / located.count))
                table = table[np.argsort(owners, kind="stable")]
                sends = Blocks(np.bincount(owners, minlength=team.size)).slices
                table = team.deliver([table[rows] for rows in sends])
            received.append(table)
        numbers = np.concatenate([table[:, 0] for table in received]).astype(np.intp)
        return numbers, np.concatenate([table[:, 1:] for table in received])

    def _count_slabs(self, costs: Array | None) -> tuple[list[int], int]:
        """Return this rank's slabs of each set, and the rounds. All ranks spread their work over them all."""
        rows = self.state.slab_rows(SLAB_VALUES * (1 if self.on_disk else 2))  # there memory is short
        held = [len(share.columns) for share in self._shares]
        most = [max(rows // (s.shape[0] * s.shape[1] * LEAF), 1) * LEAF for s in self.sets]
        slabs = [-(-count // limit) for count, limit in zip(held, most, strict=True)]
        rounds = int(self.team.reduce(np.array([sum(slabs)]), "MAX")[0])
        if costs is not None and any(held):
            spare = (rounds - sum(slabs)) * (costs * held / (costs @ held))
            slabs = (slabs + spare.astype(int)).tolist()
        return slabs, rounds

    def _own_slabs(self) -> Iterator[tuple[int, Indices]]:
        """Yield each slab's set, and its rows of that set's share."""
        strata = _STRATA if self._holders and not self.on_disk else 1
        strata = strata if self.geometry.stride == 1 else min(strata, 4)  # neighbours share their nodes
        for number, (share, slabs) in enumerate(zip(self._shares, self._slabs, strict=True)):
            held = len(share.order)
            for slab in range(slabs):
                run = -(-held // (slabs * strata * LEAF)) * LEAF
                places = (np.arange(slab * run, held, slabs * run)[:, None] + np.arange(run)).ravel()
                yield number, share.order[places[places < held]]

    def _round(self, number: int, columns: Indices) -> Sequence[Rows]:
        """Tell the ranks that hold members which columns this one wants. Return the rows that each wants."""
        team = self.team
        wishes = [np.append(number, columns)] * team.size
        if self._holders:
            sends = [wishes[0][: None if members else 0] for members in self._holders]
            coming = team.announce([len(send) for send in sends])
            heard = team.deliver(sends, coming)
            wishes = [wishes[0] if rank == team.rank else heard[coming[rank]] for rank in range(team.size)]
        return [
            self.sets[wish[0]].rows(wish[1:]).ravel()
            if len(wish) > 1 and (self._holders or rank == team.rank)
            else NO_ROWS
            for rank, wish in enumerate(wishes)
        ]


def _with_typical_radii(team: Team, geometry: Geometry) -> Geometry:
    """Where observations have their own radii, the taper's only shape the clusters and the domains."""
    if (radii := geometry.obs_radii) is None:
        return geometry
    number, horizontal, vertical = team.reduce(np.array([len(radii), *(1 / radii).sum(axis=0)]))
    taper = replace(geometry.taper, radius=number / horizontal if number else 1.0)
    if taper.vertical_radius and vertical:
        taper = replace(taper, vertical_radius=number / vertical)
    return replace(geometry, taper=taper)


def _with_level(points: Array, level: Array | float) -> Array:
    return np.column_stack([points, np.broadcast_to(level, len(points))])


def over_clusters(function: Callable[[Indices], None], order: Indices) -> None:
    """Share a slab's locations among this rank's threads."""
    parts = 1 if thread_count() == 1 or len(order) < 16 * LEAF else 4 * thread_count()
    step = -(-len(order) // (parts * LEAF)) * LEAF
    spread_over_threads(function, [order[part] for part in pieces(len(order), step)])


def empty_tree() -> Tree:
    """Return a tree on which to call the compiled loops once. Making it compiles the search."""
    tree = build_tree(np.zeros((0, 4)), np.zeros(0, np.intp), np.ones(9))
    survey(tree, tree.boxes[:0], np.zeros(0, bool))
    return tree
