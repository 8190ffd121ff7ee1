"""Analyse member files with an observation set, and write the results into a folder.

locate -> load -> observe -> assimilate -> observe again -> write
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.analysis.diagnostics import DIVERGING, UNCHANGED
from parsmenkf.analysis.field_statistics import POSTERIOR, PRIOR, FieldStatistics
from parsmenkf.analysis.limits import RowBounds
from parsmenkf.analysis.local_inflation import LocalInflation
from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.files.asynchronous import RecordFiles
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.inflation import MAPS, Carried, maps_on_root
from parsmenkf.commands.files.memory import allocator
from parsmenkf.commands.files.problem import FileProblem, locate_problem
from parsmenkf.commands.files.static import StaticFiles
from parsmenkf.commands.files.stored import StoredMembers
from parsmenkf.commands.files.updates import update_groups
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.ensemble import loading
from parsmenkf.formats.ensemble.increments import write_increments
from parsmenkf.formats.ensemble.saving import Changes, save
from parsmenkf.formats.ensemble.statistics import write_statistics
from parsmenkf.formats.observations.predictions import read_predictions
from parsmenkf.formats.observations.source import Source
from parsmenkf.kernels.arrays import Array, Indices, count, pieces
from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from parsmenkf.listener import Listener
from parsmenkf.observations.fit import Fit, measure_fit
from parsmenkf.observations.forward import PREDICTED, Members, positions
from parsmenkf.observations.innovations import level_warnings, type_warnings
from parsmenkf.observations.intake import Intake, assimilable, restate_errors
from parsmenkf.observations.observing import observe, observed_moments
from parsmenkf.observations.set import NO_PREDICTION, OUTLIER, WITHHELD, ObservationSet
from parsmenkf.observations.superobs import merge_keys
from parsmenkf.observations.timing import time_slots
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, DistributedEnsemble
from parsmenkf.settings.job import Settings
from parsmenkf.state.columns import DealtPoints, GridColumns, grid_columns, rounds_of, warn_of_unplaced
from parsmenkf.state.geometry import Geometry, LocatedColumns
from parsmenkf.state.store import Allocate, MemberStore, kept_rows

MEMBERS = "members"


@dataclass(frozen=True)
class FileAnalysis:
    outcome: Outcome
    columns: dict[str, Array]  # for each of this rank's rows: the prior's and posterior's mean and spread
    variables: dict[str, dict[str, Any]]  # for each: cells, missing, and the rms prior_spread and spread
    seconds: dict[str, float]  # read, analysis and write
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
) -> FileAnalysis:
    """Write members/ and statistics.nc into `folder`, unless this is a dry run. Collective.

    The table's rows get their type and their final status. With `keep_if_unobserved`, a prior that no
    observation is left for gets no inflation, noise or bounds either. Every rank calls `on_prior` with all
    members' predictions of its used rows.
    """
    clock, team, fields = [time.perf_counter()], table.team, ensemble.fields
    owners = ensemble.members.holders or Blocks.even(len(ensemble.members), team.size)
    rows, given = _model_predictions(predicted or Predicted(), table, ensemble, owners, listener)
    problem = locate_problem(ensemble, table, sources, rows, settings, listener.warn)
    carried = carried or Carried(settings.inflation, settings.inflation_from)
    inflation_state = carried.check(team, fields) or inflation_state
    errors = restate_errors(table, sources)
    with ExitStack() as stack:
        static = StaticFiles(team, ensemble, problem, settings.static_weight) if ensemble.static else None
        records = RecordFiles(ensemble, problem.timed, owners.items(team.rank)) if problem.timed else None
        members, stored, allocate = _load(
            stack, ensemble, table, problem, owners, settings, folder, listener, static, records
        )
        if static:
            static.load(members.store.missing, allocate)
            static.observe(table, problem.types)
        store = members.store
        state = ByMember(team, store.head(problem.updated), owners)
        if records:
            timed = records.predict(table, problem.predicted, members, owners, allocate, listener.warn)
            timed[problem.predicted.searchsorted(rows)], given = given, timed
            del timed
            if static:
                _add_predictions(static.state.ensemble, problem, static.predictions(problem.predicted))
        _add_predictions(state, problem, given)
        del given
        if problem.levels:
            problem.levels.screen(table, members, owners)
        forecasts = observe(table, problem.compared, members, owners)
        for text in level_warnings(table, problem.types):
            listener.warn(text)
        if on_prior:
            on_prior(forecasts)
        idle = settings.dry_run or (
            keep_if_unobserved and not team.any(bool(assimilable(table, sources).any()))
        )

        before = after = FieldStatistics(state, fields, allocate, settings.dfs)
        if idle or settings.model_noise:
            before.survey()
        if settings.model_noise and not idle:
            _add_noise(store, ensemble, before.summary(PRIOR), settings, streams, state.own_members)
            del forecasts
            forecasts, after = (
                observe(table, problem.compared, members, owners),
                FieldStatistics(state, fields, allocate, settings.dfs),
            )
        forecasts, compared = static.join(table, forecasts, settings.inflation) if static else [forecasts] * 2
        slots = time_slots(table, problem.timed, ensemble.records.now) if ensemble.records else None
        intake = Intake(table, sources, errors, merge_keys(table, problem.merged, members, owners, slots))
        observations, used = intake.observations(forecasts, settings.outlier, compared), intake.compared
        del forecasts, compared
        local = carried.load(state, fields, allocate)
        geometry, unplaced = _geometry(state, ensemble, table, problem, members, intake)
        warn_of_unplaced(unplaced, state, listener.warn)
        geometry = geometry and replace(geometry, stride=settings.stride)

        clock.append(time.perf_counter())
        try:
            outcome = assimilate(
                state,
                state,
                observations,
                settings,
                streams,
                geometry=geometry,
                bounds=RowBounds(store.layout, store.missing, ensemble.limits) if ensemble.limits else None,
                inflation_state=inflation_state,
                local=local if settings.inflation == "local" else None,
                dry_run=idle,
                watch=after.watch,
                static=static.state if static else None,
                groups=update_groups(problem.updates, intake.source, state, geometry, problem.scale),
            )
        except RunError:  # a forecast that has blown up is the likelier cause, and the better message
            if not before.begun:
                before.survey()
            before.summary(PRIOR)
            raise
        del observations, geometry
        outcome = _by_row(outcome, intake, table)
        after.survey(round_ for columns in unplaced if not idle for round_ in rounds_of(columns, state))
        variables = before.summary(PRIOR, listener.warn)
        _require_spread(ensemble, variables, settings)
        clock.append(time.perf_counter())

        columns = {
            f"{when}_{k}": np.full(len(table), np.nan)
            for when in ("prior", "posterior")
            for k in ("mean", "spread")
        }
        columns["prior_mean"][used], columns["prior_spread"][used] = outcome.prior_mean, outcome.prior_spread
        warnings = outcome.warnings
        if unfit := type_warnings(table, used, outcome.prior_mean, outcome.prior_spread, outcome.used):
            warnings = [*unfit, *(text for text in warnings if not text.startswith(DIVERGING))]
        if not settings.dry_run:
            with team.together():
                stored.round(ensemble.fields, ensemble.limits)
            columns["posterior_mean"], columns["posterior_spread"] = observed_moments(
                table, problem.compared, members, owners
            )
            for name, facts in after.summary(POSTERIOR, since=before).items():
                variables[name] |= facts
            moved = _write(ensemble, state, before, after, outcome, local, folder, listener)
            if problem.holders.total and not moved and not idle:  # then nor would the model's predictions
                own = np.isin(used, problem.predicted)
                columns["posterior_mean"][used[own]] = outcome.prior_mean[own]
                columns["posterior_spread"][used[own]] = (
                    outcome.prior_spread[own] / outcome.statistics["inflation"]
                )
                if outcome.statistics["observations_used"] and UNCHANGED not in warnings:
                    warnings = [*warnings, UNCHANGED]
        table.reject(used[~outcome.used], OUTLIER)
        table.reject(~assimilable(table, sources), WITHHELD)
    if settings.increments:
        write_increments(team, ensemble.members, fields, folder / MEMBERS, folder)
    fit = measure_fit(table, problem.types, columns, intake.counted)
    clock.append(time.perf_counter())
    seconds = dict(zip(("read", "analysis", "write"), np.diff(clock).tolist(), strict=True))
    return FileAnalysis(
        replace(outcome, warnings=warnings), columns, variables, seconds, team.any(store.on_disk), fit
    )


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


def _load(
    stack: ExitStack,
    ensemble: FileEnsemble,
    table: ObservationSet,
    problem: FileProblem,
    owners: Blocks,
    settings: Settings,
    folder: Path,
    listener: Listener,
    static: StaticFiles | None,
    records: RecordFiles | None,
) -> tuple[Members, StoredMembers, Allocate]:
    team, files, layout, own = table.team, ensemble.members, problem.layout, owners.items(table.team.rank)
    gaps = loading.find_gaps(team, files, layout)
    with team.together():
        kept = kept_rows(layout, gaps.missing, loading.single_precision(files, own, layout))
    size = len(own) * sum(len(runs) * np.dtype(kind).itemsize for kind, runs in kept.items())
    size += static.bytes(gaps.missing) if static else 0
    size += records.bytes(layout, gaps.missing) if records else 0
    allocate = stack.enter_context(allocator(table, ensemble, problem, settings, size, folder))
    with team.together():
        store = MemberStore(layout, gaps.missing, kept, len(own), allocate)
    stored = StoredMembers(team, files, own, store)
    loading.load(team, files, own, store, gaps, listener.warn, stored.watch)
    stored.refuse_wild()
    labels = files.labels[own.start : own.stop]
    return Members(store, labels, lambda k, field: loading.read_rows(files, own[k], field)), stored, allocate


def _add_predictions(state: DistributedEnsemble, problem: FileProblem, values: Array) -> None:
    """Move the model's predictions from the ranks that hold their rows to those that hold the members."""
    first, holders = problem.layout.first_row(PREDICTED), problem.holders
    for part in pieces(max(holders.counts), state.slab_rows(SLAB_VALUES)):
        shares = [range(first + block.start, first + block.stop)[part] for block in holders.slices]
        state.put([slice(rows.start, rows.start + len(rows)) for rows in shares], values[part])


