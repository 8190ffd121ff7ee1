"""The memory that an analysis needs on a rank, beside the ensemble."""

from parsmenkf.parallel.matrices import MESSAGE_VALUES, SLAB_VALUES
from parsmenkf.settings.filters import GlobalFilter
from parsmenkf.settings.method import Method
from parsmenkf.solvers.baselines import baseline_bytes

_VECTORS = 16  # numbers for an observation, beside its rows of N: values, errors and statistics
_POSITION = 22  # likewise for a point in a search tree, or a column of the state


def working_bytes(
    method: Method,
    n_obs: int,
    n_members: int,
    ranks: int,
    halo_share: float | None = None,
    n_locations: int = 0,
    in_reach: int = 5000,
    groups: int = 1,
) -> int:
    """Return an upper estimate for observations that are dealt evenly. It includes their predictions.

    A localized filter's depends on the share of the observations in the fullest halo, on the state's
    locations (columns times layers), and on the most observations in reach of one of them. Each of the
    `groups` of variables has a halo.
    """
    algorithm, size, draws, several = method.algorithm, n_members, method.stochastic, ranks > 1
    own_obs, own_members = -(-n_obs // ranks), -(-size // ranks)
    values: float = own_obs * (size + _VECTORS) + 12 * size**2
    values += 12 * max(SLAB_VALUES, 512 * size) + 6 * MESSAGE_VALUES * ranks * several
    if algorithm.layouts and method.layout == "columns":
        values += n_obs * (own_members * (1 + draws * (1 + several / 2) + 3 * several) + _VECTORS * several)
    if isinstance(algorithm, GlobalFilter) and not algorithm.compressible:  # the root gets all rows
        values += (2 * own_obs + n_obs) * (size * (1 + draws) + 1)
    if algorithm.takes_radius:
        share = 3 / ranks + 0.01 if halo_share is None else max(halo_share, 1 / ranks)
        halo = n_obs * min(share, 1) * groups
        values += (own_obs * several + halo + n_locations / ranks) * _POSITION + 6 * SLAB_VALUES
        values += own_obs * size * (algorithm.own_rows + draws) * (algorithm.own_rows > 0)
        if several or groups > 1 or not algorithm.own_rows:  # a lone rank uses its own rows as the halo
            values += halo * size * (algorithm.halo_rows + draws * (not algorithm.own_rows))
        values += 4 * min(in_reach, halo) * (size + 24) + 24 * size**2  # the slow way, in 8 lanes
    baseline = 0 if method.solver == "sherman-morrison" else baseline_bytes(method.solver, n_obs, size)
    return int(8 * values + baseline)
