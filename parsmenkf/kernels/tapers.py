"""How far an observation reaches, and the space in which that is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.settings.method import TAPERS

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Taper:
    radius: float  # where observations have radii of their own, a typical one, like the vertical
    taper: str = "gaspari-cohn"
    length: float | None = None  # of the exponential taper
    vertical_radius: float | None = None
    period: tuple[float, ...] | None = None  # one for each axis, 0 where it is not periodic
    sphere: bool = False

    def embed(self, coords: Array, levels: Array | None, radii: Array | None = None) -> Array:
        """Return points as (x, y, z, level), among which straight-line distance orders true distance.

        With (points, 2) horizontal and vertical `radii`, those two and the straight radius follow.
        """
        points = np.zeros((len(coords), 4 if radii is None else 7))
        if radii is not None:
            points[:, 4:6], points[:, 6] = radii, self.straight(radii[:, 0])
        if self.sphere:
            lon, lat = np.radians(coords[:, 0] % 360), np.radians(coords[:, 1])
            ring = np.where(np.abs(coords[:, 1]) == 90, 0, np.cos(lat))  # a pole is one point
            points[:, :3] = EARTH_RADIUS_KM * np.stack(
                [ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], 1
            )
        else:
            points[:, : coords.shape[1]] = coords
            for axis in np.flatnonzero(self.box):
                # The first remainder of a tiny negative number rounds to the period itself.
                points[:, axis] = points[:, axis] % self.box[axis] % self.box[axis]
        points[:, 3] = np.nan if levels is None or self.vertical_radius is None else levels
        return points

    @property
    def box(self) -> Array:
        """The periods of the three embedded axes."""
        box = np.zeros(3)
        box[: len(self.period or ())] = self.period or ()
        return box

    def straight(self, radius: Array | float) -> Any:
        """Return a straight-line distance that is sure to cover a radius, rounding included."""
        if not self.sphere:
            return radius * (1 + 1e-9)
        return 2 * EARTH_RADIUS_KM * np.sin(np.minimum(radius / EARTH_RADIUS_KM, np.pi) / 2) + 1e-6

    @property
    def straight_radius(self) -> float:
        return float(self.straight(self.radius))

    @property
    def packed(self) -> Array:
        """The numbers from which the compiled loops compute a weight."""
        shape = (TAPERS.index(self.taper), self.radius, self.length or 1.0, self.vertical_radius or 1.0)
        return np.array([*self.box, self.sphere, *shape, self.straight_radius], np.float64)
