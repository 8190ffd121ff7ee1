"""A local filter's weights, solved at the nodes of a lattice and interpolated to the columns between them.

A node's weights are the increments of the N rows of an identity matrix, so any local filter can give them.
They depend on the node alone, so it does not matter which ranks solve it, or how often.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from parsmenkf.filters.domains import Analyse, over_clusters
from parsmenkf.kernels.arrays import Array, Indices, Mask, pieces
from parsmenkf.kernels.blending import apply_blends, in_strips
from parsmenkf.kernels.lanes import WIDTH, aligned
from parsmenkf.kernels.neighbours import LEAF, build_tree
from parsmenkf.kernels.tapers import Taper
from parsmenkf.parallel.matrices import SLAB_VALUES
from parsmenkf.state.columns import GridColumns
from parsmenkf.state.geometry import LocatedColumns
from parsmenkf.state.lattice import corners, kept_nodes


class Strided:
    """It keeps the nodes that were used last, since the next slab borders on this one."""

    def __init__(
        self, solve: Analyse, taper: Taper, stride: int, size: int, inflation: float, on_disk: bool
    ) -> None:
        self._solve, self._taper, self._stride, self._size = solve, taper, stride, size
        self._unreached = (inflation - 1) * (np.eye(size) - 1 / size)
        room = kept_nodes(size) // (1 + on_disk)  # there memory is short, and the columns come row by row
        self._weights = aligned(room * -(-size // WIDTH) * size).reshape(room, -1, size, WIDTH)
        self._reached = np.zeros(room, bool)
        self._keys, self._used_at, self._clock = np.full(room, -1), np.zeros(room, np.intp), 0
        self._located: GridColumns | None = None  # whose nodes they are

    def at(self, located: LocatedColumns, columns: Indices) -> Analyse:
        """Return the analysis of some columns. Those that are on no grid are solved where they are."""
        return partial(self._analyse, located, columns) if isinstance(located, GridColumns) else self._solve

    def _analyse(
        self, located: GridColumns, columns: Indices, prior: Array, points: Array, order: Indices
    ) -> tuple[Array, Mask]:
        if located is not self._located:
            self._located, self._keys[:] = located, -1
        grid, layers = located.grid.grid, located.shape[1]
        nodes, shares = corners(grid, located.live.rows(columns), self._stride)
        keys = (nodes * layers + np.arange(layers)[:, None, None]).reshape(-1, 4)
        shares, levels = np.tile(shares, (layers, 1)), points[:: len(columns), 3]

        def position(keys: Indices) -> Array:
            return self._taper.embed(grid.coords(keys // layers), levels[keys % layers])

        values, reached, slots = np.empty_like(prior), np.zeros(len(points), bool), np.empty_like(keys)
        waiting = [order]
        while waiting:
            part = waiting.pop()
            wanted, places = np.unique(keys[part].ravel(), return_inverse=True)
            if len(wanted) > len(self._keys):
                waiting += np.array_split(part, 2)[::-1]
                continue
            slots[part] = self._slots(wanted, position)[places].reshape(-1, 4)
            reached[part] = self._reached[slots[part]].any(axis=1)
            over_clusters(
                lambda some: apply_blends(prior, values, some, self._weights, slots, shares),
                part[reached[part]],
            )
        values[:, ~reached] = prior[:, ~reached]
        return values, reached

    def _slots(self, wanted: Indices, position: Callable[[Indices], Array]) -> Indices:
        """Return where the nodes' weights are kept, after solving those that are not."""
        by_key = np.argsort(self._keys)
        slots = by_key[np.searchsorted(self._keys, wanted, sorter=by_key) % len(by_key)]
        known, self._clock = self._keys[slots] == wanted, self._clock + 1
        self._used_at[slots[known]] = self._clock
        new = np.flatnonzero(~known)
        slots[new] = np.argsort(self._used_at, kind="stable")[: len(new)]
        self._keys[slots], self._used_at[slots] = wanted, self._clock
        tree = build_tree(position(wanted[new]), slots[new], self._taper.packed)
        for batch in pieces(len(new), max(SLAB_VALUES // (LEAF * self._size**2), 2) * LEAF):
            points, own = tree.points[batch], tree.labels[batch]
            identity = np.repeat(np.eye(self._size)[:, None], len(own), axis=1)
            weights, self._reached[own] = self._solve(identity, points, np.arange(len(own)))
            weights -= identity
            weights[:, ~self._reached[own]] = self._unreached[:, None]
            self._weights[own] = in_strips(weights)
        return slots
