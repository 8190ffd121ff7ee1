"""The command `analyze`: one analysis of the user's files."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.capacity import note_idle_ranks
from parsmenkf.commands.files.analysis import FileAnalysis, Predicted, analyse_files
from parsmenkf.commands.files.asynchronous import with_records
from parsmenkf.commands.files.ensemble import FileEnsemble, open_ensemble
from parsmenkf.commands.files.stopwatch import Stopwatch
from parsmenkf.commands.files.type_lines import type_lines, variable_lines
from parsmenkf.errors import InputError
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble import statistics
from parsmenkf.formats.ensemble.members import grid_paths, member_paths
from parsmenkf.formats.ensemble.records import Record, date_text, parse_date
from parsmenkf.formats.jobfile import Job, read_job
from parsmenkf.formats.observations.read import read_observations, source_files
from parsmenkf.formats.observations.source import Source, with_errors
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.formats.output import Output, claim_output
from parsmenkf.formats.paths import expand
from parsmenkf.kernels.streams import Streams, fresh_seed
from parsmenkf.listener import Listener, Recorder
from parsmenkf.observations.fit import type_summaries
from parsmenkf.observations.observing import departure_rms
from parsmenkf.observations.set import WITHHELD, ObservationSet
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.wording import counted

OBSERVATIONS = "observations.csv"
_FAR_SECONDS = 86400  # observations further than this from the analysis time need a window, or a warning


def run_analyze(
    team: Team, job: Path | None, flags: Mapping[str, Any], listener: Listener, started: float | None = None
) -> Path:
    """Analyse, and return the output folder. `started` is when the program began. Collective."""
    recorder, plan, clock = Recorder(listener), None, Stopwatch(started)
    with team.together():
        if team.is_root:
            plan = plan_analysis(job, flags, recorder)
    settings, described, paths, inputs = team.broadcast(plan)
    with claim_output(team, "analyze", settings, "analyze", inputs) as output:
        clock.lap("startup")
        _analyze(replace(output, started=clock.started), described, paths, recorder, clock)
    return output.folder


def plan_analysis(
    path: Path | None, flags: Mapping[str, Any], listener: Listener
) -> tuple[Settings, Job, list[Path], list[Path]]:
    """Return the settings, the job, the members' files and all input files."""
    job = Job() if path is None else read_job(path, "analyze")
    if job.unused:
        listener.note(f"{path} describes a cycling job. One analysis passes over {', '.join(job.unused)}.")
    settings = Settings(**{"ensemble": job.members, "seed": fresh_seed(), **job.keys, **flags})
    settings = replace(settings, asynchronous=settings.asynchronous or bool(settings.history))
    if settings.obs:
        job = replace(job, sources=(Source(settings.obs),))
    if settings.error:
        job = replace(job, sources=tuple(with_errors(source, settings.error) for source in job.sources))
    if not settings.ensemble:
        raise InputError(
            "analyze needs members. Give --ensemble FILE..., or [ensemble] files in a --job file."
        )
    if not job.sources:
        raise InputError(
            "analyze needs observations. Give --obs FILE..., or [[observations]] in a --job file."
        )
    paths, grids = member_paths(settings.ensemble, settings.grid), grid_paths(settings.grid)
    inputs = [*paths, *source_files(job.sources), *expand(settings.predicted), *grids, *filter(None, [path])]
    inputs += [Path(settings.inflation_from, statistics.NAME)] if settings.inflation_from else []
    return settings, job, paths, [*inputs, *member_paths([*settings.static, *settings.history])]


def _analyze(output: Output, job: Job, paths: Sequence[Path], listener: Recorder, clock: Stopwatch) -> None:
    team, settings, staging = output.team, output.settings, output.work
    ensemble = open_ensemble(team, paths, settings, job.hints, listener)
    ensemble = with_records(team, ensemble, settings) if settings.asynchronous else ensemble
    note_idle_ranks(settings, len(ensemble.members) + len(ensemble.static or ()), team.size, listener)
    clock.lap("read_headers")
    table = read_table(team, job.sources, ensemble, settings, listener)
    clock.lap("read_observations")
    with team.together():
        predicted = Predicted(expand(settings.predicted))
    assert settings.seed is not None
    arguments = (ensemble, table, job.sources, settings, Streams(settings.seed), staging, listener)
    result = analyse_files(*arguments, predicted=predicted, keep_if_unobserved=True, clock=clock)
    with writing(output.folder / OBSERVATIONS, staging):
        write_observations(staging / OBSERVATIONS, table, result.columns)
    _warn_of_outcome(table, job, result, output, listener)
    contents = _summary(ensemble, job, table, result, listener.texts)
    clock.lap("write_observations")
    total = sum(clock.seconds[phase] for phase in ("startup", "read", "analysis", "write"))
    output.finish(contents | {"seconds": {"total": total, "forecast": 0.0, **clock.seconds}})
    listener.note(_closing_words(output, contents))


