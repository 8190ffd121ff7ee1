"""The Python API: checks on every rank, then the same pipeline as the commands use."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parsmenkf.analysis.local_inflation import KEYS
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.analysis.slabs import Bounds
from parsmenkf.analysis.static import Static
from parsmenkf.api.agreement import require_same
from parsmenkf.api.arguments import covariance_of, matrix, operator_of, real_array
from parsmenkf.api.labels import check_order, refuse_without_observations
from parsmenkf.api.localization import Localization, geometry_of
from parsmenkf.errors import InputError, RunError
from parsmenkf.filters.inflation import START
from parsmenkf.kernels.arrays import Array, Mask, first_non_finite
from parsmenkf.kernels.covariance import BlockDiagonal
from parsmenkf.kernels.streams import Streams, fresh_seed
from parsmenkf.observations.operators import Linear, Select
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember, ByRow, DistributedEnsemble
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import NO_STATIC_PREDICTIONS, Settings
from parsmenkf.settings.method import Method
from parsmenkf.settings.option import options_of
from parsmenkf.settings.values import number, parsed, switch
from parsmenkf.solvers.baselines import refuse_oversized
from parsmenkf.solvers.dispatch import solve_whitened
from parsmenkf.solvers.problem import Columns, Problem


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of `analyze`. The arrays of shape (n_obs,) cover the observations that this rank passed."""

    ensemble: Any  # this rank's part, shaped as it was passed
    seed: int
    innovations: Array  # values - prior_mean
    prior_mean: Array  # of the predicted observations
    prior_spread: Array  # likewise, after inflation
    used: Mask  # False for an outlier
    observations_used: int
    innovation_mean: float
    innovation_rms: float
    innovation_ratio: float  # the mean of innovation^2 / (prior_spread^2 + variance); about 1 if healthy
    chi_square: float  # d^T (R + V V^T)^-1 d; NaN for a filter with no global solve
    log_likelihood: float  # likewise
    inflation: float  # the factor that was used, or the mean of the local ones
    inflation_state: dict[str, Any]  # pass it to the next call, to smooth adaptive inflation
    clipped: int  # values moved by the bounds
    spread_ratio: float  # posterior over prior spread, from a sample of the state
    warnings: list[str]
    slow_locations: int = 0  # where very precise observations made a local filter take its slow way
    observations: Any = None  # for an xarray ensemble, a DataFrame in the columns of observations.csv


