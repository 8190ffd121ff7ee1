"""Which kind of grid a pair of coordinates makes."""

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.scattered import Scattered
from parsmenkf.state.grids.stencils import Axis, Grid
from parsmenkf.state.grids.tiles import Tiles

LONE_DEGREES = 0.5  # how far an observation may lie from a grid's only longitude or latitude


def grid_through(x: Array, y: Array, sphere: bool, precision: float, period: float = 0.0) -> Grid:
    """Choose the simplest kind of grid that has these coordinates at its locations.

    They are (locations,), (rows, columns) or (tiles, rows, columns). `period`, unless 0, is the distance
    after which x comes round, as in a channel.
    """
    y = np.clip(y, -90, 90) if sphere else y
    if x.ndim == 3 and 1 in x.shape:
        x, y = x.squeeze(x.shape.index(1)), y.squeeze(x.shape.index(1))
    if x.size == 1 or (x.ndim == 1 and sphere and ((x == x[:1]).all() or (y == y[:1]).all())):
        x, y = x.reshape(1, -1), y.reshape(1, -1)
        x, y = (x, y) if (y == y[:, :1]).all() else (x.T, y.T)
    for order, (xs, ys) in (((1, 0), (x, y)), ((0, 1), (x.T, y.T))) if x.ndim == 2 else ():
        if (xs == xs[:1]).all() and (ys == ys[:, :1]).all() and len(np.unique(ys[:, 0])) == len(ys):
            row, margin = xs[0].copy(), LONE_DEGREES * sphere
            column = Axis(ys[:, 0].copy(), precision, margin=margin)
            if period:
                return Rectilinear((_periodic(row, sphere, precision, period), column), order, sphere)
            if sphere:
                return Rectilinear((Axis.longitude(row, precision, margin), column), order, True)
            if len(np.unique(row)) == len(row):
                return Rectilinear((Axis(row, precision), column), order)
    if period:
        raise InputError(
            "A period needs a grid with one x for each column and one y for each row, and this one has not. "
            "Leave the period out."
        )
    nodes = np.stack([x, y], axis=-1)
    nodes[~np.isfinite(nodes).all(axis=-1)] = np.nan
    if x.ndim == 1 or min(x.shape) < 2:
        return Scattered(nodes.reshape(-1, 2), sphere, precision)
    nodes[_placeholders(nodes, sphere)] = np.nan
    return (Curvilinear if x.ndim == 2 else Tiles)(nodes, sphere, precision)


def _periodic(values: Array, sphere: bool, precision: float, period: float) -> Axis:
    """Nodes beyond one period must repeat others, as a halo does."""
    values = np.unwrap(values, period=360) if sphere else values
    line = np.unique(values)
    blur = 0.01 * np.diff(line).min(initial=period)
    again = line[line > line[0] + period + blur] - period
    if (np.abs(line[np.searchsorted(line, again - blur)] - again) > blur).any():
        raise InputError(
            f"The period is {period:g}, but the grid runs from {line[0]:g} to {line[-1]:g} without repeating "
            "itself. Give the distance from the first column round to the first column again."
        )
    return Axis(values, precision, period, closed=True)


def _placeholders(nodes: Array, sphere: bool) -> Mask:
    """Tell which nodes share one made-up position, as where a model skips a block of land.

    A row of nodes may truly meet at a pole, and four at the corner of a halo that repeats the edges.
    """
    place = nodes[..., 0] + 1j * nodes[..., 1]
    across, down = place[..., 1:] == place[..., :-1], place[..., 1:, :] == place[..., :-1, :]
    repeated = np.zeros(place.shape, bool)
    for same, ends in ((across, np.s_[..., 1:]), (across, np.s_[..., :-1])):
        repeated[ends] |= same
    for same, sides in ((down, np.s_[..., 1:, :]), (down, np.s_[..., :-1, :])):
        repeated[sides] |= same
    blocks = place[..., 1:, 1:][across[..., 1:, :] & across[..., :-1, :] & down[..., 1:]]
    values, counts = np.unique(blocks, return_counts=True)
    made_up = values[(counts > 1) | (values == 0)]
    if sphere:
        made_up = np.append(made_up, [0, -1 - 1j])
    repeated[repeated] = np.isin(place[repeated], made_up)
    return repeated & ~repeated.all()
