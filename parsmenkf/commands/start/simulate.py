"""The command `simulate`: observations of a truth, with noise."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.files.ensemble import FileEnsemble
from parsmenkf.commands.start.state import job_and_keys, require
from parsmenkf.commands.start.truth import cycle_files, observe_truth, open_truth
from parsmenkf.errors import InputError
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble.members import grid_paths, member_paths
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.jobfile import Job
from parsmenkf.formats.observations import patterns
from parsmenkf.formats.observations.read import read_observations, source_files
from parsmenkf.formats.observations.source import Source, with_errors
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener, Warn
from parsmenkf.observations import set as reasons
from parsmenkf.observations.set import ObservationSet
from parsmenkf.parallel.team import Team
from parsmenkf.settings.start import Simulation
from parsmenkf.wording import counted

_FAR_SECONDS = 86400  # from a truth's only record, beyond which an observation earns a warning
_EXPLAINED = {
    reasons.OUTSIDE_GRID: "beyond the grid's edge, or above or below its levels",
    reasons.ON_LAND: "where the truth is masked or missing",
    reasons.FAR_FROM_GROUND: "further from the model's ground than --station-limit",
    reasons.NO_PREDICTION: "the operator gives no finite value",
    reasons.MISSING_VALUE: "a gap in the file",
}


def run_simulate(team: Team, path: Path | None, flags: Mapping[str, Any], listener: Listener) -> Path:
    """Write the table, and return its path. Collective."""
    plan, warn = None, listener.warn
    with team.together():
        if team.is_root:
            plan = _plan(path, flags)
    settings, job, paths, out = team.broadcast(plan)
    truth = open_truth(team, paths, settings, job, warn)
    calendar = truth.records.calendar if truth.records else truth.members.record.calendar
    table = read_observations(job.sources, truth.description.columns, None, warn, calendar, team=team)
    observe_truth(truth, table, job.sources, warn)
    if settings.noise:
        assert settings.seed is not None
        table.value += (
            table.error * Streams(settings.seed).normal("simulate", range(1), table.blocks()[team.rank])[0]
        )
    used, lines = _outcome(table, truth)
    if not used:
        raise InputError(
            "\n".join(["No row can be simulated." if lines else "The files hold no rows.", *lines])
        )
    _warn_of_times(table, truth, warn)
    with writing(out, out.parent):
        write_observations(out, table)
    noise = f"with seed {settings.seed}" if settings.noise else "with no noise"
    dated = team.any(bool(np.isfinite(table.time).any()))
    head = f"Simulated {counted(used, 'observation')} of {_span(truth, dated)}, {noise}"
    rest = ["These rows have no value, and their status says why:", *lines] if lines else []
    listener.note("\n".join([head, *rest, f"The table is {out}"]))
    return out


def _plan(
    path: Path | None, flags: Mapping[str, Any]
) -> tuple[Simulation, Job, dict[Path, float | None], Path]:
    job, keys = job_and_keys(path, "simulate", ("error", "station_limit", "truth", "noise"))
    if job.model:  # then that is the start, of which a truth needs no record
        keys.pop("time", None)
    settings = Simulation(**{**keys, **flags})
    if "seed" in flags and not settings.noise:
        raise InputError("--seed does nothing with --no-noise. Leave one of them out.")
    sources = (Source(settings.obs),) if settings.obs else job.sources
    require(
        "simulate", {"--truth FILE": settings.truth, "--obs FILE...": sources, "--out FILE.csv": settings.out}
    )
    sources = tuple(replace(with_errors(own, settings.error), needs_value=False) for own in sources)
    named = [patterns.any_date(own, "truth") if patterns.is_dated(own) else own for own in settings.truth]
    paths = {} if "truth" in flags else cycle_files(job)
    paths, out = paths or dict.fromkeys(member_paths(named, settings.grid)), Path(settings.out or "")
    if out.is_dir() or out.suffix in (".nc", ".nc4", ".gz"):
        raise InputError(f"--out cannot be {out}, since simulate writes one table as CSV. Give FILE.csv.")
    inputs = [*paths, *source_files(sources), *grid_paths(settings.grid), *filter(None, [path])]
    if out.exists() and any(own.exists() and os.path.samefile(out, own) for own in inputs):
        raise InputError(f"{out} is an input, and inputs are never modified. Give another --out.")
    if out.exists() and not settings.overwrite:
        raise InputError(f"{out} exists already. Give another --out, or add --overwrite to replace it.")
    with writing(out, out.parent):
        out.parent.mkdir(parents=True, exist_ok=True)
    return settings, replace(job, sources=sources), paths, out


def _span(truth: FileEnsemble, dated: bool = True) -> str:
    if truth.records is None or not dated:
        return "the truth" + f" at {truth.members.record.date}" * (truth.members.record.seconds is not None)
    first, *_, last = (date_text(seconds, truth.records.calendar) for seconds in truth.records.snapshots)
    return f"the truth from {first} to {last}"


def _outcome(table: ObservationSet, truth: FileEnsemble) -> tuple[int, list[str]]:
    """Return how many rows have a value, and a line for each reason why others have none. Collective."""
    counts, lines = table.counts(), []
    own = {why: table.place(table.status.equals(why).argmax()) for why in table.status.counts()}
    firsts = {why: place for share in table.team.allgather(own)[::-1] for why, place in share.items()}
    explained = _EXPLAINED | {reasons.OUTSIDE_WINDOW: f"not within {_span(truth)}"}
    for why, count in counts["rejected"].items():
        cause = f" ({explained[why]})" if why in explained else ""
        lines.append(f"  {count:,} {why}{cause}: {firsts[why]}{' and others' * (count > 1)}")
    return counts["used"], lines


def _warn_of_times(table: ObservationSet, truth: FileEnsemble, warn: Warn) -> None:
    record = truth.members.record
    apart = np.abs(table.time[table.used] - (np.nan if record.seconds is None else record.seconds))
    if truth.records is None and table.team.any(bool((apart > _FAR_SECONDS).any())):
        warn(
            f"The truth has one record, at {record.date}, which stands in for rows that are over a day from "
            "it. To observe each at its own time, give --truth the records of those times."
        )
