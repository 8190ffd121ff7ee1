"""What a cycling job carries beside its ensemble. The API needs it too, and must not load HDF5."""

from dataclasses import dataclass, field
from typing import Any

from parsmenkf.kernels.arrays import Array


@dataclass
class CycleState:
    """The root's copy is the one that a checkpoint saves."""

    live: list[int]  # the members' original numbers, one for each column of the ensemble
    cycle: int = 0  # the latest that is finished
    inflation: dict[str, Any] = field(default_factory=dict)  # numbers, or vectors like those below
    arrays: dict[str, Array] = field(default_factory=dict)  # each small enough for every rank to hold
    notes: dict[str, Any] = field(default_factory=dict)  # the job's own, in JSON's types
