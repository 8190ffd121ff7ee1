"""The paper's two baselines, by LAPACK on the root rank. They alone gather a whole matrix."""

import numpy as np

from parsmenkf.errors import InputError, RunError
from parsmenkf.kernels.arrays import Array
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.machine import usable_memory
from parsmenkf.parallel.team import Team
from parsmenkf.solvers.problem import Columns, Problem, Solution


def baseline_bytes(solver: str, n_obs: int, n_members: int) -> int:
    """Return what the root rank needs."""
    if solver == "cholesky":
        return 8 * (n_obs**2 + 5 * n_obs * n_members + 4 * n_members**2)
    return 8 * (7 * n_obs * n_members + 4 * n_members**2 + 5 * min(n_obs, n_members) ** 2)


def refuse_oversized(team: Team, solver: str, n_obs: int, n_members: int) -> None:
    """Refuse a problem that the root's memory cannot hold, before V and D are allocated. Collective."""
    needed = baseline_bytes(solver, n_obs, n_members)
    if needed > 2**26 and needed > (usable := team.broadcast(usable_memory())):
        raise InputError(
            f"The solver {solver} needs {needed / 2**30:.1f} GiB on one rank for {n_obs} observations and "
            f"{n_members} members, but {usable / 2**30:.1f} GiB are free. Use the solver sherman-morrison."
        )


def solve_on_root(team: Team, problem: Problem, solver: str) -> Solution:
    """Gather V and D, solve by cholesky or svd, and return the solution on every rank. Collective."""
    for _ in problem.deferred_fill:
        pass
    v, d = _gather(team, problem.v), _gather(team, problem.d)
    solution, z = None, d
    with team.together():
        if team.is_root:
            if problem.less_v:
                d[: len(v)] -= problem.less_v * v
            try:
                solution, z = (_cholesky if solver == "cholesky" else _svd)(v, d, problem)
            except np.linalg.LinAlgError:
                raise RunError(
                    f"The solver {solver} broke down: the ensemble's spread is too large against the "
                    "observation errors. Use the solver sherman-morrison."
                ) from None
    if problem.wants_z:
        problem.d.tops[:] = team.redistribute(
            z, Blocks.on_root(problem.d.blocks.total, team.size), problem.d.blocks
        )
    return team.broadcast(solution)


def _gather(team: Team, columns: Columns) -> Array:
    """Return all columns, as rows, on the root, and none elsewhere."""
    return team.redistribute(columns.tops, columns.blocks, Blocks.on_root(columns.blocks.total, team.size))


def _cholesky(v: Array, d: Array, problem: Problem) -> tuple[Solution, Array]:
    """Factor the m x m matrix I + V V^T."""
    from scipy.linalg import cho_factor, cho_solve
    from scipy.linalg.blas import dsyrk

    system = dsyrk(1.0, v.T, lower=True)
    system[np.diag_indices_from(system)] += 1
    # Beyond this the identity is lost to rounding, and a factor that exists is still wrong.
    if not system.diagonal().max() < 1e13:
        raise np.linalg.LinAlgError
    root = cho_factor(system, lower=True, overwrite_a=True, check_finite=False)
    z = cho_solve(root, d.T, check_finite=False).T
    factor = None
    if problem.wants_factor:
        values, vectors = np.linalg.eigh(np.eye(len(v)) - v @ cho_solve(root, v.T, check_finite=False))
        factor = vectors * np.sqrt(np.maximum(values, 0))
    return Solution(v @ z.T, factor, 2 * np.log(root[0].diagonal()).sum(), float(np.vdot(d[-1:], z[-1:]))), z


def _svd(v: Array, d: Array, problem: Problem) -> tuple[Solution, Array]:
    """With the thin V = U S Q^T: T = Q S (I + S^2)^-1 U^T D, and Z = D - U S^2 (I + S^2)^-1 U^T D."""
    from scipy.linalg import svd

    u, s, qt = svd(v.T, full_matrices=False, overwrite_a=True, check_finite=False)
    damping = 1 / (1 + s**2)
    along = d @ u
    wanted = slice(0 if problem.wants_z else -1, None)
    z = (along[wanted] * damping) @ u.T
    if len(u) > len(s):
        outside = d[wanted] - along[wanted] @ u.T
        z += outside - (outside @ u) @ u.T  # the first projection leaves its rounding along U
    weights = ((along * (s * damping)) @ qt).T
    factor = np.eye(len(v)) + (qt.T * (np.sqrt(damping) - 1)) @ qt if problem.wants_factor else None
    misfit = np.vdot(z[-1:], z[-1:]) + np.vdot(weights[:, -1:], weights[:, -1:])
    return Solution(weights, factor, np.log1p(s**2).sum(), float(misfit)), z