@np.errstate(all="ignore")
def analyze(
    ensemble: Any,
    values: ArrayLike | None = None,
    covariance: Any = None,
    operator: Any = None,
    predicted: ArrayLike | None = None,
    filter: str = "enkf",
    solver: str = "sherman-morrison",
    layout: str = "columns",
    pivot: bool = False,
    draws: str = "observations",
    inflation: float | str = 1.0,
    rtps: float = 0.0,
    localization: Localization | None = None,
    perturbations: ArrayLike | None = None,
    seed: int | None = None,
    inplace: bool = False,
    comm: Any = None,
    distributed: str = "members",
    *,
    outlier: float | None = None,
    bounds: Any = None,
    model_noise: ArrayLike | None = None,
    inflate_everywhere: bool = False,
    inflation_state: Mapping[str, Any] | None = None,
    static: Any = None,
    static_weight: float = 1.0,
    rtpp: float = 0.0,
    observations: Any = None,
    member_dim: str | None = None,
    radius: float | None = None,
    **settings: Any,
) -> Analysis:
    """Analyse an (n_state, n_members) ensemble with (n_obs,) observed values.

    `covariance` is R: a variance, (n_obs,) variances, a list of diagonal blocks, or a full matrix.
    `operator` is H: state indices, a dense or sparse matrix, or a function from state columns to predicted
    columns. In its place, `predicted` gives H(X) as (n_obs, n_members). `perturbations`, of that shape too,
    are added to the values; by default they are drawn from R with `seed`, which None makes fresh.
    `bounds` is (low, high) and `model_noise` a standard deviation: each a number or one for each state row.
    `static` is an (n_state, n_static) ensemble whose covariance, times `static_weight`, is added to the
    members'. `ensemble` may then be a single column, which gives ensemble optimal interpolation.

    With `comm`, each rank passes and gets back its own columns, and may have none. With
    distributed="state" it passes its own state rows and observations instead, for all members.
    Bad input raises InputError on every rank, before anything is changed.

    With `observations`, a pandas DataFrame in the canonical columns, `ensemble` is an xarray Dataset or
    DataArray with its members along `member_dim`, and so is the result's. `radius` localizes, and
    `settings` are those of a job file.
    """
    if observations is not None:
        arguments = dict(locals())
        from parsmenkf.api.labelled import analyze_labelled

        return analyze_labelled(arguments)
    np.setbufsize(128)  # until errstate ends: to broadcast along rows shorter than this, NumPy copies them
    with Team.duplicate(comm) as team:
        with team.together():
            lacking = values is None or covariance is None or hasattr(ensemble, "data_vars")
            if lacking or settings or radius is not None or member_dim:
                refuse_without_observations({"member_dim": member_dim, "radius": radius, **settings})
            method = Method(
                filter, solver, layout, pivot, draws, inflation, inflate_everywhere, rtps, outlier, rtpp
            )
            method.check_localization(localization is not None, "localization")
            if distributed not in ("members", "state"):
                raise InputError(f"distributed must be 'members' or 'state', not {distributed!r}.")
            state = _ensemble(ensemble, inplace)
            if inplace:
                apart = partial(_apart_from, state)
                values, covariance, operator = map(apart, (values, covariance, operator))
                predicted, perturbations, model_noise = map(apart, (predicted, perturbations, model_noise))
                bounds, localization, static = map(apart, (bounds, localization, static))
            observations = _observations(
                state, values, covariance, operator, predicted, perturbations, method
            )
            weight = options_of(Settings)["static_weight"].parse(static_weight, "static_weight")
            method.check_static(static is not None, weight)
            if static is not None and predicted is not None:
                raise InputError(f"predicted {NO_STATIC_PREDICTIONS}")
            others = None if static is None else matrix(static, "static", len(state))
            n_state, n_obs = len(state), len(observations.values)
            geometry = None if localization is None else geometry_of(localization, n_state, n_obs)
            limits = (
                None if bounds is None else _limits(bounds, n_state, state.dtype if inplace else np.float64)
            )
            noise = None if model_noise is None else _per_row(model_noise, "model_noise", n_state)
            if noise is not None and (noise < 0).any():
                raise InputError("model_noise is a standard deviation, and cannot be negative.")
            noisy = noise is not None and bool(noise.any())
            seed = None if seed is None else options_of(Settings)["seed"].parse(seed, "seed")
            inflation_state = inflation_state_of(inflation_state, method, n_state)
        shared = {
            **vars(method),
            "seed": seed,
            "distributed": distributed,
        }
        if distributed == "members" or method.inflation != "local":
            shared["inflation_state"] = inflation_state and [*inflation_state.values()]
        shared["The use of perturbations"] = perturbations is None
        shared |= {"The use of static": others is None, "static_weight": weight}
        shared["The kind of operator"] = observations.operator.linear
        shared["The localization's shape"] = geometry and (geometry.taper, geometry.obs_radii is None)
        if distributed == "members":
            h = observations.operator if isinstance(observations.operator, Select | Linear) else None
            shared |= {"The number of state rows": n_state, "values": observations.values, "operator": h}
            shared |= {"covariance": observations.covariance, "localization": geometry}
            shared |= {"bounds": limits, "model_noise": noise if noisy else 0}
        else:
            shared["The number of members"] = state.shape[1], None if others is None else others.shape[1]
        require_same(team, shared)
        if geometry and distributed == "state":
            axes = set(team.allgather(geometry.obs_coords.shape[1] if n_state or n_obs else 0)) - {0}
            if len(axes) > 1:
                raise InputError(
                    f"The ranks' coordinates have {sorted(axes)} axes. Give all the same number."
                )
        seed = team.broadcast(fresh_seed()) if seed is None else seed
        result = state if inplace else np.empty_like(state, np.float64)
        prior = _distributed(team, distributed, state, "The ensemble", 2 if others is None else 1)
        posterior = prior if inplace else prior.like(result)
        method.check_static(others is not None, weight, prior.n_members)
        if perturbations is not None and prior.n_members == 1:
            raise InputError("perturbations do nothing for a single state. Leave them out.")
        outcome = assimilate(
            prior,
            posterior,
            observations,
            method,
            Streams(seed),
            geometry=geometry,
            bounds=None if limits is None else _as_bounds(*limits),
            model_noise=(noise if noisy else np.zeros(n_state)) if team.any(noisy) else None,
            inflation_state=inflation_state,
            static=None
            if others is None
            else Static(_distributed(team, distributed, others, "static", 2), weight),
        )
    statistics: dict[str, Any] = dict(outcome.statistics)
    statistics |= {name: int(statistics[name]) for name in ("observations_used", "clipped", "slow_locations")}
    return Analysis(
        result,
        seed,
        outcome.innovations,
        outcome.prior_mean,
        outcome.prior_spread,
        outcome.used,
        inflation_state=outcome.inflation_state,
        warnings=outcome.warnings,
        **statistics,
    )


