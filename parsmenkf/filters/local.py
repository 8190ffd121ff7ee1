"""lenkf, ldenkf and letkf: the global filter solved at each location, with tapered inverse variances."""

from functools import cache, partial

import numpy as np

from parsmenkf.errors import RunError
from parsmenkf.filters.domains import LocalDomains, empty_tree, over_clusters
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import Noise, build_problem, increment_weights, solve_alone
from parsmenkf.kernels.anomalies import transform
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.lane_algebra import inverse_root_table
from parsmenkf.kernels.local_solve import KINDS, TOO_HARD, UNREACHED, Nearby, solve_locations
from parsmenkf.kernels.neighbours import in_reach
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.matrices import DistributedEnsemble
from parsmenkf.settings.method import LOCAL_FILTERS, Method
from parsmenkf.solvers.dispatch import solve_whitened
from parsmenkf.state.geometry import Geometry

_SWEEP = Method()


def prepare_local(
    state: DistributedEnsemble, observed: Observed, method: Method, inflation: float, geometry: Geometry
) -> Update:
    team, size, name = state.team, state.n_members, LOCAL_FILTERS[method.filter]
    inverse_root_table()
    with team.root_first():
        _compile()
    v, d = observed.columns()
    noise = [observed.own_noise()] if method.stochastic else []
    territory = LocalDomains(state, geometry, observed.used, partial(_cost, size))
    halo = territory.fetch_halo(v.blocks, v.tops, *noise)
    nearby = Nearby(
        territory.halo_tree, halo[0], d[territory.halo], halo[1] if noise else halo[0][:, :0].copy()
    )
    weights = None
    if territory.has_unlocated:
        solution = solve_whitened(team, build_problem(team, v, d, Noise(noise[0]) if noise else None), _SWEEP)
        weights = increment_weights(solution, name, inflation)
    steps = territory.steps(partial(analyse_locations, nearby, name, inflation), weights)
    return Update(steps, territory.covers_all_rows)


def analyse_locations(
    nearby: Nearby, name: str, inflation: float, prior: Array, points: Array, order: Indices
) -> tuple[Array, Mask]:
    """Return the analysis of (values, locations, N) by the local form of a filter, and who was reached."""
    posterior, status = np.empty_like(prior), np.zeros(len(points), np.int8)
    settings = (nearby, KINDS.index(name), float(inflation), *inverse_root_table())
    over_clusters(lambda part: solve_locations(prior, posterior, status, points, part, *settings), order)
    posterior[:, status == UNREACHED] = prior[:, status == UNREACHED]
    for location in np.flatnonzero(status == TOO_HARD).tolist():
        posterior[:, location] = _by_sweep(nearby, name, inflation, prior[:, location], points, location)
    return posterior, status != UNREACHED


def _by_sweep(
    nearby: Nearby, name: str, inflation: float, prior: Array, points: Array, location: int
) -> Array:
    """Solve one location whose observations are too precise for the fast kernel."""
    room = len(nearby.tree.points) + 1
    found, rows, weights = np.empty(room, np.intp), np.empty(room, np.intp), np.empty(room)
    count = in_reach(nearby.tree, points, location, found, rows, weights)
    rows, roots = rows[:count], np.sqrt(weights[:count])
    noise = Noise(nearby.e[rows].T * roots) if name == "enkf" else None
    try:
        solution = solve_alone(nearby.v[rows] * roots[:, None], nearby.d[rows] * roots, noise, _SWEEP)
    except RunError:  # an overflow, which the pipeline reports on all ranks
        return np.full_like(prior, np.nan)
    return transform(prior, increment_weights(solution, name, inflation))


def _cost(members: int, nearby: Array, values: int) -> Array:
    size = np.minimum(nearby, members)
    system = np.where(nearby < members, 0.2 * members, nearby) * size**2 / 2 + size**3
    return 200 * nearby + system + values * (100 * members + 5 * size**2 + 100 * size)


@cache
def _compile() -> None:
    nothing, order = np.zeros((0, 2)), np.zeros(0, np.intp)
    nearby = Nearby(empty_tree(), nothing, np.zeros(0), nothing)
    values = np.zeros((1, 0, 2))
    solve_locations(
        values, values, np.zeros(0, np.int8), nothing, order, nearby, 0, 1.0, *inverse_root_table()
    )
    in_reach(nearby.tree, np.zeros((1, 4)), 0, order, order, np.zeros(0))
