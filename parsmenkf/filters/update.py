"""What a filter's first step, prepare, hands to its second, apply."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from parsmenkf.kernels.arrays import Array, Mask
from parsmenkf.parallel.matrices import Round


@dataclass(frozen=True)
class Step:
    """A round of slabs, and what to do with this rank's.

    `apply` never communicates and leaves its slab as it is. It returns the analysed slab, and which rows an
    observation reached (None for all). It has inflated those rows, and no others.
    """

    round_: Round
    apply: Callable[[Array], tuple[Array, Mask | None]]
    # From each row's whole inflation factor, the degrees of freedom for signal of its local solve.
    signal: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Update:
    steps: Iterable[Step]  # going through them is collective
    covers_all_rows: bool = True
    chi_square: float = np.nan  # of the mean innovation, for a global solve
    log_det: float = np.nan  # of I + V^T V, likewise
    failures: list[str] = field(default_factory=list)  # apply's reasons, on this rank, to stop the job
    slow: list[int] = field(default_factory=list)  # apply's counts of locations that took the slow way

    def reaching_nothing(self) -> "Update":
        """Return the same rounds with no effect, not even inflation."""
        steps = (
            Step(step.round_, lambda slab: (slab.copy(), np.zeros(len(slab), bool))) for step in self.steps
        )
        return replace(self, steps=steps)