@np.errstate(all="ignore")
def solve(
    covariance: Any,
    v: ArrayLike,
    d: ArrayLike,
    solver: str = "sherman-morrison",
    pivot: bool = False,
    comm: Any = None,
) -> Array:
    """Return Z with (R + V V^T) Z = D, for (n_obs, N) V and (n_obs, columns) or (n_obs,) D.

    With `comm`, each rank passes its own columns of V and D, and gets back its columns of Z.
    """
    with Team.duplicate(comm) as team:
        with team.together():
            method = Method(solver=solver, pivot=pivot)
            check_order(d, "d", "state or observations", "members")
            v, d = matrix(v, "v"), real_array(d, "d", keep_type=True)
            right = matrix(d[:, None] if d.ndim == 1 else d, "d", len(v))
            errors = covariance_of(covariance, len(v))
        require_same(team, {**vars(method), "covariance": errors})
        blocks = [
            Blocks(counts) for counts in zip(*team.allgather((v.shape[1], right.shape[1])), strict=True)
        ]
        size = blocks[0].total
        if not size:
            raise InputError("v has no columns. Give it at least one.")
        if solver != "sherman-morrison":
            refuse_oversized(team, solver, len(v), max(size, blocks[1].total))
        whitened = [Columns.empty(team.rank, owners, len(v), size) for owners in blocks]
        for columns, given in zip(whitened, (v, right), strict=True):
            columns.tops[:] = given.T
            errors.whiten(columns.tops)
        solve_whitened(team, Problem(whitened[0], whitened[1], wants_z=True), method)
        errors.unwhiten_solution(whitened[1].tops)
        if team.any(first_non_finite(whitened[1].tops) is not None):
            raise RunError("The solution overflowed. Scale d, or check the covariance's units.")
    return whitened[1].tops.T.reshape(d.shape).copy(order="K")


def _ensemble(given: Any, inplace: Any) -> NDArray[Any]:
    state = matrix(given, "ensemble")
    if parsed(switch, inplace, "inplace") and not (
        isinstance(given, np.ndarray) and state.dtype.kind == "f" and state.flags.writeable
    ):
        raise InputError("inplace needs the ensemble as a writable floating-point array. Leave inplace out.")
    return state


