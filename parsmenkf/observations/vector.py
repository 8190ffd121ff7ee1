"""The observations of one analysis."""

from dataclasses import dataclass

from parsmenkf.kernels.arrays import Array, Readable
from parsmenkf.kernels.covariance import Covariance
from parsmenkf.observations.operators import Operator


@dataclass(frozen=True)
class Observations:
    """All of them, or a rank's own consecutive block if they are `dealt` or the state is split by rows."""

    values: Array  # (m,)
    covariance: Covariance
    operator: Operator  # if dealt, Given predictions of all members, and then of all static ones
    perturbations: Readable | None = None  # shaped as the predictions; by default drawn from the covariance
    dealt: bool = False
    outlier: Array | None = None  # if dealt, a limit for each in place of the method's
