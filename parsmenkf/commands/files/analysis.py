"""Analyse member files with an observation set, and write the results into a folder.

locate -> load -> observe -> assimilate -> observe again -> write
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.analysis.diagnostics import DIVERGING, UNCHANGED
from parsmenkf.analysis.field_statistics import POSTERIOR, PRIOR, FieldStatistics
from parsmenkf.analysis.limits import RowBounds
from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.inflation import MAPS, Carried, maps_on_root
from parsmenkf.commands.files.memory import return_freed_memory
from parsmenkf.commands.files.prior import Prior
from parsmenkf.commands.files.problem import FileProblem, locate_problem
from parsmenkf.commands.files.stopwatch import Stopwatch
from parsmenkf.commands.files.updates import update_groups
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.ensemble.increments import write_increments
from parsmenkf.formats.ensemble.outline import write_outline
from parsmenkf.formats.ensemble.saving import Changes, save
from parsmenkf.formats.ensemble.statistics import write_statistics
from parsmenkf.formats.observations.predictions import read_predictions
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener
from parsmenkf.observations.fit import STAGES, Fit, measure_fit
from parsmenkf.observations.forward import PREDICTED, Members, positions
from parsmenkf.observations.innovations import level_warnings, type_warnings
from parsmenkf.observations.intake import Intake, assimilable, restate_errors
from parsmenkf.observations.observing import observe, observed_moments, predicted_blocks
from parsmenkf.observations.set import NO_PREDICTION, OUTLIER, WITHHELD, ObservationSet
from parsmenkf.observations.superobs import merge_keys
from parsmenkf.observations.timing import time_slots
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.settings.job import Settings
from parsmenkf.state.columns import DealtPoints, GridColumns, grid_columns, rounds_of, warn_of_unplaced
from parsmenkf.state.geometry import Geometry, LocatedColumns

MEMBERS = "members"
_AMPLE_PREDICTIONS = 2**24  # that a rank holds without a cap, and does not make twice to save memory


@dataclass(frozen=True)
class FileAnalysis:
    outcome: Outcome
    columns: dict[str, Array]  # for each of this rank's rows: the prior's and posterior's mean and spread
    variables: dict[str, dict[str, Any]]  # for each: cells, missing, and the rms prior_spread and spread
    seconds: dict[str, float]  # read, analysis and write, and their parts
    on_disk: bool  # whether any rank kept its members in a scratch file
    fit: Fit


@dataclass(frozen=True)
class Predicted:
    """The files of the model's own predictions."""

    paths: Sequence[Path] = ()
    in_order: bool = False  # one for each member, whatever their names
    option: str = "--predicted"  # names them in messages


def analyse_files(
    ensemble: FileEnsemble,
    table: ObservationSet,
    sources: Sequence[Source],
    settings: Settings,
    streams: Streams,
    folder: Path,
    listener: Listener,
    *,
    predicted: Predicted | None = None,
    inflation_state: dict[str, float] | None = None,
    carried: Carried | None = None,
    keep_if_unobserved: bool = False,
    on_prior: Callable[[Array], None] | None = None,
    clock: Stopwatch | None = None,
) -> FileAnalysis:
    """Write members/ and statistics.nc into `folder`, unless this is a dry run. Collective.

    The table's rows get their type and their final status. With `keep_if_unobserved`, a prior that no
    observation is left for gets no inflation, noise or bounds either. Every rank calls `on_prior` with all
    members' predictions of its used rows.
    """
    clock, team = clock or Stopwatch(), table.team
    owners = ensemble.members.holders or Blocks.even(len(ensemble.members), team.size)
    rows, given = _model_predictions(predicted or Predicted(), table, ensemble, owners, listener)
    problem = locate_problem(ensemble, table, sources, rows, settings, listener.warn)
    carried = carried or Carried(settings.inflation, settings.inflation_from)
    inflation_state = carried.check(team, ensemble.fields) or inflation_state
    errors = restate_errors(table, sources)
    clock.lap("read_locate")
    with ExitStack() as stack:
        short = settings.memory is not None or team.any(len(table) * owners.total > _AMPLE_PREDICTIONS)
        lean = short and problem.merges_cheaply and not (on_prior or ensemble.static or settings.model_noise)
        prior = Prior(stack, ensemble, table, problem, owners, settings, folder, listener.warn, lean)
        prior.add_predictions(rows, given)
        del given
        clock.lap("read_members")
        job = _Job(prior, sources, settings, streams, listener, clock)
        job.observe(errors, keep_if_unobserved, on_prior)
        del errors
        outcome = job.assimilate(carried, inflation_state)
        if not settings.dry_run:
            outcome = job.write(outcome, folder)
        table.reject(job.intake.compared[~outcome.used], OUTLIER)
        table.reject(~assimilable(table, sources), WITHHELD)
    columns, variables, counted, on_disk = job.columns, job.variables, job.intake.counted, prior.store.on_disk
    del job, prior
    return_freed_memory()
    if settings.increments:
        write_increments(team, ensemble.members, ensemble.fields, folder / MEMBERS, folder)
    clock.lap("write_members")
    fit = measure_fit(table, problem.types, columns, counted)
    clock.lap("write_observations")
    return FileAnalysis(outcome, columns, variables, clock.seconds, team.any(on_disk), fit)


