"""What every solver takes and gives: the whitened system (I + V V^T) Z = D, and T = V^T Z."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.blocks import Blocks

PANEL = 1024  # the most levels that are applied at once


@dataclass(frozen=True)
class Columns:
    """A matrix dealt over the ranks in blocks of columns. Each is a row of `local`: [top | spare room]."""

    local: Array
    blocks: Blocks
    height: int

    @classmethod
    def empty(cls, rank: int, blocks: Blocks, height: int, levels: int) -> "Columns":
        """The room holds the sweep's tail, and the row of K that travels with a pivot."""
        return cls(np.empty((blocks.counts[rank], height + levels + min(levels, PANEL))), blocks, height)

    @property
    def tops(self) -> Array:
        return self.local[:, : self.height]


@dataclass(frozen=True)
class Problem:
    v: Columns  # a solver may overwrite it
    d: Columns
    wants_z: bool = False  # if so, the solver leaves Z in the tops of d
    wants_factor: bool = False
    # Each step of this does some of the filling of d. The sweep runs it while its first pivots travel.
    deferred_fill: Iterable[object] = ()
    centred: bool = False  # whether V's columns sum to zero
    less_v: float = 0.0  # each of D's first N columns is its top, less this times the same column of V
    # If a team of one has one panel, d may be only D's last column. The tops of the N before it are that plus
    # the columns of some E, and this takes the (N, m) tops of the pivots H to E^T H.
    unstored: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Solution:
    """The same on every rank."""

    weights: Array  # T, (N, columns of D)
    factor: Array | None  # (N, N) F with F F^T = (I + V^T V)^-1
    log_det: float  # of I + V^T V
    misfit: float  # d^T (I + V V^T)^-1 d for the last column of D
    gammas: Array | None = None  # of the sweep's levels
