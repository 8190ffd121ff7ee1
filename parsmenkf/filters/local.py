"""The local filters: a global filter solved at each location, with tapered inverse variances."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from parsmenkf.errors import InputError, RunError
from parsmenkf.filters.domains import LocalDomains, empty_tree, over_clusters
from parsmenkf.filters.halo import sort_rows
from parsmenkf.filters.inflation import START, smooth
from parsmenkf.filters.stride import Strided
from parsmenkf.filters.update import Update
from parsmenkf.filters.user import user_increments
from parsmenkf.filters.weights import Noise, increment_weights, solve_alone
from parsmenkf.kernels.anomalies import transform
from parsmenkf.kernels.arrays import Array, Indices, Mask, pieces
from parsmenkf.kernels.blending import apply_blends
from parsmenkf.kernels.local_inflation import sum_evidence
from parsmenkf.kernels.local_qr import solve_by_rotations
from parsmenkf.kernels.local_solve import KINDS, TOO_HARD, UNREACHED, Nearby, solve_locations
from parsmenkf.kernels.neighbours import LEAF, in_reach
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.matrices import SLAB_VALUES, DistributedEnsemble
from parsmenkf.settings.filters import LocalFilter
from parsmenkf.settings.method import Method
from parsmenkf.solvers.rows import compress
from parsmenkf.state.geometry import Geometry

Increments = Callable[[float, Array, Array, Array], Array]  # from the inflation, and rows of V, d and E
_SWEEP = Method()


def prepare(
    state: DistributedEnsemble, observed: Observed, method: Method, inflation: float, geometry: Geometry
) -> Update:
    team, size, algorithm = state.team, state.n_members, method.algorithm
    perturbed, local = algorithm.stochastic, method.inflation == "local"
    with team.root_first():
        _compile(not isinstance(algorithm, LocalFilter), geometry.stride > 1, local)
    domains = LocalDomains(state, geometry, partial(_cost, size, geometry.stride))
    pieces = (
        (rows, used, [v, d[:, None], v[:, :0] if e is None else e])
        for rows, used, (v, d, e) in observed.pieces(perturbed)
    )
    tree, (v, d, e) = domains.halo.receive(pieces, [size, 1, size * perturbed])
    if not isinstance(algorithm, LocalFilter):  # a user's filter gets the observations in their own order
        tree = sort_rows(tree, [v, d, e])
    nearby, weights = Nearby(tree, v, d.ravel(), e), None
    failures: list[str] = []
    slow: list[int] = []
    if isinstance(algorithm, LocalFilter):
        increments = partial(user_increments, algorithm, method.filter)
        analyse = partial(_one_by_one, nearby, increments, failures, inflation)
    else:
        increments = partial(_by_sweep, algorithm.form)
        analyse = partial(_in_lanes, nearby, slow, algorithm.form, inflation)
    if domains.most_unlocated:
        small = compress(team, lambda: observed.batches(perturbed), size, perturbed)
        with team.together():
            weights = np.pad(increments(inflation, small.v, small.innovation, small.noise), (0, 2 * local))
    if local:
        analyse = partial(_inflating, analyse, nearby, np.vecdot(v, v))
    strided = (
        Strided(analyse, geometry.taper, geometry.stride, size, inflation, domains.on_disk).at
        if geometry.stride > 1
        else None
    )
    signal = partial(_signal, nearby._replace(e=e[:, :0].copy()), inflation)
    return Update(
        domains.steps(analyse, weights, strided, signal),
        domains.covers_all_rows,
        failures=failures,
        slow=slow,
    )


def _inflating(
    analyse: Callable[..., tuple[Array, Mask]],
    nearby: Nearby,
    variances: Array,
    wide: Array,
    points: Array,
    order: Indices,
) -> tuple[Array, Mask]:
    """Take values whose last two columns are those of LocalInflation. Renew them, and then analyse."""
    factors, variance = wide[..., -2:].max(axis=0).T  # a cell that was missing has zeros
    squares = np.where(variance > 0, factors**2, START["square"])
    sums, evidence = np.zeros((2, len(points))), (nearby.tree, variances, nearby.d, points)
    over_clusters(lambda part: sum_evidence(*evidence, part, squares, sums), order)
    squares, variance = smooth(squares, np.where(variance > 0, variance, START["variance"]), *sums)
    result, factors = wide.copy(), np.sqrt(squares)
    result[..., :-2], reached = analyse(np.ascontiguousarray(wide[..., :-2]), points, order, factors)
    result[:, reached, -2], result[:, reached, -1] = factors[reached], variance[reached]
    return result, reached


def _signal(
    nearby: Nearby, inflation: float, totals: Array, points: Array, order: Indices
) -> tuple[Array, Mask]:
    """Return the trace of I - (I + S^T S)^-1: twice what ldenkf takes from an identity's anomalies."""
    size, result = nearby.v.shape[1], np.zeros_like(totals)
    solve = partial(_in_lanes, nearby, [], "denkf", inflation)
    for part in pieces(len(order), max(SLAB_VALUES // (LEAF * size**2), 2) * LEAF):
        own, total = order[part], totals[0, order[part], 0]
        identity = np.repeat(np.eye(size)[:, None], len(own), axis=1)
        weights, reached = solve(identity, points[own], np.arange(len(own)), total / inflation)
        result[:, own, 0] = reached * 2 * (size - 1 - (np.einsum("iji->j", weights) - 1) / total)
    return result, result[0, :, 0] > 0


def _in_lanes(
    nearby: Nearby,
    slow: list[int],
    form: str,
    inflation: float,
    prior: Array,
    points: Array,
    order: Indices,
    factors: Array | None = None,
) -> tuple[Array, Mask]:
    """Return the analysis of (values, locations, N) by the kernels, and which locations were reached."""
    posterior, status = np.empty_like(prior), np.zeros(len(points), np.int8)
    factors = np.ones(len(points)) if factors is None else factors
    settings = (nearby, KINDS.index(form), float(inflation), factors)
    over_clusters(lambda part: solve_locations(prior, posterior, status, points, part, *settings), order)
    posterior[:, status == UNREACHED] = prior[:, status == UNREACHED]
    if len(hard := order[status[order] == TOO_HARD]):
        over_clusters(lambda part: solve_by_rotations(prior, posterior, points, part, *settings), hard)
        slow.append(len(hard))
    return posterior, status != UNREACHED


def _one_by_one(
    nearby: Nearby,
    increments: Increments,
    failures: list[str],
    inflation: float,
    prior: Array,
    points: Array,
    order: Indices,
    factors: Array | None = None,
) -> tuple[Array, Mask]:
    """As _in_lanes, by a call for each location in `order`. The pipeline reports a failure on all ranks."""
    posterior, reached, room = prior.copy(), np.zeros(len(points), bool), len(nearby.tree.points) + 1
    found, labels, weights = np.empty(room, np.intp), np.empty(room, np.intp), np.empty(room)
    for location in order.tolist():
        if not failures and (count := in_reach(nearby.tree, points, location, found, labels, weights)):
            rows, roots, reached[location] = labels[:count], np.sqrt(weights[:count, None]), True
            own = 1.0 if factors is None else factors[location]
            tapered = nearby.v[rows] * (own * roots), nearby.d[rows] * roots[:, 0], nearby.e[rows] * roots
            try:
                posterior[:, location] = transform(prior[:, location], increments(inflation * own, *tapered))
            except (InputError, RunError) as failure:
                failures.append(str(failure))
    return posterior, reached


def _by_sweep(form: str, inflation: float, v: Array, d: Array, e: Array) -> Array:
    return increment_weights(solve_alone(v, d, Noise(e.T) if e.shape[1] else None, _SWEEP), form, inflation)


def _cost(members: int, stride: int, nearby: Array, values: int) -> Array:
    if stride > 1:
        return _cost(members, 1, nearby, members) / stride**2 + (values + 8) * (members**2 + 150 * members)
    size = np.minimum(nearby, members)
    system = np.where(nearby < members, 0.2 * members, nearby) * size**2 / 2 + size**3
    return 200 * nearby + system + values * (100 * members + 2 * size**2 + 50 * size)


@cache
def _compile(lanes: bool, strided: bool, local: bool) -> None:
    nothing, order, values = np.zeros((0, 2)), np.zeros(0, np.intp), np.zeros((1, 0, 2))
    nearby = Nearby(empty_tree(), nothing, np.zeros(0), nothing)
    if strided:
        apply_blends(values, values, order, np.zeros((0, 1, 2, 8)), np.zeros((0, 4), np.intp), nothing)
    if local:
        sum_evidence(nearby.tree, nearby.d, nearby.d, nothing, order, nearby.d, nothing)
    if lanes:
        solve_locations(values, values, np.zeros(0, np.int8), nothing, order, nearby, 0, 1.0, nearby.d)
    else:
        in_reach(nearby.tree, np.zeros((1, 4)), 0, order, order, np.zeros(0))
