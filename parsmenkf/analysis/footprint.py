"""The memory that an analysis needs on a rank, beside the ensemble."""

from parsmenkf.parallel.matrices import SLAB_VALUES
from parsmenkf.settings.method import GLOBAL_FILTERS, Method
from parsmenkf.solvers.baselines import baseline_bytes


def working_bytes(method: Method, n_obs: int, n_members: int, ranks: int) -> int:
    """Return an upper estimate, which counts the predictions as stored."""
    own = -(-n_members // ranks)
    draws = method.stochastic
    if method.layout == "rows":
        columns = own + 8.0
    elif method.filter in GLOBAL_FILTERS:
        columns = own * (2 + draws * (1.5 if ranks > 1 else 1) + 2 * (ranks > 1)) + 12
    else:  # at worst every observation is within a rank's reach
        columns = own * (2 + draws) + n_members * (1 + draws) * (2 if ranks > 1 else 1) + 40
    values = n_obs * columns + 12 * max(SLAB_VALUES, 512 * n_members) + 12 * n_members**2
    baseline = 0 if method.solver == "sherman-morrison" else baseline_bytes(method.solver, n_obs, n_members)
    return int(8 * values + baseline)
