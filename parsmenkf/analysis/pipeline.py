"""The one way through an analysis, for every filter and every caller.

model noise -> inflate -> observe -> screen -> prepare -> for each slab: read, apply, relax, bound, write
"""

import time
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from parsmenkf.analysis.diagnostics import health_warnings, innovation_statistics
from parsmenkf.analysis.groups import Group, prepare_groups
from parsmenkf.analysis.local_inflation import LocalInflation
from parsmenkf.analysis.moments import moments
from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.slabs import Bounds, SlabCounts, Watch, add_noise, copy_rows, update_slabs
from parsmenkf.analysis.static import Static
from parsmenkf.filters.inflation import adapt
from parsmenkf.filters.update import Update
from parsmenkf.kernels.streams import Streams
from parsmenkf.observations.space import Observed
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByRow, DistributedEnsemble
from parsmenkf.settings.method import Method
from parsmenkf.solvers.baselines import refuse_oversized
from parsmenkf.state.geometry import Geometry

_imported = cache(import_module)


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
    inflation_state: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    watch: Watch | None = None,
    static: Static | None = None,
    groups: Sequence[Group] = (),
    local: LocalInflation | None = None,
) -> Outcome:
    """Write the analysis of `prior` into `posterior`, which may be the same matrix. Collective.

    `model_noise` is a standard deviation, or one for each row. A dry run stops after screening.
    `watch` sees each round of slabs on every rank, even with no rows, just before the analysis is written.
    With `groups`, each has an analysis of its own. Local inflation renews `local`, or else its state is
    a vector for each of its KEYS.
    """
    started, team, n_own = time.perf_counter(), prior.team, len(observations.values)
    dealt = observations.dealt or isinstance(prior, ByRow)
    outline = static.outline(prior) if static else prior
    if method.solver != "sherman-morrison" and not dry_run:
        n_obs = team.blocks(n_own).total if dealt else n_own
        refuse_oversized(team, method.solver, n_obs, outline.n_members)
    if not dry_run and model_noise is not None and (not np.isscalar(model_noise) or model_noise):
        # A caller's function may yet be refused, and must then find the ensemble unchanged.
        noisy = posterior if observations.operator.linear else prior.like(np.empty(prior.local.shape))
        add_noise(prior, noisy, model_noise, streams)
        prior = noisy
    in_vectors = method.inflation == "local" and local is None
    local = LocalInflation.of_vectors(prior, inflation_state) if in_vectors else local
    observed, inflation, inflation_state = _observe(
        prior, observations, method, streams, inflation_state, static
    )
    first = observed.predicted.first_row * dealt
    update, counts = None, SlabCounts()
    if dry_run:
        observed.survey()
    else:
        if method.algorithm.layouts and method.layout == "columns":
            observed = observed.by_member()
        if geometry is not None and not dealt:
            geometry = geometry.of_observations(Blocks.even(n_own, team.size)[team.rank])
        # Imported only here, since the localized filters load the compiler.
        module = _imported(f"parsmenkf.filters.{method.algorithm.module}")

        def prepare(state: DistributedEnsemble, taken: Observed, places: Geometry | None) -> Update:
            found: Update = module.prepare(state, taken, method, inflation, places)
            found = static.for_members(found, inflation) if static else found
            return found if taken.used_anywhere() else found.reaching_nothing()

        if groups:
            update = prepare_groups(prepare, outline, observed, groups)
        else:
            update = prepare(outline, observed, geometry)
    prepared = time.perf_counter()
    if update is not None:
        if not update.covers_all_rows and posterior is not prior:
            copy_rows(prior, posterior)
        counts = update_slabs(prior, posterior, update, method, inflation, bounds, watch, local)
    if local:  # an observation has no factor of its own
        inflation, inflation_state = local.mean(), local.vectors() if in_vectors else {}
        observed.variance = observed.variance * inflation**2
    statistics = innovation_statistics(observed, update)
    applied = statistics["observations_used"] or (method.inflate_everywhere and not dry_run)
    statistics["inflation"] = inflation if applied else 1.0
    statistics |= {"clipped": counts.clipped, "spread_ratio": counts.spread_ratio}
    statistics["slow_locations"] = counts.slow_locations
    vectors = np.array([observed.mean, observed.innovation, observed.variance, observed.used])
    if not isinstance(observed.predicted, ByRow):
        vectors = vectors[:, first : first + n_own]
    elif not dealt and team.size > 1:
        vectors = team.join(vectors.T, observed.predicted.rows).T.copy()
    return Outcome(
        vectors[0],
        vectors[1],
        np.sqrt(vectors[2], out=vectors[2]),
        vectors[3] > 0,
        statistics,
        inflation_state,
        health_warnings(statistics, method, counts.changed, static is not None),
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
    static: Static | None,
) -> tuple[Observed, float, dict[str, Any]]:
    """Return the inflated ensemble in observation space, the inflation, and its state for the next cycle."""
    operator, given = observations.operator, observations.perturbations

    def predict(members: Any) -> Any:
        if operator.linear:
            return operator.predict(members)
        with prior.team.together():  # the caller's function may fail on some ranks only
            return operator.predict(members)

    def observe(members: Any) -> Observed:
        predicted = predict(members)
        if static and observations.dealt:
            predicted = predicted[:, : prior.n_members]
        layout = prior.like(predicted)
        if observations.dealt:
            layout = ByRow(prior.team, predicted, prior.team.blocks(predicted.shape[0]))
        perturbations = None if given is None else layout.like(given)
        observed = Observed(layout, observations.values, observations.covariance, perturbations, streams)
        return observed if method.algorithm.layouts and not static else observed.by_row()

    theirs: Any = None  # the static members' predictions
    if static and observations.dealt:
        theirs = predict(None)[:, prior.n_members :]
    elif static:
        theirs = static.by_row(predict(static.ensemble.local), observations.covariance)

    observed, next_state = None, {}
    outlier = method.outlier if observations.outlier is None else observations.outlier
    if method.inflation == "adaptive":
        observed = observe(prior.local)
        surveyed = static.as_error(observed, theirs) if static else observed
        surveyed.survey()
        next_state = adapt(surveyed, outlier, state)
        inflation = float(np.sqrt(next_state["square"]))
    else:
        inflation = 1.0 if isinstance(method.inflation, str) else method.inflation
    if operator.linear or inflation == 1:
        observed = observed or observe(prior.local)
        observed.inflation = inflation
    else:
        members = prior.local[slice(0, prior.local.shape[0])]
        observed = observe(members + (inflation - 1) * (members - moments(prior)[0][:, None]))
    observed = static.observed(observed, theirs) if static else observed
    observed.outlier = outlier
    return observed, inflation, next_state
