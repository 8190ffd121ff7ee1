"""Positions on the sphere or a plane. They are (..., 2): on the sphere, longitude and latitude in degrees."""

from collections.abc import Callable

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices

Projection = Callable[[Array, Array], Array]  # (points, k, 2) nodes as seen from (points, 2) positions


def in_space(points: Array, sphere: bool) -> Array:
    """Return coordinates among which straight lines measure nearness: unit vectors on the sphere."""
    if not sphere:
        return points
    lon, lat = np.radians(points[..., 0]), np.radians(points[..., 1])
    ring = np.cos(lat)
    return np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)


def from_space(space: Array, sphere: bool) -> Array:
    """The inverse of `in_space`, for vectors of any length."""
    if not sphere:
        return space
    x, y, z = np.moveaxis(space, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def offsets(nodes: Array, points: Array, sphere: bool) -> Array:
    """Return (points, k, 2) nodes as seen from each point. Longitudes differ by at most 180 degrees."""
    result = nodes - points[:, None, :]
    if sphere:
        result[..., 0] -= 360 * np.rint(result[..., 0] / 360)
    return result


def tangent_offsets(nodes: Array, points: Array, sphere: bool) -> Array:
    """As `offsets`, on the plane that touches the sphere at each point, where great circles are straight."""
    if not sphere:
        return offsets(nodes, points, False)
    lon, lat = np.radians(nodes[..., 0] - points[:, :1]), np.radians(nodes[..., 1])
    own = np.radians(points[:, 1:])
    ring, height, own_ring, own_height = np.cos(lat), np.sin(lat), np.cos(own), np.sin(own)
    ahead = ring * np.cos(lon)
    up = own_height * height + own_ring * ahead
    scale = np.degrees(1.0) / np.where(up > 0.01, up, np.nan)
    return np.stack([ring * np.sin(lon) * scale, (own_ring * height - own_height * ahead) * scale], axis=-1)


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def rounding(nodes: Array, precision: float, sphere: bool) -> float:
    """Return how far a node may be from its stored position, given the relative precision of its type."""
    largest = float(np.fmax.reduce(np.abs(nodes), axis=None, initial=0))
    return max(precision * largest, 1e-14 * (360 if sphere else largest))


def on_surface(points: Array, sphere: bool) -> Indices:
    """Return the numbers of the points that are not beyond a pole."""
    return np.flatnonzero(np.abs(points[:, 1]) <= (90 if sphere else np.inf))
