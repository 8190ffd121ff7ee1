"""The one way through an analysis, for every filter and every caller.

model noise -> inflate -> observe -> screen -> prepare -> for each slab: read, apply, relax, bound, write
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parsmenkf.analysis.diagnostics import health_warnings, innovation_statistics
from parsmenkf.analysis.inflation import adapt
from parsmenkf.analysis.moments import moments
from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.slabs import Bounds, SlabCounts, add_noise, copy_rows, update_slabs
from parsmenkf.filters.update import Update
from parsmenkf.filters.weights import prepare_global
from parsmenkf.kernels.streams import Streams
from parsmenkf.observations.space import Observed
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.matrices import ByRow, DistributedEnsemble
from parsmenkf.settings.method import GLOBAL_FILTERS, LOCAL_FILTERS, SERIAL_FILTERS, Method
from parsmenkf.solvers.baselines import refuse_oversized
from parsmenkf.state.geometry import Geometry


@np.errstate(all="ignore")  # a result that is not finite is an error of its own
def assimilate(
    prior: DistributedEnsemble,
    posterior: DistributedEnsemble,
    observations: Observations,
    method: Method,
    streams: Streams,
    *,
    geometry: Geometry | None = None,
    bounds: Bounds | None = None,
    model_noise: Any = None,
    inflation_state: Mapping[str, float] | None = None,
    dry_run: bool = False,
) -> Outcome:
    """Write the analysis of `prior` into `posterior`, which may be the same matrix. Collective.

    `model_noise` is a standard deviation, or one for each row. A dry run stops after screening.
    """
    started = time.perf_counter()
    if method.solver != "sherman-morrison" and not dry_run:
        n_obs = int(prior.sum_over_rows(np.array([float(len(observations.values))]))[0])
        refuse_oversized(prior.team, method.solver, n_obs, prior.n_members)
    if not dry_run and model_noise is not None and (not np.isscalar(model_noise) or model_noise):
        # A caller's function may yet be refused, and must then find the ensemble unchanged.
        noisy = posterior if observations.operator.linear else prior.like(np.empty(prior.local.shape))
        add_noise(prior, noisy, model_noise, streams)
        prior = noisy
    observed, inflation, inflation_state = _observe(prior, observations, method, streams, inflation_state)
    own_rows = slice(observed.predicted.first_row, observed.predicted.first_row + len(observed.values))
    update, tally = None, SlabCounts()
    if dry_run:
        observed.survey()
    else:
        if method.layout != "rows":
            observed = observed.by_member()
        update = _prepare(prior, observed, method, inflation, geometry)
        if not observed.used_anywhere():
            update = update.reaching_nothing()
    prepared = time.perf_counter()
    if update is not None:
        if not update.covers_all_rows and posterior is not prior:
            copy_rows(prior, posterior)
        tally = update_slabs(prior, posterior, update, method, inflation, bounds)
    statistics = {**innovation_statistics(observed, update), "inflation": inflation}
    statistics |= {"clipped": tally.clipped, "spread_ratio": tally.spread_ratio}
    rows = slice(None) if isinstance(observed.predicted, ByRow) else own_rows
    return Outcome(
        observed.mean[rows],
        observed.innovation[rows],
        np.sqrt(observed.variance[rows]),
        observed.used[rows],
        statistics,
        inflation_state,
        health_warnings(statistics, method, tally.changed),
        {
            "observe": observed.finished - started,
            "solve": prepared - observed.finished,
            "apply": time.perf_counter() - prepared,
        },
    )


def _observe(
    prior: DistributedEnsemble,
    observations: Observations,
    method: Method,
    streams: Streams,
    state: Mapping[str, float] | None,
) -> tuple[Observed, float, dict[str, float]]:
    """Return the inflated ensemble in observation space, the inflation, and its state for the next cycle."""
    operator, given = observations.operator, observations.perturbations

    def observe(members: Any) -> Observed:
        if operator.linear:
            predicted = operator.predict(members)
        else:
            with prior.team.together():  # the caller's function may fail on some ranks only
                predicted = operator.predict(members)
        perturbations = None if given is None else prior.like(given)
        return Observed(
            prior.like(predicted), observations.values, observations.covariance, perturbations, streams
        )

    observed, next_state = None, {}
    if isinstance(method.inflation, str):
        observed = observe(prior.local)
        observed.survey()
        next_state = adapt(observed, method.outlier, state)
        inflation = float(np.sqrt(next_state["square"]))
    else:
        inflation = method.inflation
    if operator.linear or inflation == 1:
        observed = replace(observed or observe(prior.local), inflation=inflation)
    else:
        members = prior.local[slice(0, prior.local.shape[0])]
        observed = observe(members + (inflation - 1) * (members - moments(prior)[0][:, None]))
    return replace(observed, outlier=method.outlier), inflation, next_state


def _prepare(
    state: DistributedEnsemble,
    observed: Observed,
    method: Method,
    inflation: float,
    geometry: Geometry | None,
) -> Update:
    if method.filter in GLOBAL_FILTERS:
        return prepare_global(state, observed, method, inflation)
    # The other filters load the compiler, so they are imported only here.
    if method.filter in SERIAL_FILTERS:
        from parsmenkf.filters.serial import prepare_serial

        return prepare_serial(state, observed, method, inflation, geometry)
    assert geometry is not None  # Method.check_localization has seen to that
    if method.filter in LOCAL_FILTERS:
        from parsmenkf.filters.local import prepare_local

        return prepare_local(state, observed, method, inflation, geometry)
    from parsmenkf.filters.partial import prepare_partial

    return prepare_partial(state, observed, method, inflation, geometry)
