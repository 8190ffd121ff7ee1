"""A rank's halo: the observations that may reach its columns, sent once by the ranks that hold them."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask, pieces
from parsmenkf.kernels.neighbours import Tree, build_tree, survey
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import batch_rows
from parsmenkf.parallel.team import Team
from parsmenkf.state.geometry import Geometry

Piece = tuple[slice, Mask, Sequence[Array]]  # some own observations, which of them are used, and their rows


class OwnObservations:
    """The positions of this rank's block of the observations."""

    def __init__(self, geometry: Geometry) -> None:
        self.points = geometry.taper.embed(geometry.obs_coords, geometry.obs_levels, geometry.obs_radii)
        self.taper = geometry.taper.packed

    @cached_property
    def tree(self) -> Tree:
        return build_tree(self.points, np.arange(len(self.points)), self.taper)

    def count_near(self, points: Array) -> Indices:
        boxes = np.hstack([points, np.zeros_like(points)])
        return survey(self.tree, boxes, np.zeros(len(self.points), bool))

    def rows_near(self, boxes: Array) -> Indices:
        marks = np.zeros(len(self.points), bool)
        survey(self.tree, boxes, marks)
        return np.sort(self.tree.labels[marks])


class Halo:
    """Making one is collective. The rows keep their global order.

    `boxes` enclose this rank's columns, and no rank has more than `most` of them.
    """

    def __init__(self, team: Team, own: OwnObservations, boxes: Array, most: int) -> None:
        self.team, self.points, self.taper = team, own.points, own.taper
        self.routes: list[Indices] = []  # the own observations that each rank needs
        if team.size > 1:
            published = np.tile(np.repeat([0, -np.inf], 4), (most, 1))  # boxes that nothing reaches
            published[: len(boxes)] = boxes
            published = team.join(published[None], Blocks([1] * team.size))
            self.routes = [own.rows_near(theirs) for theirs in published]
        self.sources = team.announce([len(route) for route in self.routes] or [len(own.points)])

    def receive(self, own: Iterable[Piece], widths: Sequence[int]) -> tuple[Tree, list[Array]]:
        """Return a tree of the halo's used observations, whose labels are rows of the halo's matrices.

        Collective. Every rank gives as many pieces, in rising order.
        """
        team, size = self.team, self.sources.total
        matrices, used = [np.empty((size, width)) for width in widths], np.empty(size, bool)
        first = 1 + self.points.shape[1]  # of the matrices' columns in a message
        points = self.points if team.size == 1 else np.empty((size, first - 1))
        filled = np.array(self.sources.starts[:-1])
        for rows, flags, parts in own:
            places: slice | Indices = rows
            if team.size > 1:
                table = np.column_stack([flags, self.points[rows], *parts])
                chosen = [route[slice(*route.searchsorted([rows.start, rows.stop]))] for route in self.routes]
                coming = team.announce([len(some) for some in chosen])
                table = team.deliver([table[some - rows.start] for some in chosen], coming)
                places = np.repeat(filled - coming.starts[:-1], coming.counts) + np.arange(coming.total)
                filled += coming.counts
                flags, points[places] = table[:, 0] > 0, table[:, 1:first]
                parts = np.split(table[:, first:], np.cumsum(widths[:-1], dtype=int), axis=1)
            used[places] = flags
            for matrix, part in zip(matrices, parts, strict=True):
                matrix[places] = part
        return tree_of_used(points, used, self.taper), matrices

    def share(self, used: Mask, matrix: Array) -> tuple[Tree, Array]:
        """As `receive`, for one matrix of all own observations."""
        if self.team.size == 1:
            return tree_of_used(self.points, used, self.taper), matrix
        longest, width = max(self.team.blocks(len(matrix)).counts), matrix.shape[1]
        parts = pieces(longest, batch_rows(self.team, width))
        tree, (halo,) = self.receive(((rows, used[rows], [matrix[rows]]) for rows in parts), [width])
        return tree, halo


def tree_of_used(points: Array, used: Mask, taper: Array) -> Tree:
    return build_tree(points if used.all() else points[used], np.flatnonzero(used), taper)


def sort_rows(tree: Tree, matrices: Sequence[Array]) -> Tree:
    """Move the rows into the tree's order, so that neighbours lie together in memory. Return their tree."""
    for matrix in matrices:
        for columns in pieces(matrix.shape[1], 8):  # a cache line of each row at a time, to copy little
            lines = matrix[:, columns].view(f"V{8 * (columns.stop - columns.start)}")[:, 0]
            lines[: len(tree.labels)] = lines[tree.labels]
    return tree._replace(labels=np.arange(len(tree.labels)))
