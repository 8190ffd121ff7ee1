"""enkf-partial, the paper's partial localization: X + (Delta o S V^T) Z, after a global solve for Z.

Delta holds the taper's weights. It is never formed: a state row sums over the observations in its reach.
"""

import numpy as np

from parsmenkf.filters.domains import LocalDomains
from parsmenkf.filters.serial import compile_serial, replay, replay_cost
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import build_problem, increment_weights, observation_noise
from parsmenkf.kernels.anomalies import centre, variance
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.matrices import ByMember, DistributedEnsemble
from parsmenkf.settings.method import Method
from parsmenkf.solvers.dispatch import solve_whitened
from parsmenkf.state.geometry import Geometry

# Without the taper no value moves by more than |T_j| of its spreads. This many times that is a blow-up.
_BLOW_UP = 10


def prepare(
    state: DistributedEnsemble, observed: Observed, method: Method, inflation: float, geometry: Geometry
) -> Update:
    team, size = state.team, state.n_members
    with team.root_first():
        compile_serial()
    v, d = observed.columns()
    regressors = v.tops / np.sqrt(size - 1)
    observed.screened.unwhiten(regressors)
    problem = build_problem(team, v, d, observation_noise(observed), wants_z=True)
    solution = solve_whitened(team, problem, method)
    z = problem.d.tops[: len(regressors)]
    observed.screened.unwhiten_solution(z)
    domains, rows = LocalDomains(state, geometry, replay_cost), team.blocks(len(geometry.obs_coords))
    records = np.empty((rows.counts[team.rank], 2 * size))
    for columns, half in zip((regressors, z), np.hsplit(records, 2), strict=True):
        ByMember(team, columns.T, v.blocks).by_row(rows, out=half)
    tree, records = domains.halo.share(observed.used[rows[team.rank]], records)
    surprises = observed.innovation**2 / (observed.variance + observed.covariance.variances)
    sane = np.sqrt(max(1, (solution.weights**2).sum(axis=0).max(), surprises[observed.used].max(initial=0)))
    failures: list[str] = []

    def analyse(prior: Array, points: Array, order: Indices) -> tuple[Array, Mask]:
        posterior, reached = replay(tree, records, inflation, False, prior, points, order)
        spread = inflation * np.sqrt(variance(centre(prior.reshape(-1, size))[1]))
        moved = np.abs(posterior - prior).max(axis=2).ravel()
        if not (moved <= _BLOW_UP * sane * spread + 1e-14 * np.abs(prior[..., 0]).ravel()).all():
            failures.append(
                f"Partial localization blew up: it moved values by over {_BLOW_UP * sane:.0f} times their "
                "spread. It does so when the observations are much more precise than the ensemble and the "
                "radius is short. Use the filter lenkf, which localizes the solve too."
            )
        return posterior, reached

    weights = increment_weights(solution, "enkf", inflation)
    steps = domains.steps(analyse, weights)
    return Update(steps, domains.covers_all_rows, solution.misfit, solution.log_det, failures)