def _apart_from(state: NDArray[Any], given: Any) -> Any:
    """Copy what an argument shares with the ensemble, which an analysis in place is about to change."""
    if isinstance(given, Localization):
        return replace(given, **{name: _apart_from(state, item) for name, item in vars(given).items()})
    if isinstance(given, tuple | list):  # but for the two bounds, its items are copied into one array anyway
        return [_apart_from(state, item) for item in given] if len(given) == 2 else given
    with suppress(TypeError, ValueError):  # the argument's own check explains these
        if hasattr(given, "__array__") and np.may_share_memory(given, state):
            return given.copy() if hasattr(given, "dims") else np.asanyarray(given).copy()
    return given


def _observations(
    state: NDArray[Any],
    values: Any,
    covariance: Any,
    operator: Any,
    predicted: Any,
    noise: Any,
    method: Method,
) -> Observations:
    values = real_array(values, "values")
    if values.ndim != 1:
        raise InputError(f"values has shape {values.shape}, but must be (n_obs,).")
    errors = covariance_of(covariance, len(values))
    if isinstance(errors, BlockDiagonal) and not method.algorithm.correlated:
        raise InputError(
            f"The filter {method.filter} cannot use a correlated covariance. "
            "Give variances, or use a global filter."
        )
    if noise is not None:
        if not method.stochastic or method.draws == "ensemble":
            idle = f"the filter {method.filter}" if not method.stochastic else "draws 'ensemble'"
            raise InputError(f"perturbations do nothing with {idle}. Leave them out.")
        noise = matrix(noise, "perturbations", len(values), state.shape[1])
    return Observations(values, errors, operator_of(operator, predicted, len(values), *state.shape), noise)


def _per_row(given: Any, name: str, n_state: int, finite: bool = True) -> Array:
    array = real_array(given, name, finite)
    if array.ndim and array.shape != (n_state,):
        raise InputError(f"{name} has shape {array.shape}, but must be one number or ({n_state},).")
    return np.broadcast_to(array, n_state)


def _limits(bounds: Any, n_state: int, stored: Any) -> list[Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high). Either may be None.")
    low, high = (
        _per_row(open_end if end is None else end, "bounds", n_state, finite=False)
        for end, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError(
            "bounds must leave room for a finite value in every row, with low <= high and no NaN."
        )
    if np.dtype(stored).itemsize < 8:  # move them inwards, so that rounding to that type cannot cross them
        below, above = low.astype(stored), high.astype(stored)
        low = np.where(below < low, np.nextafter(below, np.inf), below).astype(np.float64)
        high = np.where(above > high, np.nextafter(above, -np.inf), above).astype(np.float64)
    return [low, high]


def _as_bounds(low: Array, high: Array) -> Bounds:
    return lambda rows: (low[rows], high[rows])


def inflation_state_of(given: Any, method: Method, n_state: int) -> dict[str, Any] | None:
    if not given:
        return None
    if not isinstance(method.inflation, str):
        raise InputError(
            "inflation_state does nothing unless inflation is 'adaptive' or 'local'. Leave it out."
        )
    local = method.inflation == "local"
    if not isinstance(given, Mapping) or set(given) != set(KEYS if local else START):
        raise InputError(
            f"inflation_state must be that of an earlier result with inflation {method.inflation!r}."
        )
    if local:
        vectors = {key: _per_row(given[key], f"inflation_state's {key}", n_state) for key in KEYS}
        if any((vector < 0).any() for vector in vectors.values()):
            raise InputError("inflation_state cannot be negative. Pass that of an earlier result.")
        return vectors
    return {key: parsed(number(above=0), given[key], "inflation_state") for key in sorted(given)}


def _distributed(
    team: Team, distributed: str, state: NDArray[Any], name: str, least: int
) -> DistributedEnsemble:
    kind = ByMember if distributed == "members" else ByRow
    ensemble = kind(team, state, team.blocks(state.shape[distributed == "members"]))
    if ensemble.n_members < least:
        raise InputError(f"{name} has {ensemble.n_members} member(s) as columns, but needs at least {least}.")
    return ensemble
