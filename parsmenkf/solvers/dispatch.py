"""Solve a whitened problem by the method's solver, and refuse a solution that overflowed."""

import math

from parsmenkf.errors import RunError
from parsmenkf.kernels.arrays import first_non_finite
from parsmenkf.parallel.team import Team
from parsmenkf.settings.method import Method
from parsmenkf.solvers.baselines import solve_on_root
from parsmenkf.solvers.problem import Problem, Solution
from parsmenkf.solvers.sweep import sweep

OVERFLOW = (
    "The analysis overflowed: the ensemble's spread or the innovations are too large against the observation "
    "errors. Check their units, and that the model has not blown up."
)


def solve_whitened(team: Team, problem: Problem, method: Method) -> Solution:
    if method.solver == "sherman-morrison" or not problem.v.height:
        solution = sweep(team, problem, method.pivot)
    else:
        solution = solve_on_root(team, problem, method.solver)
    if first_non_finite(solution.weights) or not math.isfinite(solution.log_det):
        raise RunError(OVERFLOW)
    return solution
