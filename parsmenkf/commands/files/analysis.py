"""Analyse member files with a table of observations, and write the results into a folder."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.analysis.moments import moments
from parsmenkf.analysis.outcome import Outcome
from parsmenkf.analysis.pipeline import assimilate
from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.files.limits import ByField, RowBounds
from parsmenkf.commands.files.memory import estimate_need, member_store
from parsmenkf.commands.files.observer import Observer
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.ensemble.boxes import tiles
from parsmenkf.formats.ensemble.loading import load
from parsmenkf.formats.ensemble.saving import Changes, save
from parsmenkf.formats.ensemble.statistics import Statistics, statistics_file
from parsmenkf.formats.scratch import ScratchStore
from parsmenkf.kernels.arrays import Array, Mask, row_pieces
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener
from parsmenkf.observations.set import OUTLIER, ObservationSet
from parsmenkf.observations.vector import Observations
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember, DistributedEnsemble
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import Field, StateLayout

MEMBERS = "members"
_USUAL_FILLS = [
    -999,
    -9999,
    -99999,
    -32767,
    *(sign * 10.0**power for sign in (1, -1) for power in (20, 30, 34, 35, 36, 37)),
]
_MISSING_CODES = [*_USUAL_FILLS, *np.array(_USUAL_FILLS, np.float32).tolist()]


@dataclass(frozen=True)
class FileAnalysis:
    outcome: Outcome
    columns: dict[str, Array]  # on the root, for each table row: the prior's and posterior's mean and spread
    variables: dict[str, dict[str, Any]]  # for each: cells, missing, and the rms prior_spread and spread
    seconds: dict[str, float]  # read, analysis and write
    on_disk: bool  # whether any rank kept its members in a scratch file


def analyse_files(
    team: Team,
    ensemble: FileEnsemble,
    table: ObservationSet | None,
    settings: Settings,
    streams: Streams,
    folder: Path,
    listener: Listener,
    *,
    inflation_state: dict[str, float] | None = None,
    keep_if_unobserved: bool = False,
    on_prior: Callable[[ByMember, Observations], None] | None = None,
) -> FileAnalysis:
    """Write members/ and statistics.nc into `folder`, unless this is a dry run. Collective.

    Only the root gives a table, whose rows get their final status. With `keep_if_unobserved`, a prior that
    no observation is left for gets no inflation, noise or bounds either. Every rank calls `on_prior`
    with the loaded prior, just before the analysis.
    """
    clock = [time.perf_counter()]
    members, owners = ensemble.members, Blocks.even(len(ensemble.members), team.size)
    own = owners.items(team.rank)
    observer = Observer(team, ensemble, table, settings, own, listener)
    layout = observer.layout
    need = estimate_need(team, settings, layout, observer.most, len(members))
    with ExitStack() as stack:
        store = stack.enter_context(member_store(team, settings, need, (observer.n_rows, len(own)), folder))
        missing = load(team, members, own, layout, store, listener.warn)
        observations, geometry = observer.complete(store, missing)
        state = ByMember(team, store, owners)
        facts = {"members": len(members)} | (
            {} if members.record.seconds is None else {"time": members.record.date}
        )
        written = [] if settings.dry_run else ensemble.fields
        statistics = stack.enter_context(_statistics_on_root(team, folder, written, facts))
        variables = _survey(
            state,
            layout,
            missing,
            written,
            statistics.add_prior if statistics else None,
            "prior_spread",
            listener.warn,
        )
        noise = _model_noise(settings, ensemble, layout, missing, variables)
        if on_prior:
            on_prior(state, observations)

        clock.append(time.perf_counter())
        outcome = assimilate(
            state,
            state,
            observations,
            settings,
            streams,
            geometry=geometry,
            bounds=RowBounds(layout, missing, ensemble.limits) if ensemble.limits else None,
            model_noise=noise,
            inflation_state=inflation_state,
            dry_run=settings.dry_run or (keep_if_unobserved and not len(observations.values)),
        )
        clock.append(time.perf_counter())

        columns = {"prior_mean": outcome.prior_mean, "prior_spread": outcome.prior_spread}
        if written:
            columns |= _posterior_columns(state.like(observations.operator.predict(store)))
            record = statistics.add_posterior if statistics else None
            after = _survey(state, layout, missing, written, record, "spread")
            variables = {name: variables[name] | after[name] for name in after}
            analysis = Changes(members, layout, written, missing, ensemble.limits)
            for name in save(team, analysis, owners, store, folder / MEMBERS):
                listener.warn(
                    f"The analysis of {name} exceeds the range of its packing, so some files got a new "
                    "scale_factor and add_offset. Set --bounds if your model needs the old ones."
                )
        on_disk = team.any(isinstance(store, ScratchStore))
    clock.append(time.perf_counter())
    seconds = dict(zip(("read", "analysis", "write"), np.diff(clock).tolist(), strict=True))
    variables = {field.name: variables[field.name] for field in ensemble.fields}
    return FileAnalysis(outcome, _by_table_row(table, outcome, columns), variables, seconds, on_disk)


@contextmanager
def _statistics_on_root(
    team: Team, folder: Path, fields: list[Field], facts: Mapping[str, Any]
) -> Iterator[Statistics | None]:
    with ExitStack() as opened:
        with team.together():
            statistics = (
                opened.enter_context(statistics_file(folder, fields, facts))
                if team.is_root and fields
                else None
            )
        yield statistics
        with team.together():
            opened.close()


def _survey(
    state: ByMember,
    layout: StateLayout,
    missing: Mask,
    written: list[Field],
    record: Callable[..., None] | None,
    name: str,
    warn: Callable[[str], None] | None = None,
) -> dict[str, dict[str, Any]]:
    """Give the written fields' moments to `record`, and return every field's counts and rms spread."""
    found = {}
    failure: Exception | None = None
    for field in layout.fields:
        lengths, squares, codes = field.row_lengths, 0.0, set[float]()
        zeros = far_from_zero = 0
        whole = tuple(slice(0, length) for length in lengths.values())
        for parts in tiles(
            whole, [1] * len(whole), max(2 * SLAB_VALUES // (max(state.members.counts) + 3), 1)
        ):
            box = dict(zip(lengths, parts, strict=True))
            rows = layout.rows_in(field, box)
            assert isinstance(rows, slice)
            with np.errstate(over="ignore", invalid="ignore"):
                mean, spread = moments(state, rows)
                squares += float(np.square(spread).sum())
            fixed = mean[spread == 0]
            codes.update(np.unique(fixed[np.isin(fixed, _MISSING_CODES)]).tolist())
            zeros += int(np.count_nonzero(fixed == 0))
            far_from_zero += int(np.count_nonzero(np.abs(mean) > 10 * spread))
            mean[missing[rows]] = spread[missing[rows]] = np.nan
            if record and field in written and not failure:
                try:
                    record(field, box, mean, spread)
                except (InputError, RunError) as error:  # the ranks agree on it once, at the end
                    failure = error
        if not math.isfinite(squares):
            failure = InputError(
                f"{field.name} has values so large that its spread overflows, so a forecast has failed. "
                "Leave that member out."
            )
        absent = int(np.count_nonzero(missing[layout.rows(field)]))
        # Ocean restarts store land as 0. Rain is 0 too, but elsewhere it is not large against its spread.
        if squares and not absent and zeros > field.size / 50 and far_from_zero > (field.size - zeros) / 2:
            codes.add(0.0)
        if codes and warn:
            warn(
                f"{field.name} is {min(codes):g} in some cells of every member, and is used as it stands. "
                "If that marks missing cells, declare it as _FillValue or missing_value, or give a mask "
                "with --grid."
            )
        found[field.name] = {
            "cells": field.size,
            "missing": absent,
            name: math.sqrt(squares / max(field.size - absent, 1)),
        }
    with state.team.together():
        if failure:
            raise failure
    return found


def _model_noise(
    settings: Settings,
    ensemble: FileEnsemble,
    layout: StateLayout,
    missing: Mask,
    variables: Mapping[str, Any],
) -> ByField | None:
    """Refuse an ensemble with no spread, and keep noise off fixed fields such as the depth of the sea."""
    varying = [name for name, facts in variables.items() if facts["prior_spread"] > 0]
    if not varying and not settings.model_noise:
        raise InputError(
            f"All {len(ensemble.members)} members have identical {', '.join(variables)} "
            f"({ensemble.members.files[0].path} and the rest), so an analysis could change nothing. Perturb "
            "the members, and check the file names."
        )
    if not settings.model_noise:
        return None
    noisy = {
        field.name for field in ensemble.fields if settings.variables or not varying or field.name in varying
    }
    return ByField(
        layout, missing, [settings.model_noise * (field.name in noisy) for field in layout.fields], 0.0
    )


def _posterior_columns(predicted: DistributedEnsemble) -> dict[str, Array]:
    mean, spread = np.empty((2, predicted.n_rows))
    for rows in row_pieces(predicted.n_rows, -(-predicted.n_members // predicted.team.size), SLAB_VALUES):
        mean[rows], spread[rows] = moments(predicted, rows)
    return {"posterior_mean": mean, "posterior_spread": spread}


def _by_table_row(
    table: ObservationSet | None, outcome: Outcome, columns: Mapping[str, Array]
) -> dict[str, Array]:
    if table is None:
        return {}
    rows, result = np.flatnonzero(table.used), {}
    for name in ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread"):
        result[name] = np.full(len(table), np.nan)
        result[name][rows] = columns.get(name, np.nan)
    table.reject(rows[~outcome.used], OUTLIER)
    return result
