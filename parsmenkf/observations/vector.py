"""The observations of one analysis."""

from dataclasses import dataclass

from parsmenkf.kernels.arrays import Array, Readable
from parsmenkf.kernels.covariance import Covariance
from parsmenkf.observations.operators import Operator


@dataclass(frozen=True)
class Observations:
    """All of them where the ensemble is split by members, and a rank's own where it is split by rows."""

    values: Array  # (m,)
    covariance: Covariance
    operator: Operator
    perturbations: Readable | None = None  # (m, the rank's members); by default drawn from the covariance
