"""Which kind of grid a pair of coordinates makes."""

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.rectilinear import Grid, Rectilinear
from parsmenkf.state.grids.scattered import Scattered
from parsmenkf.state.grids.stencils import Axis

_LONE_DEGREES = 0.5  # how far an observation may lie from a grid's only longitude or latitude


def grid_through(x: Array, y: Array, sphere: bool, precision: float) -> Grid:
    """Choose the simplest kind of grid that has these coordinates at its locations."""
    if x.size == 1:
        x, y = x.reshape(1, 1), y.reshape(1, 1)
    for order, (xs, ys) in (((1, 0), (x, y)), ((0, 1), (x.T, y.T))) if x.ndim == 2 else ():
        if (xs == xs[:1]).all() and (ys == ys[:, :1]).all() and len(np.unique(ys[:, 0])) == len(ys):
            if sphere:
                latitude = Axis(np.clip(ys[:, 0], -90, 90), precision, margin=_LONE_DEGREES)
                return Rectilinear(
                    (Axis.longitude(xs[0].copy(), precision, _LONE_DEGREES), latitude), order, True
                )
            if len(np.unique(xs[0])) == len(xs[0]):
                return Rectilinear((Axis(xs[0].copy(), precision), Axis(ys[:, 0].copy(), precision)), order)
    nodes = np.stack([x, np.clip(y, -90, 90) if sphere else y], axis=-1)
    nodes[~np.isfinite(nodes).all(axis=-1)] = np.nan
    if x.ndim == 2 and min(x.shape) > 1:
        return Curvilinear(nodes, sphere, precision)
    return Scattered(nodes.reshape(-1, 2), sphere, precision)
