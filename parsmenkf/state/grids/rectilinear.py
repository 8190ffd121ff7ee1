"""Grids that are a product of axes."""

from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.state.grids.stencils import Axis, Stencil


@dataclass(frozen=True)
class Rectilinear:
    axes: tuple[Axis, ...]  # in the order of the points' columns
    order: tuple[int, ...]  # the axes from the slowest to the fastest
    sphere: bool = False

    def coords(self, locations: Indices) -> Array:
        indices = np.unravel_index(locations, [len(self.axes[axis].values) for axis in self.order])
        result = np.empty((len(locations), len(self.axes)))
        for axis, index in zip(self.order, indices, strict=True):
            result[:, axis] = self.axes[axis].values[index]
        return result

    def stencil(self, points: Array) -> Stencil:
        channel = self.sphere and self.axes[0].period not in (0, 360)
        if channel:  # its period need not divide 360, so first name each longitude as the channel does
            turns = np.rint((points[:, 0] - self.axes[0].values.mean()) / 360)
            points = points - np.outer(turns, [360, 0])
        stencil = self._product(points)
        if self.sphere and self.axes[0].closed and not channel and len(self.axes[1].values) > 1:
            for hemisphere in (1, -1):
                self._cross_pole(stencil, points, hemisphere)
        return stencil

    def _product(self, points: Array) -> Stencil:
        stencil = Stencil.at(0, len(points))
        for axis in self.order:
            stencil = stencil.times(self.axes[axis].stencil(points[:, axis]), len(self.axes[axis].values))
        return stencil

    def _cross_pole(self, stencil: Stencil, points: Array, hemisphere: int) -> None:
        """A global grid may stop short of a pole. There, interpolate along the meridian that crosses it."""
        below, last = np.sort(hemisphere * self.axes[1].values)[-2:]
        latitude = hemisphere * points[:, 1]
        cap = np.flatnonzero((latitude > last) & (latitude <= 90) & ~stencil.inside)
        if not len(cap) or 90 - last > 0.9 * (last - below):
            return
        share = (latitude[cap] - last) / (2 * (90 - last))
        for columns, turn, weight in ((slice(0, 2), 0, 1 - share), (slice(2, 4), 180, share)):
            row = self._product(np.stack([points[cap, 0] + turn, np.full(len(cap), hemisphere * last)], 1))
            heaviest = np.argsort(row.weights, axis=1)[:, -2:]
            stencil.nodes[cap, columns] = np.take_along_axis(row.nodes, heaviest, 1)
            stencil.weights[cap, columns] = np.take_along_axis(row.weights, heaviest, 1) * weight[:, None]
