"""Finding the cell that holds a point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.state.grids.geometry import in_space

_CANDIDATES = (1, 4, 16, 64, 256, 4096)  # how many of the nearest cells to have tried after each attempt
_CLASS_RATIO = 4  # of the largest to the smallest radius in one tree


def tree_of(space: Array) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(space, leafsize=32, balanced_tree=False)


def by_place(points: Array) -> Indices:
    """Return an order that keeps neighbours together, so that a search of a large tree stays in the cache."""
    if len(points) < 1000:
        return np.arange(len(points))
    x, y = ((points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)).T
    return np.argsort(np.floor(y * np.sqrt(len(points)) / 4) + x)


def circles(nodes: Array, cells: Indices, sphere: bool) -> tuple[Array, Array]:
    """Return the mean in space of each cell's corners, and its distance from the farthest.

    `cells` is (cells, corners), padded with -1 at the end. A corner with no position gives NaN.
    """
    space = in_space(nodes, sphere)
    centres, radii = np.empty((len(cells), space.shape[1])), np.empty(len(cells))
    for piece in pieces(len(cells), CACHE_VALUES // 8):
        own = cells[piece].T
        real, corners = own >= 0, space.take(np.where(own >= 0, own, own[0]), axis=0)
        centres[piece] = (corners * real[..., None]).sum(axis=0) / np.maximum(real.sum(axis=0), 1)[:, None]
        corners -= centres[piece]
        radii[piece] = np.sqrt(np.einsum("kcx,kcx->kc", corners, corners).max(axis=0)) * real[0]
    return centres, radii


class CellIndex:
    """Trees of the cells' centres, one for each class of size, so that small cells never hide a large one."""

    def __init__(self, centres: Array, radii: Array, sphere: bool) -> None:
        """Each cell lies within its radius of its centre. One whose radius is 0 or NaN is left out."""
        self._sphere = sphere
        real = np.flatnonzero(radii > 0).astype(np.int32)
        classes = (np.log(radii[real].max(initial=1e-300) / radii[real]) / np.log(_CLASS_RATIO)).astype(int)
        groups = [real[classes == size] for size in np.flatnonzero(np.bincount(classes))[::-1]]
        self._classes = [(own, radii[own].astype(np.float32), tree_of(centres[own])) for own in groups]

    def find(
        self, points: Array, weigh: Callable[[Indices, Array], Array], corners: int
    ) -> tuple[Indices, Array]:
        """Return each point's cell and the (points, corners) weights in it, or -1 and zeros.

        `weigh(cells, points)` gives the weights in one cell for each point, and zeros if it is not there.
        """
        found, weights = np.full(len(points), -1), np.zeros((len(points), corners))
        space, order = in_space(points, self._sphere), by_place(points)
        for cells, radii, tree in self._classes:
            wanted, tried, reach = order[found[order] < 0], 0, float(radii.max())
            for count in _CANDIDATES:
                in_reach = np.zeros(len(wanted), bool)
                for piece in pieces(len(wanted), CACHE_VALUES // 8 // count):
                    own = wanted[piece]
                    distances, nearest = tree.query(space[own], range(1, count + 1), 0, 2, reach)
                    in_reach[piece] = np.isfinite(distances[:, -1])
                    possible = distances <= radii.take(nearest, mode="clip")
                    if tried:  # cells that tie with the first new one may have come in another order
                        possible &= distances >= distances[:, tried, None]
                    point, rank = np.nonzero(possible)
                    cell, point = cells[nearest[point, rank]], own[point]
                    shares = weigh(cell, points[point])
                    hits = np.flatnonzero(shares.any(axis=1))
                    hits = hits[np.diff(point[hits], prepend=-1) != 0]
                    found[point[hits]], weights[point[hits]] = cell[hits], shares[hits]
                wanted, tried = wanted[in_reach & (found[wanted] < 0)], count
        return found, weights