class _Job:
    """Call `observe`, `assimilate` and `write`, in that order. All are collective."""

    def __init__(
        self,
        prior: Prior,
        sources: Sequence[Source],
        settings: Settings,
        streams: Streams,
        listener: Listener,
        clock: Stopwatch,
    ) -> None:
        self._prior, self._table, self._sources, self._settings = prior, prior.table, sources, settings
        self._streams, self._warn, self._clock = streams, listener.warn, clock

    def observe(
        self, errors: Array, keep_if_unobserved: bool, on_prior: Callable[[Array], None] | None
    ) -> None:
        """Predict the rows, add the model's noise, and make the filter's observations."""
        prior, table, settings = self._prior, self._table, self._settings
        ensemble, problem, members, owners = prior.ensemble, prior.problem, prior.members, prior.state.members
        if problem.levels:
            problem.levels.screen(table, members, owners)
        observing = (table, problem.compared, members, owners)
        # A lean job predicts twice, and keeps only the rows' moments and then their merged predictions.
        forecasts = observed_moments(*observing, reject=True) if prior.lean else observe(*observing)
        for text in level_warnings(table, problem.types):
            self._warn(text)
        if on_prior:
            on_prior(forecasts)
        self._idle = settings.dry_run or (
            keep_if_unobserved and not table.team.any(bool(assimilable(table, self._sources).any()))
        )
        compiled = settings.radius is not None and not self._idle
        statistics = partial(
            FieldStatistics, prior.state, ensemble.fields, prior.allocate, settings.dfs, compiled
        )
        self._before = self._after = statistics()
        if self._idle or settings.model_noise:
            self._before.survey()
        if settings.model_noise and not self._idle:
            prior.add_noise(self._before.summary(PRIOR), settings, self._streams)
            del forecasts
            forecasts, self._after = observe(*observing), statistics()
        forecasts, compared = (
            prior.static.join(table, forecasts, settings.inflation) if prior.static else [forecasts] * 2
        )
        slots = time_slots(table, problem.timed, ensemble.records.now) if ensemble.records else None
        keys = merge_keys(table, problem.merged, members, owners, slots)
        self.intake = Intake(table, self._sources, errors, keys)
        if prior.lean:
            blocks = (
                found[:2] for found in predicted_blocks(table.team, problem.compared, table, members, owners)
            )
            self._observations = self.intake.merged(blocks, owners.total, settings.outlier, forecasts)
        else:
            self._observations = self.intake.observations(forecasts, settings.outlier, compared)
        del forecasts, compared, keys
        return_freed_memory()
        self._clock.lap("read_predict")

    def assimilate(self, carried: Carried, inflation_state: dict[str, float] | None) -> Outcome:
        """Analyse the store in place. `variables` and `columns` then describe the prior."""
        prior, table, settings, intake = self._prior, self._table, self._settings, self.intake
        ensemble, problem, state, store = prior.ensemble, prior.problem, prior.state, prior.store
        self._local = carried.load(state, ensemble.fields, prior.allocate)
        geometry, unplaced = _geometry(state, ensemble, table, problem, prior.members, intake)
        warn_of_unplaced(unplaced, state, self._warn)
        geometry = geometry and replace(geometry, stride=settings.stride)
        return_freed_memory()
        self._clock.lap("read_locate")
        try:
            outcome = assimilate(
                state,
                state,
                self._observations,
                settings,
                self._streams,
                geometry=geometry,
                bounds=RowBounds(store.layout, store.missing, ensemble.limits) if ensemble.limits else None,
                inflation_state=inflation_state,
                local=self._local if settings.inflation == "local" else None,
                dry_run=self._idle,
                watch=self._after.watch,
                static=prior.static.state if prior.static else None,
                groups=update_groups(problem.updates, intake.source, state, geometry, problem.scale),
            )
        except RunError:  # a forecast that has blown up is the likelier cause, and the better message
            if not self._before.begun:
                self._before.survey()
            self._before.summary(PRIOR)
            raise
        del self._observations, geometry
        return_freed_memory()
        outcome, used = _by_row(outcome, intake, table), intake.compared
        self._after.survey(r for columns in unplaced if not self._idle for r in rounds_of(columns, state))
        self.variables = self._before.summary(PRIOR, self._warn)
        _require_spread(ensemble, self.variables, settings)
        names = (f"{stage}_{moment}" for stage in STAGES for moment in ("mean", "spread"))
        self.columns = {name: np.full(len(table), np.nan) for name in names}
        self.columns["prior_mean"][used] = outcome.prior_mean
        self.columns["prior_spread"][used] = outcome.prior_spread
        if unfit := type_warnings(table, used, outcome.prior_mean, outcome.prior_spread, outcome.used):
            others = (text for text in outcome.warnings if not text.startswith(DIVERGING))
            outcome = replace(outcome, warnings=[*unfit, *others])
        self._clock.lap("analysis_statistics", **outcome.seconds)
        return outcome

    def write(self, outcome: Outcome, folder: Path) -> Outcome:
        """Add the posterior to `variables` and `columns`, and write the files."""
        prior, table, columns, used = self._prior, self._table, self.columns, self.intake.compared
        ensemble, problem = prior.ensemble, prior.problem
        with table.team.together():
            prior.stored.round(ensemble.fields, ensemble.limits)
        columns["posterior_mean"], columns["posterior_spread"] = observed_moments(
            table, problem.compared, prior.members, prior.state.members
        )
        self._clock.lap("write_predict")
        for name, facts in self._after.summary(POSTERIOR, since=self._before).items():
            self.variables[name] |= facts
        if not ensemble.members.holders:
            self._write_statistics(outcome, folder)
        self._clock.lap("write_statistics")
        if not self._write_members(folder) and problem.holders.total and not self._idle:
            own = np.isin(used, problem.predicted)  # the model would predict what it did before
            columns["posterior_mean"][used[own]] = outcome.prior_mean[own]
            columns["posterior_spread"][used[own]] = (
                outcome.prior_spread[own] / outcome.statistics["inflation"]
            )
            if outcome.statistics["observations_used"] and UNCHANGED not in outcome.warnings:
                return replace(outcome, warnings=[*outcome.warnings, UNCHANGED])
        return outcome

    def _write_statistics(self, outcome: Outcome, folder: Path) -> None:
        team, ensemble, local = self._table.team, self._prior.ensemble, self._local
        before, after, files = self._before, self._after, ensemble.members

        def moments(rows: slice) -> Array:
            block = after.on_root(rows)
            if before is not after:
                block[:, PRIOR] = before.on_root(rows)[:, PRIOR]
            return np.hstack([block, maps_on_root(team, local, rows)]) if local else block

        facts: dict[str, Any] = {"members": len(files)}
        facts |= {} if files.record.seconds is None else {"time": files.record.date}
        facts |= {f"inflation_{key}": value for key, value in outcome.inflation_state.items()}
        outline = partial(write_outline, ensemble.fields, ensemble.description.fields, self._prior.members)
        maps, compressed = after.maps | (MAPS if local else {}), self._prior.stored.compressed
        write_statistics(team, folder, ensemble.fields, facts, moments, maps, outline, compressed)

    def _write_members(self, folder: Path) -> bool:
        """Tell whether the analysis changed any value in the files."""
        ensemble, state, store = self._prior.ensemble, self._prior.state, self._prior.store
        changes = Changes(
            ensemble.members,
            store.layout,
            ensemble.fields,
            store.missing,
            ensemble.limits,
            self._prior.imprints,
        )
        written = save(state.team, changes, state.members, store.get, folder / MEMBERS)
        moved = self._after.moved()
        if moved and not written:
            self._warn(
                f"The increments of {', '.join(sorted(moved))} are smaller than the files can store, so the "
                "members are unchanged. Store them unpacked, or with a smaller scale_factor."
            )
        for name in filter(written.get, written):
            self._warn(
                f"The analysis of {name} exceeds the range of its packing, so some files got a new "
                "scale_factor and add_offset. Set --bounds if your model needs the old ones."
            )
        return bool(moved & written.keys())


