"""Lorenz's 1996 model on a ring: dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing.

It is plain NumPy, because the analysis dominates its twins and loading numba would cost more than it saves.
"""

from dataclasses import dataclass

import numpy as np

from parsmenkf.kernels.arrays import Array
from parsmenkf.models.builtin import Domain

_BATCH_VALUES = 2**14  # so that the temporaries of a step stay in cache


@dataclass(frozen=True)
class Lorenz96:
    size: int
    dt: float = 0.05
    forcing: float = 8.0

    @property
    def domain(self) -> Domain:
        return Domain({"index": np.arange(float(self.size))}, True, "x", "x")

    @property
    def batch(self) -> int:
        return max(_BATCH_VALUES // self.size, 1)

    def tendency(self, states: Array) -> Array:
        ring = np.concatenate([states[:, -2:], states, states[:, :1]], axis=1)
        return (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2] - states + self.forcing

    def advance(self, states: Array, steps: int) -> None:
        """Take classical fourth-order Runge-Kutta steps."""
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(steps):
                first = self.tendency(states)
                second = self.tendency(states + self.dt / 2 * first)
                third = self.tendency(states + self.dt / 2 * second)
                fourth = self.tendency(states + self.dt * third)
                states += self.dt / 6 * (first + 2 * (second + third) + fourth)

    def scored(self, states: Array) -> Array:
        return states