def _add_noise(
    store: MemberStore,
    ensemble: FileEnsemble,
    variables: Mapping[str, Any],
    settings: Settings,
    streams: Streams,
    own: range,
) -> None:
    """Keep it off the fields that all members share, such as the depth of the sea."""
    varying = [name for name, facts in variables.items() if facts["prior_spread"] > 0]
    # A draw's row counts the fixed fields too, so it does not depend on which conventions are in use.
    counted = [
        f for f in ensemble.description.fields.values() if f in ensemble.fields or f in ensemble.passed_over
    ]
    first = 0
    for field in counted:
        noisy = field in ensemble.fields and (settings.variables or not varying or field.name in varying)
        for piece in pieces(
            field.size * bool(noisy and own), max(SLAB_VALUES // max(len(own), 1), 8 * BLOCK_ROWS)
        ):
            start = store.layout.rows(field).start + piece.start
            rows = slice(start, start + count(piece))
            noise = streams.normal("model", own, slice(first + piece.start, first + piece.stop)).T
            store[rows] = store[rows] + noise * (settings.model_noise * ~store.missing[rows])[:, None]
        first += field.size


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


def _write(
    ensemble: FileEnsemble,
    state: ByMember,
    before: FieldStatistics,
    after: FieldStatistics,
    outcome: Outcome,
    local: LocalInflation | None,
    folder: Path,
    listener: Listener,
) -> bool:
    """Tell whether the analysis changed any value in the files."""
    team, files, store = state.team, ensemble.members, state.local
    assert isinstance(store, MemberStore)

    def moments(rows: slice) -> Array:
        block = after.on_root(rows)
        block = (
            block if before is after else np.hstack([before.on_root(rows)[:, PRIOR], block[:, PRIOR.stop :]])
        )
        return np.hstack([block, maps_on_root(team, local, rows)]) if local else block

    facts = {"members": len(files)} | ({} if files.record.seconds is None else {"time": files.record.date})
    facts |= {f"inflation_{key}": value for key, value in outcome.inflation_state.items()}
    if not files.holders:
        write_statistics(team, folder, ensemble.fields, facts, moments, after.maps | (MAPS if local else {}))
    changes = Changes(files, store.layout, ensemble.fields, store.missing, ensemble.limits)
    written, moved = save(team, changes, state.members, store.get, folder / MEMBERS), after.moved()
    if moved and not written:
        listener.warn(
            f"The increments of {', '.join(sorted(moved))} are smaller than the files can store, so the "
            "members are unchanged. Store them unpacked, or with a smaller scale_factor."
        )
    for name in filter(written.get, written):
        listener.warn(
            f"The analysis of {name} exceeds the range of its packing, so some files got a new "
            "scale_factor and add_offset. Set --bounds if your model needs the old ones."
        )
    return bool(moved & written.keys())
