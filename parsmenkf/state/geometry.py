"""Where the state values and the observations are, for the filters that localize."""

from dataclasses import dataclass, field

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.tapers import Taper


@dataclass(frozen=True)
class ColumnSet:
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

    reach: Taper
    patches: list[ColumnSet]
    obs_coords: Array  # (observations, dims)
    obs_levels: Array | None = None  # as ColumnSet.levels
    unlocated: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # updated without localization


def patches_of(coords: Array, levels: Array | None, rows: Indices) -> list[ColumnSet]:
    """Find the state rows that share a location, in any order. Each count of sharers gives one patch."""
    if not len(rows):
        return []
    keys = coords if levels is None else np.column_stack([coords, np.nan_to_num(levels, nan=np.inf)])
    # Rows of one location often follow each other, and then only the first of each run needs sorting.
    runs = _run_starts(keys)
    order = np.lexsort(keys[runs].T[::-1])
    sizes = np.diff(runs, append=len(keys))[order]
    begins = np.cumsum(sizes) - sizes
    members = np.repeat(runs[order] - begins, sizes) + np.arange(len(keys))
    firsts = begins[_run_starts(keys[runs[order]])]
    counts = np.diff(firsts, append=len(keys))
    patches = []
    for size in np.unique(counts):
        chosen = firsts[counts == size]
        chosen = chosen[np.argsort(members[chosen])]  # keep the caller's order, which is that of memory
        leaders, offsets = members[chosen], rows[members[chosen + np.arange(size)[:, None]]]
        found = None if levels is None else levels[leaders]
        patches.append(ColumnSet(coords[leaders], np.zeros(len(chosen), np.intp), offsets, found))
    return patches


def _run_starts(keys: Array) -> Indices:
    differs = np.zeros(len(keys), bool)
    differs[0] = True
    for axis in keys.T:
        differs[1:] |= axis[1:] != axis[:-1]
    return np.flatnonzero(differs)
