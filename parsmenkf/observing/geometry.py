"""Where the state values and the observations are, for the filters that localize."""

from dataclasses import dataclass, field

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.tapers import Reach


@dataclass(frozen=True)
class Patch:
    """Locations that each hold the same number of state values, such as the columns of one grid.

    Value k of location p is state row starts[p] + offsets[k, p]. Offsets that are the same at every
    location can be a broadcast view, which takes no memory.
    """

    coords: Array  # (locations, dims); on the sphere (lon, lat) in degrees
    starts: Indices  # (locations,)
    offsets: Indices  # (values, locations)
    levels: Array | None = None  # (locations,), for a vertical radius; NaN is within reach of every level

    def rows(self, locations: Indices) -> Indices:
        """Return the state rows at some locations, shaped (values, locations)."""
        return self.offsets[:, locations] + self.starts[locations]


@dataclass(frozen=True)
class Geometry:
    """A state row is in one patch, or unlocated, or in neither and then left alone."""

    reach: Reach
    patches: list[Patch]
    obs_coords: Array  # (observations, dims)
    obs_levels: Array | None = None  # as Patch.levels
    unlocated: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # updated without localization