def _by_row(outcome: Outcome, intake: Intake, table: ObservationSet) -> Outcome:
    """Return it with arrays that cover the table's compared rows, in place of the filter's observations."""
    found = (outcome.prior_mean, outcome.prior_spread, outcome.used)
    mean, spread, kept = intake.by_row(*found, outcome.statistics["inflation"])
    innovations = table.value[intake.compared] - mean
    return replace(outcome, prior_mean=mean, innovations=innovations, prior_spread=spread, used=kept)


def _model_predictions(
    files: Predicted, table: ObservationSet, ensemble: FileEnsemble, owners: Blocks, listener: Listener
) -> tuple[Indices, Array]:
    if not files.paths:
        return np.zeros(0, np.intp), np.zeros((0, owners.total))
    labels = ensemble.members.labels
    rows, values = read_predictions(
        table, files.paths, labels, owners, files.in_order, listener.warn, files.option
    )
    whole = np.isfinite(values).all(axis=1)
    table.reject(rows[~whole], NO_PREDICTION)
    return (rows, values) if whole.all() else (rows[whole], values[whole])


def _geometry(
    state: ByMember,
    ensemble: FileEnsemble,
    table: ObservationSet,
    problem: FileProblem,
    members: Members,
    intake: Intake,
) -> tuple[Geometry | None, list[GridColumns]]:
    """Also return the columns that no analysis reaches, since their position is unknown."""
    if problem.taper is None:
        return None, []
    placed, unplaced, unlocated = grid_columns(state, ensemble.fields, problem.scale)
    sets: list[LocatedColumns] = [*placed]
    levels = (
        problem.levels.complete(table, members, state.members)
        if problem.levels
        else np.full(len(table), np.nan)
    )
    if problem.holders.total:
        coords, first = (
            positions(table, problem.predicted, ensemble.description),
            problem.layout.first_row(PREDICTED),
        )
        sets.append(DealtPoints(state.team, first, problem.holders, coords, levels[problem.predicted]))
    own_levels = intake.mean(levels) if problem.levels else None
    points = intake.positions(positions(table, intake.rows, ensemble.description), problem.taper)
    return Geometry(
        problem.taper, sets, points, own_levels, unlocated, problem.radii.of(intake.source)
    ), unplaced


def _require_spread(ensemble: FileEnsemble, variables: Mapping[str, Any], settings: Settings) -> None:
    spread = any(facts["prior_spread"] > 0 for facts in variables.values())
    if not (spread or settings.model_noise or settings.static):
        raise InputError(
            f"All {len(ensemble.members)} members have identical {', '.join(variables)} "
            f"({ensemble.members.files[0].path} and the rest), so an analysis could change nothing. Perturb "
            "the members, and check the file names."
        )
