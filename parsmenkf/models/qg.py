"""The paper's quasi-geostrophic ocean, in a square basin.

    q_t = -r J - beta psi_x - rkb zeta + rkh lap(zeta) - rkh2 lap(lap(zeta)) + wind sin(2 pi y / length)
    J = q_x psi_y - q_y psi_x,    zeta = lap(psi),    q = zeta - froude psi

The state is q at the interior points, with x varying fastest. q, psi, zeta and lap(zeta) are zero on the
boundary. The scheme is that of Sakov and Oke (2008): Arakawa's Jacobian, 5-point Laplacians and RK4.
"""

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

import numpy as np
import scipy

from parsmenkf.kernels.arrays import Array
from parsmenkf.models import qg_loops
from parsmenkf.models.builtin import Domain

_BATCH_VALUES = 2**12  # enough work to pay for handing it to a thread


def _load_blas() -> None:
    """Load the one module that compiled products call. All of scipy.linalg would cost each rank 0.3 s."""
    name = "scipy.linalg.cython_blas"
    spec = PathFinder.find_spec(name, [os.path.join(folder, "linalg") for folder in scipy.__path__])
    if name not in sys.modules and spec and spec.loader:
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


@dataclass(frozen=True)
class QuasiGeostrophic:
    points: int  # on a side, the boundary included
    length: float = 1.0
    dt: float = 1.27
    wind: float = 1.0
    r: float = 1e-5
    beta: float = 1.0
    froude: float = 1600.0
    rkb: float = 1e-6
    rkh: float = 1e-7
    rkh2: float = 2e-12

    def __post_init__(self) -> None:
        if self.points < 3 or self.points % 2 == 0:
            raise ValueError("The sine transform folds each row about its middle, so points must be odd.")
        _load_blas()

    @property
    def size(self) -> int:
        return (self.points - 2) ** 2

    @property
    def spacing(self) -> float:
        return self.length / (self.points - 1)

    @property
    def domain(self) -> Domain:
        interior = np.linspace(0.0, self.length, self.points)[1:-1]
        return Domain({"y": interior, "x": interior}, False, "potential vorticity", "stream function")

    @property
    def batch(self) -> int:
        return max(_BATCH_VALUES // self.size, 1)

    def advance(self, states: Array, steps: int) -> None:
        qg_loops.advance(states, steps, self.dt, self._weights, self._forcing, *self._helmholtz)

    def scored(self, states: Array) -> Array:
        """Return the stream function psi."""
        return qg_loops.stream_functions(np.ascontiguousarray(states), *self._helmholtz)

    @cached_property
    def _weights(self) -> qg_loops.Weights:
        h = self.spacing
        return (
            self.r / (12 * h**2),
            self.beta / (2 * h),
            self.froude,
            self.rkb,
            self.rkh / h**2,
            self.rkh2 / h**4,
        )

    @cached_property
    def _forcing(self) -> Array:
        return np.repeat(self.wind * np.sin(np.linspace(0, 2 * np.pi, self.points)), self.points)

    @cached_property
    def _helmholtz(self) -> tuple[Array, Array, Array]:
        """The tables of qg_loops.invert. Their first axis counts the odd modes, then the even ones."""
        half = self.points // 2
        columns = np.arange(1, half + 1)
        modes = np.stack([2 * columns - 1, 2 * columns])
        turns = modes[:, :, None] * columns % (4 * half)  # reduced as integers, which keeps the sines exact
        backward = np.sin(np.pi * turns / (2 * half))
        backward[turns % (2 * half) == 0] = 0
        forward = backward.transpose(0, 2, 1).copy() * (self.spacing**2 / half)
        forward[:, -1] /= 2  # folding counts the middle column twice

        diagonal = -2 - 4 * np.sin(np.pi * modes / (4 * half)) ** 2 - self.froude * self.spacing**2
        pivots = np.empty((2, self.points - 2, half))
        for row in range(self.points - 2):
            pivots[:, row] = 1 / (diagonal - (pivots[:, row - 1] if row else 0))
        return forward, pivots, backward
