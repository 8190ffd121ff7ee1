"""The global filters enkf, denkf and etkf: one N x N matrix of weights for the whole state.

With F F^T = (I + V^T V)^-1 and w = V^T (I + V V^T)^-1 d / sqrt(N - 1), the analysis is mean + a A W:

    enkf:   W = I + T / sqrt(N - 1),  for D = d 1^T - sqrt(N - 1) V + E
    denkf:  W = w 1^T + (I + F F^T) / 2
    etkf:   W = w 1^T + U S U^T,      for the SVD F = U S Q^T
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parsmenkf.filters.update import Step, Update
from parsmenkf.kernels.anomalies import transform
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, count, pieces
from parsmenkf.kernels.covariance import whole_blocks
from parsmenkf.kernels.streams import BLOCK_ROWS
from parsmenkf.observations.space import Observed
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, DistributedEnsemble
from parsmenkf.parallel.team import Team
from parsmenkf.parallel.threads import spread_over_threads, thread_count
from parsmenkf.settings.method import Method
from parsmenkf.solvers.dispatch import solve_whitened
from parsmenkf.solvers.problem import Columns, Problem, Solution
from parsmenkf.solvers.rows import compress
from parsmenkf.solvers.sweep import deal_innovations, panels

DRAW_COST = 60  # a normal draw takes as long as about this many levels take for one entry of a column


@dataclass(frozen=True)
class Noise:
    """The whitened perturbations E^T: given for a rank's own members, or drawn wherever they are needed."""

    given: Array | None
    draw: Callable[[range, slice, Array], Array] | None = None  # into the array
    parts: tuple[slice, ...] = ()  # the rows to draw at a time

    def times(self, pivots: Array) -> Array:
        """Return E^T H for all members and (N, m) pivots, with one part of E in memory at a time."""
        if self.given is not None:
            return self.given @ pivots.T
        members = range(len(pivots))
        products = np.zeros((len(members), len(members)))
        for rows in self.parts:
            block = np.empty((len(members), count(rows)))
            groups = pieces(len(members), CACHE_VALUES // count(rows))
            spread_over_threads(partial(self.fill, members, rows, block), groups)
            products += block @ pivots[:, rows].T
        return products

    def fill(self, members: range, rows: slice, block: Array, some: slice) -> None:
        if self.draw is not None:
            self.draw(members[some], rows, block[some])


def prepare(
    state: DistributedEnsemble, observed: Observed, method: Method, inflation: float, geometry: None
) -> Update:
    solution = (solve_by_rows if method.layout == "rows" else _solve_by_columns)(observed, method)
    weights = increment_weights(solution, method.algorithm.form, inflation)
    return Update(transform_everywhere(state, weights), chi_square=solution.misfit, log_det=solution.log_det)


def transform_everywhere(state: DistributedEnsemble, weights: Array) -> Iterator[Step]:
    """Return the steps that apply one matrix of weights to every row of the state."""
    rounds = state.rounds(state.even_slab_rows(max(SLAB_VALUES, 512 * state.n_members)))
    occupied = getattr(state.local, "occupied", lambda rows: rows)  # a store of files has no room for land
    return (
        Step([*map(occupied, round_)], lambda slab: (transform(slab, weights), None)) for round_ in rounds
    )


def centred_increments(weights: Array, inflation: float) -> Array:
    """Return a W - I, with centred columns, as `transform` takes it."""
    return _inflated(weights - np.eye(len(weights)), inflation)


def increment_weights(solution: Solution, form: str, inflation: float) -> Array:
    """Return the (N, N) matrix a W - I of a form (enkf, denkf or etkf), as `transform` takes it."""
    size = len(solution.weights)
    increments = solution.weights[:, :size] / math.sqrt(size - 1)
    if form == "denkf" and solution.factor is not None:
        increments = increments + (solution.factor @ solution.factor.T - np.eye(size)) / 2
    elif solution.factor is not None:
        u, s, _ = np.linalg.svd(solution.factor)
        increments = increments + (u * (s - 1)) @ u.T
    return _inflated(increments, inflation)


def _inflated(increments: Array, inflation: float) -> Array:
    """Turn W - I into a W - I with centred columns, in place."""
    if inflation != 1:
        increments *= inflation
        increments.flat[:: len(increments) + 1] += inflation - 1
    increments -= np.add.reduce(increments) / len(increments)
    return increments


def observation_noise(observed: Observed) -> Noise:
    """Return the perturbations, for observations that `observed.columns` has screened."""
    if observed.perturbations is not None:
        return Noise(observed.own_noise())
    return Noise(
        None,
        lambda members, rows, out: observed.draws(members, rows, observed.screened.part(rows), out),
        tuple(whole_blocks(observed.screened, BLOCK_ROWS)),
    )


def build_problem(
    team: Team, v: Columns, innovation: Array, noise: Noise | None, wants_z: bool = False
) -> Problem:
    """Set up D: with noise a column for each member, and always the mean innovation as the last column."""
    size = v.blocks.total
    if noise is None:
        d = Columns.empty(team.rank, deal_innovations(v.blocks, 1, 0), v.height, size)
        d.tops[:] = innovation
        return Problem(v, d, wants_factor=True, centred=True)
    if wants_z:  # each column of Z must end up where its member is
        blocks = Blocks([*v.blocks.counts[:-1], v.blocks.counts[-1] + 1])
    else:
        blocks = deal_innovations(v.blocks, size + 1, DRAW_COST if noise.draw else 0)
    d = Columns.empty(team.rank, blocks, v.height, size)
    members = range(size)[blocks[team.rank]]
    if noise.given is not None:
        d.tops[: len(members)] = team.redistribute(noise.given, v.blocks, blocks)
    d.tops[len(members) :] = innovation

    def fill(task: tuple[slice, slice]) -> None:
        columns, rows = task
        noise.fill(members, rows, d.tops[:, rows], columns)
        d.tops[columns, rows] += innovation[rows]

    def deferred_fill() -> Iterator[None]:
        parts = noise.parts or pieces(v.height, CACHE_VALUES)
        tasks = [
            (columns, rows)
            for rows in parts
            for columns in pieces(len(members), 2 * CACHE_VALUES // (rows.stop - rows.start))
        ]
        for some in pieces(len(tasks), 1 if len(tasks) < 2 or thread_count() == 1 else 16 * thread_count()):
            spread_over_threads(fill, tasks[some])
            yield

    return Problem(v, d, wants_z, deferred_fill=deferred_fill(), centred=True, less_v=math.sqrt(size - 1))


def solve_alone(v: Array, innovation: Array, noise: Noise | None, method: Method) -> Solution:
    """Solve a small whitened problem, with V given as (rows, N), on this rank only."""
    alone, size = Team(), v.shape[1]
    columns = Columns.empty(0, Blocks([size]), len(v), size)
    columns.tops[:] = v.T
    return _solve(alone, columns, innovation, noise, method)


def _solve(team: Team, v: Columns, innovation: Array, noise: Noise | None, method: Method) -> Solution:
    swept = method.solver == "sherman-morrison" and not method.pivot
    if noise and swept and team.size == 1 and len(panels(v.blocks, v.height)) == 1:
        # D is read only once, so it need not be stored.
        d = Columns.empty(0, Blocks([1]), v.height, v.blocks.total)
        d.tops[:] = innovation
        problem = Problem(v, d, centred=True, less_v=math.sqrt(v.blocks.total - 1), unstored=noise.times)
    else:
        problem = build_problem(team, v, innovation, noise)
    return solve_whitened(team, problem, method)


def _solve_by_columns(observed: Observed, method: Method) -> Solution:
    team = observed.predicted.team
    v, innovation = observed.columns()
    noise = observation_noise(observed) if method.stochastic else None
    return _solve(team, v, innovation, noise, method)


def solve_by_rows(observed: Observed, method: Method) -> Solution:
    """Compress all ranks' observations to N equivalent ones, and solve those. Collective."""
    team, size = observed.predicted.team, observed.predicted.n_members
    perturbed = method.stochastic and method.draws == "observations"
    small = compress(team, lambda: observed.batches(perturbed), size, perturbed)
    noise = Noise(small.noise.T) if perturbed else None
    if method.draws == "ensemble":
        normals = observed.streams.normal("compressed", range(size), slice(0, size))
        noise = Noise(observed.scaled(normals, range(size)) @ small.rotation.T)
    solution = solve_alone(small.v, small.innovation, noise, method)  # every rank does, for itself
    return replace(solution, misfit=float(solution.misfit + small.leftover))
