"""What a twin experiment needs from a built-in model."""

from dataclasses import dataclass
from typing import Protocol

from parsmenkf.kernels.arrays import Array


@dataclass(frozen=True)
class Domain:
    """A state is one field on a regular grid, flattened in C order."""

    axes: dict[str, Array]  # the coordinates along each axis, by its name
    periodic: bool
    state_name: str
    scored_name: str  # the field in which errors are measured


class Model(Protocol):
    """States are the rows of a C-ordered array. No row's result depends on the others, bit for bit."""

    @property
    def size(self) -> int: ...

    @property
    def dt(self) -> float: ...

    @property
    def domain(self) -> Domain: ...

    @property
    def batch(self) -> int:
        """How many states are best advanced in one call."""

    def advance(self, states: Array, steps: int) -> None:
        """Step the states in place. One that blows up ends with huge or non-finite values."""

    def scored(self, states: Array) -> Array:
        """Return the field in which errors are measured, which is linear in the state."""
