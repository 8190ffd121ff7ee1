"""Every K-th point of a structured grid each way, from index 0: the nodes at which a stride solves."""

from collections.abc import Sequence

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.kernels.tapers import Taper
from parsmenkf.state.fields import Field
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.stencils import Grid
from parsmenkf.state.vertical_scale import VerticalScale

_SAMPLE = 1009  # columns that show how far apart the nodes are
_KEPT_VALUES = 2**22


def structure(grid: Grid) -> tuple[int, int] | None:
    """Return the rows and columns of a grid, or of each of its tiles. A mesh has none."""
    if isinstance(grid, Rectilinear):
        lengths = [1, *(len(grid.axes[axis].values) for axis in grid.order)]
        return lengths[-2], lengths[-1]
    return (grid.nodes.shape[-3], grid.nodes.shape[-2]) if isinstance(grid, Curvilinear) else None


def corners(grid: Grid, locations: Indices, stride: int) -> tuple[Indices, Array]:
    """Return each location's 4 nodes and their shares, which are bilinear in the indices.

    Beyond the last node they stay constant. A corner with no share repeats another, and one with no position
    is replaced by the location itself.
    """
    rows, columns = structure(grid) or (1, 1)
    nodes, shares = locations[:, None], np.ones((len(locations), 1))
    for step, length in ((columns, rows), (1, columns)):
        index = (locations // step % length)[:, None]
        past = index % stride
        fraction = np.where(index - past + stride < length, past / stride, 0)
        below = nodes - past * step
        nodes = np.hstack([below, below + stride * step * (fraction > 0)])
        shares = np.hstack([shares * (1 - fraction), shares * fraction])
    if isinstance(grid, Curvilinear):
        lost = np.isnan(grid.coords(nodes.ravel())).any(axis=1).reshape(nodes.shape)
        nodes = np.where(lost, locations[:, None], nodes)
    return nodes, shares


def farthest_node(grid: Grid, locations: Indices, stride: int, taper: Taper) -> Array:
    """Return how far a node can be from any of the locations, along each of the 3 embedded axes."""
    farthest = np.zeros(3)
    for part in pieces(len(locations), CACHE_VALUES // 4):
        own = taper.embed(grid.coords(locations[part]), None)[:, :3]
        for nodes in corners(grid, locations[part], stride)[0].T:
            gaps = np.abs(taper.embed(grid.coords(nodes), None)[:, :3] - own)
            gaps = np.where(taper.box > 0, np.minimum(gaps, taper.box - gaps), gaps)
            farthest = np.maximum(farthest, gaps.max(axis=0))
    return farthest * (1 + 1e-9)


def kept_nodes(members: int) -> int:
    """Return how many nodes' weights a rank keeps at a time."""
    return min(max(_KEPT_VALUES // members**2, 32), 1280)


def coarse_stride(fields: Sequence[Field], stride: int, taper: Taper) -> str | None:
    """Warn of a stride between whose nodes an observation could reach none."""
    for on in {field.horizontal: None for field in fields if field.horizontal}:
        sample = np.unique(np.linspace(0, on.size - 1, _SAMPLE).astype(np.intp))
        if farthest_node(on.grid, sample, stride, taper).max() > 2 * taper.radius:
            return (
                f"With stride {stride} the solved columns lie over two radii apart, so observations between "
                "them change little or nothing. Use a smaller stride."
            )
    return None


def check_stride(fields: Sequence[Field], scale: VerticalScale | None) -> None:
    for field in fields:
        if field.horizontal and not structure(field.horizontal.grid):
            raise InputError(
                f"stride needs a grid of rows and columns, but {field.name} is on a mesh or on scattered "
                "points. Leave stride out."
            )
        if field.horizontal and scale and (measure := scale.measures.get(field.name)):
            dims = {field.meets.get(dim, dim) for dim in field.horizontal.dims}
            if dims & set(measure.of(field).lengths):
                raise InputError(
                    f"stride cannot go with vertical_radius, since the levels of {field.name} differ from "
                    "column to column. Leave one of the two out."
                )
