"""Where the state values and the observations are, for the filters that localize."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices, Rows
from parsmenkf.kernels.tapers import Taper


class LocatedColumns(Protocol):
    """State columns of one shape, such as a grid's. Their rising order is the one that a file reads fastest.

    The values of one layer of one column share a location, and so their weights. In the two collective
    look-ups each rank asks for its own bounded batch of columns, which may be empty.
    """

    @property
    def count(self) -> int: ...

    @property
    def shape(self) -> tuple[int, int]:
        """(values, layers) of a column. There are several layers only with a vertical radius."""

    def rows(self, columns: Indices) -> Indices:
        """Return the state rows, (values, layers, columns). Any rank may ask for any columns."""

    def coords(self, columns: Indices) -> Array:
        """Return (columns, dims), on the sphere (lon, lat) in degrees. Collective."""

    def levels(self, columns: Indices) -> Array | None:
        """Return (layers, columns), with NaN for one in reach of every level. Collective.

        It is asked only with a vertical radius, once for each column, and before any slab is written.
        """


@dataclass(frozen=True)
class ColumnSet:
    """Columns of one layer, held in arrays. Value k of column p is state row starts[p] + offsets[k, p]."""

    positions: Array  # (columns, dims)
    starts: Indices  # (columns,)
    offsets: Indices  # (values, columns); a broadcast view takes no memory
    heights: Array | None = None  # (columns,), the levels

    @property
    def count(self) -> int:
        return len(self.starts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.offsets), 1

    def rows(self, columns: Indices) -> Indices:
        return (self.offsets[:, columns] + self.starts[columns])[:, None]

    def coords(self, columns: Indices) -> Array:
        return self.positions[columns]

    def levels(self, columns: Indices) -> Array | None:
        return None if self.heights is None else self.heights[None, columns]


@dataclass(frozen=True)
class Geometry:
    """A state row is in one set of columns, or unlocated, or in neither and then left alone."""

    taper: Taper
    sets: Sequence[LocatedColumns]
    obs_coords: Array  # (observations, dims), for the same rows as Observations.values
    obs_levels: Array | None = None  # (observations,); NaN is in reach of every level
    unlocated: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # updated without localization
    obs_radii: Array | None = None  # (observations, 2): horizontal and vertical, in place of the taper's
    stride: int = 1  # of the nodes at which a local filter solves the columns of a grid

    def of_observations(self, rows: Rows) -> "Geometry":
        levels, radii = (None if own is None else own[rows] for own in (self.obs_levels, self.obs_radii))
        return replace(self, obs_coords=self.obs_coords[rows], obs_levels=levels, obs_radii=radii)


def geometry_at(
    taper: Taper,
    coords: Array,
    obs_coords: Array,
    levels: Array | None = None,
    obs_levels: Array | None = None,
    unlocated: Indices | None = None,
) -> Geometry:
    """Make the geometry of a state that has a position, and perhaps a level, for each of its rows."""
    rows = np.arange(len(coords))
    if unlocated is None or not len(unlocated):
        return Geometry(taper, _column_sets(coords, levels, rows), obs_coords, obs_levels)
    rows = np.delete(rows, unlocated)
    sets = _column_sets(coords[rows], None if levels is None else levels[rows], rows)
    return Geometry(taper, sets, obs_coords, obs_levels, unlocated)


def _column_sets(coords: Array, levels: Array | None, rows: Indices) -> list[ColumnSet]:
    """Find the state rows that share a location, in any order. Each count of sharers gives one set."""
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
    sets = []
    for size in np.unique(counts):
        chosen = firsts[counts == size]
        chosen = chosen[np.argsort(members[chosen])]  # keep the caller's order, which is that of memory
        leaders, offsets = members[chosen], rows[members[chosen + np.arange(size)[:, None]]]
        found = None if levels is None else levels[leaders]
        sets.append(ColumnSet(coords[leaders], np.zeros(len(chosen), np.intp), offsets, found))
    return sets


def _run_starts(keys: Array) -> Indices:
    differs = np.zeros(len(keys), bool)
    differs[0] = True
    for axis in keys.T:
        differs[1:] |= axis[1:] != axis[:-1]
    return np.flatnonzero(differs)
