"""Horizontal grids. A grid numbers its locations as its dimensions run, the last one fastest."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.state.grids.stencils import Axis, Stencil


class Grid(Protocol):
    def coords(self, locations: Indices) -> Array:
        """Return (locations, axes) coordinates: on the sphere, longitude and latitude in degrees."""

    def stencil(self, points: Array) -> Stencil:
        """Return the linear interpolation to finite (points, axes) coordinates."""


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
        stencil = self._product(points)
        if self.sphere and self.axes[0].closed and len(self.axes[1].values) > 1:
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


def in_space(points: Array, sphere: bool) -> Array:
    """Return coordinates (..., 2) among which straight lines measure nearness: unit vectors on the sphere."""
    if not sphere:
        return points
    lon, lat = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def offsets(nodes: Array, points: Array, sphere: bool) -> Array:
    """Return (points, k, 2) nodes as seen from each point. Longitudes differ by at most 180 degrees."""
    result = nodes - points[:, None, :]
    if sphere:
        result[..., 0] -= 360 * np.rint(result[..., 0] / 360)
    return result


def tangent_offsets(nodes: Array, points: Array) -> Array:
    """As `offsets`, on the plane that touches the sphere at each point, where great circles are straight."""
    lon, lat = np.radians(nodes[..., 0] - points[:, :1]), np.radians(nodes[..., 1])
    own = np.radians(points[:, 1:])
    east = np.cos(lat) * np.sin(lon)
    north = np.cos(own) * np.sin(lat) - np.sin(own) * np.cos(lat) * np.cos(lon)
    up = np.sin(own) * np.sin(lat) + np.cos(own) * np.cos(lat) * np.cos(lon)
    return np.degrees(np.stack([east, north], axis=-1) / np.where(up > 0.01, up, np.nan)[..., None])


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
