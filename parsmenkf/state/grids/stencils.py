"""Interpolation weights, and linear interpolation along one axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Mask

_WIDEST_SEAM = 1.5  # a longitude axis is periodic if no gap is this many times any other


@dataclass(frozen=True)
class Stencil:
    """The value at point i is sum_k weights[i, k] * field[nodes[i, k]]. A point outside has no weight."""

    nodes: Indices  # (points, corners)
    weights: Array

    @classmethod
    def outside(cls, points: int, corners: int) -> "Stencil":
        return cls(np.zeros((points, corners), np.intp), np.zeros((points, corners)))

    @classmethod
    def at(cls, node: int, points: int) -> "Stencil":
        return cls(np.full((points, 1), node, np.intp), np.ones((points, 1)))

    @property
    def inside(self) -> Mask:
        return np.asarray(self.weights.any(axis=1))

    def put(self, points: Indices, other: "Stencil") -> None:
        """Fill in some points that are outside so far, from a stencil of no more corners."""
        corners = other.nodes.shape[1]
        self.nodes[points, :corners], self.weights[points, :corners] = other.nodes, other.weights

    def times(self, other: "Stencil", other_size: int) -> "Stencil":
        """Return the stencil on the product of two grids, along which `other` runs fastest."""
        # With the points running fastest in memory, NumPy's loops are long, here and in sums over corners.
        own, theirs = ([np.ascontiguousarray(a.T) for a in (s.nodes, s.weights)] for s in (self, other))
        shape = (self.nodes.shape[1] * other.nodes.shape[1], len(self.nodes))
        nodes, weights = own[0][:, None] * other_size + theirs[0], own[1][:, None] * theirs[1]
        return Stencil(nodes.reshape(shape).T, weights.reshape(shape).T)

    def without(self, missing: Mask) -> "Stencil":
        """Share the weight of missing nodes among the rest. A point nearest to a missing node gets none."""
        kept = self.weights.copy(order="K")
        kept[missing[self.nodes]] = 0
        kept[kept.max(axis=1) < self.weights.max(axis=1) * (1 - 1e-9)] = 0
        total = kept.sum(axis=1, keepdims=True)
        return Stencil(self.nodes, kept / np.where(total > 0, total, 1))


class Grid(Protocol):
    """A horizontal grid. It numbers its locations as its dimensions run, the last one fastest."""

    def coords(self, locations: Indices) -> Array:
        """Return (locations, axes) coordinates: on the sphere, longitude and latitude in degrees."""

    def stencil(self, points: Array) -> Stencil:
        """Return the linear interpolation to finite (points, axes) coordinates."""


@dataclass(frozen=True)
class Axis:
    """Coordinates along one dimension, in any order.

    `precision` is the relative rounding of the stored values. A point that close to a node is on it,
    so that 0.1 is neither beyond the edge of a float32 axis nor partly on the land next to it.
    """

    values: Array
    precision: float = 0.0
    period: float = 0.0  # 0 if the coordinate does not come round
    closed: bool = False  # whether there is a cell between the last node and the first
    margin: float = 0.0  # how far from a lone node a point may lie

    @classmethod
    def longitude(cls, values: Array, precision: float = 0.0, margin: float = 0.0) -> "Axis":
        """Tell from the values whether the axis goes round the Earth."""
        gaps = np.sort(_ring(values, 360.0)[2])
        closed = len(gaps) > 1 and gaps[-1] < _WIDEST_SEAM * gaps[-2]
        return cls(values, precision, 360.0, bool(closed), margin)

    def stencil(self, points: Array) -> Stencil:
        if len(points) > 1 and (points == points[0]).all():  # as the levels of a satellite's pixels are
            one, copies = self.stencil(points[:1]), len(points)
            return Stencil(one.nodes.T.repeat(copies, 1).T, one.weights.T.repeat(copies, 1).T)
        order, line = self._line
        tolerance = max(self.precision, 1e-14) * max(abs(line[0]), abs(line[-1]), self.period)
        cells = len(line) - 1
        tolerance = (
            min(tolerance, (line[-1] - line[0]) / cells / 100) if cells else max(tolerance, self.margin)
        )
        if self.period:
            start = line[0] - tolerance
            points = points - self.period * np.floor((points - start) / self.period)
        inside = (points >= line[0] - tolerance) & (points <= line[-1] + tolerance)
        if not cells:
            return Stencil(np.zeros((len(points), 2), np.intp), np.outer(inside, [1.0, 0.0]))
        left = np.clip(np.searchsorted(line, points, "right") - 1, 0, cells - 1)
        share = np.where(inside, points - line[left], 0) / (line[left + 1] - line[left])
        share[points <= line[left] + tolerance] = 0
        share[points >= line[left + 1] - tolerance] = 1
        return Stencil(np.stack([order[left], order[left + 1]]).T, (np.stack([1 - share, share]) * inside).T)

    @cached_property
    def _line(self) -> tuple[Indices, Array]:
        """Return the nodes in ascending order, and their positions. A closed line ends where it began."""
        if not self.period:
            order = np.argsort(self.values)
            return order, self.values[order]
        order, line, gaps = _ring(self.values, self.period)
        if self.closed:
            return np.append(order, order[0]), np.append(line, line[0] + self.period)
        first = (int(gaps.argmax()) + 1) % len(gaps)  # a region begins after the widest gap
        line[:first] += self.period
        return np.roll(order, -first), np.roll(line, -first)


def _ring(values: Array, period: float) -> tuple[Indices, Array, Array]:
    """Return the distinct nodes in order round a circle, their positions, and the gap after each."""
    line, order = np.unique(values % period % period, return_index=True)
    return order, line, np.diff(line, append=line[0] + period)