def read_table(
    team: Team, sources: Sequence[Source], ensemble: FileEnsemble, settings: Settings, listener: Listener
) -> ObservationSet:
    record, window = ensemble.members.record, None
    record = replace(record, calendar=ensemble.records.calendar) if ensemble.records else record
    moment = parse_date(settings.time, record.calendar) if settings.time else record.seconds
    if settings.window is not None:
        if moment is None:
            raise InputError(
                f"window needs the time of the analysis, and {ensemble.description.path} has no date. Give "
                "--time."
            )
        if not settings.time:
            record.require_exact(settings.window, ensemble.description.path, "--time")
        window = (moment - settings.window / 2, moment + settings.window / 2)
    table = read_observations(
        sources, ensemble.description.columns, window, listener.warn, record.calendar, team=team
    )
    if settings.asynchronous and not team.any(bool(np.isfinite(table.time).any())):
        listener.warn(
            "No observation has a time, so all are taken at the analysis time. If they do have times, name "
            "them with columns.time in a job file."
        )
    if window is None and not settings.asynchronous:
        _warn_of_times(table, replace(record, seconds=moment), listener)
    return table


def _warn_of_times(table: ObservationSet, record: Record, listener: Listener) -> None:
    times = table.time[table.used & np.isfinite(table.time)]
    earliest, latest = table.team.reduce(
        np.array([times.min(initial=np.inf), -times.max(initial=-np.inf)]), "MIN"
    ) * [1, -1]
    middle = (earliest + latest) / 2 if record.seconds is None and earliest <= latest else record.seconds or 0
    if max(middle - earliest, latest - middle) > _FAR_SECONDS:
        first, last = (date_text(seconds, record.calendar) for seconds in (earliest, latest))
        listener.warn(
            f"The observations date from {first} to {last}, and all are taken as if made at the analysis "
            f"time ({record.date}). To use only those near it, give --window, such as --window 6h. To "
            "take each at its own time, give --history."
        )


def _warn_of_outcome(
    table: ObservationSet, job: Job, result: FileAnalysis, output: Output, listener: Listener
) -> None:
    counts = table.counts()
    scored_only = WITHHELD in counts["rejected"] and not any(source.assimilate for source in job.sources)
    if not counts["used"] and not scored_only:
        why = (
            f"See the status column of {output.folder / OBSERVATIONS}."
            if counts["read"]
            else "The files hold none."
        )
        listener.warn(f"No observation could be used, so they did not change the prior. {why}")
    for warning in result.outcome.warnings:
        listener.warn(warning)


def _summary(
    ensemble: FileEnsemble, job: Job, table: ObservationSet, result: FileAnalysis, warnings: list[str]
) -> dict[str, Any]:
    members = ensemble.members
    fit = {name: departure_rms(table, result.columns[f"{name}_mean"]) for name in ("prior", "posterior")}
    return {
        "settings": {
            "member_dim": members.member_dim,
            "observations": list(map(asdict, job.sources)),
            **job.hints.stated,
        },
        "members": len(members),
        "static_members": len(ensemble.static or ()),
        "conventions": ensemble.description.model and ensemble.description.model.name,
        "time": None if members.record.seconds is None else members.record.date,
        "calendar": table.calendar,
        "axes": ensemble.description.axes,
        "variables": result.variables,
        "observations": {
            **table.counts(),
            "assimilated": int(result.outcome.statistics["observations_used"]),
            "types": type_summaries(result.fit, job.sources),
        },
        "departure_rms": fit,
        "statistics": result.outcome.statistics,
        "members_on_disk": result.on_disk,
        "warnings": warnings,
    }


def _closing_words(output: Output, summary: Mapping[str, Any]) -> str:
    counts, settings = summary["observations"], output.settings
    verb = "Compared" if settings.dry_run else f"Analysed with {settings.filter}:"
    static = f" and {summary['static_members']} static ones" * bool(settings.static)
    lines = [
        f"{verb} {counted(summary['members'], 'member')}{static}"
        + (f" at {summary['time']}" if summary["time"] else "")
    ]
    rejected = "".join(f", {count} {reason}" for reason, count in counts["rejected"].items())
    lines.append(f"  observations: {counts['read']} read, {counts['used']} used{rejected}")
    lines += [f"    {line}" for line in type_lines(counts["types"])]
    lines += [f"  {line}" for line in variable_lines(summary["variables"], counts["types"])]
    if summary["statistics"]["clipped"] > 0:
        lines.append(
            f"  {summary['statistics']['clipped']:.0f} values were clipped to their bounds or valid range"
        )
    if slow := summary["statistics"]["slow_locations"]:
        lines.append(f"  {slow:.0f} of the locations took the slow way, for very precise observations")
    lines.append(f"Results are in {output.folder} ({time.perf_counter() - output.started:.1f} s)")
    return "\n".join(lines)
