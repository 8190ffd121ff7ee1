"""The command `run`: forecasts by the user's own model, and analyses of the files that it writes."""

import os
import zlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.commands.capacity import note_idle_ranks
from parsmenkf.commands.files.type_lines import type_lines
from parsmenkf.commands.run import checks, truth
from parsmenkf.commands.run.ensemble import FileMembers
from parsmenkf.commands.run.folders import Folders
from parsmenkf.commands.run.forecasts import Forecaster
from parsmenkf.commands.run.nature import run_nature
from parsmenkf.commands.run.plan import Plan, make_plan
from parsmenkf.cycling.checkpointing import Checkpointer
from parsmenkf.cycling.stopping import StopRequest, listening
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import grid_paths
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.history import History
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.output import NEXT, Output, claim_output
from parsmenkf.listener import Listener
from parsmenkf.observations.fit import added, type_summaries
from parsmenkf.parallel.team import Team
from parsmenkf.settings import values
from parsmenkf.wording import counted


def run_cycling(team: Team, job: Path, flags: Mapping[str, Any], listener: Listener) -> Path:
    """Run the job file, with `flags` in place of its keys, and return the output folder. Collective."""
    with listening() as stop:
        plan, inputs = make_plan(team, job, flags, listener), []
        with team.together():
            if team.is_root:
                inputs = checks.input_files(plan)
        with (
            claim_output(team, "run", plan.settings, job.stem, inputs) as output,
            closing(Forecaster(team, plan, Folders(output.work))) as forecaster,
        ):
            _run(plan, output, forecaster, stop, listener)
    return output.folder


def _run(plan: Plan, output: Output, forecaster: Forecaster, stop: StopRequest, listener: Listener) -> None:
    team, settings = output.team, plan.settings
    grids = [os.path.relpath(path, plan.model.job_dir) for path in grid_paths(settings.grid)]
    grid = values.files(grids) if grids else None
    conventions = _portable(settings.conventions, plan)
    nature = tuple(
        os.path.relpath(file.path, plan.model.job_dir) for file in plan.initial(1) if settings.nature
    )
    portable = replace(settings, grid=grid, static=_static(plan), conventions=conventions, nature=nature)
    checkpointer = Checkpointer(replace(output, settings=portable), stop, listener, _fixed(plan))
    if settings.nature:
        run_nature(plan, output, checkpointer, forecaster, listener)
        return
    quantity = _check(plan, output, checkpointer, forecaster, listener)
    listener.note(
        f"Run {plan.path}: {counted(plan.size, 'member')}, {counted(settings.cycles or 0, 'cycle')} "
        f"of {settings.filter} from {settings.start}, on {counted(team.size, 'rank')}."
    )
    columns = plan.size + len(plan.ensemble.static or ())
    note_idle_ranks(settings, columns, team.size, listener, free=bool(settings.truth))
    units = plan.ensemble.description.field(quantity).units
    blank = History("run", plan.path.name, settings.for_command("run"), quantity=quantity, units=units)
    history = checkpointer.begin(blank)
    ensemble = FileMembers(team, plan, Folders(output.work), forecaster, checkpointer.interrupts, listener)
    if checkpointer.saved:
        ensemble.resume(checkpointer.saved)
    else:
        ensemble.start(quantity)
    checkpointer.run(ensemble, history, ensemble.files)
    contents = _summary(plan, ensemble, history, checkpointer.seconds) if team.is_root else {}
    output.finish(contents)
    if team.is_root:
        listener.note(_readable(contents, history, output.folder))


def _check(
    plan: Plan, output: Output, checkpointer: Checkpointer, forecaster: Forecaster, listener: Listener
) -> str:
    """Check the cycles still to come, and return the field in which spread and error are measured."""
    team, saved = output.team, checkpointer.saved and checkpointer.saved.state
    cycles = range(saved.cycle + 1 if saved else 1, (plan.settings.cycles or 0) + 1)
    live = saved.live if saved else list(range(1, plan.size + 1))
    with team.together():
        if cycles and len(live) < plan.min_members:
            raise InputError(
                f"{plan.model.place} min_members asks for {plan.min_members} members, but only {len(live)} "
                "are left. Lower it."
            )
        if team.is_root and cycles:
            checks.check_model(plan, cycles, live)
            forecaster.check()
    table = checks.check_observations(team, plan, cycles, listener)
    preferred = [saved.notes["quantity"]] if saved else checks.rehearse(plan, table, output.work)
    fields = [*map(plan.ensemble.description.field, plan.settings.variables), *plan.ensemble.fields]
    names = list(dict.fromkeys(field.name for field in fields if field in plan.ensemble.fields))
    names.sort(key=lambda name: name not in preferred)
    quantity = names[0]
    with team.together():
        if team.is_root and plan.settings.truth:
            quantity = quantity if saved else truth.scored_field(plan, names)
            truth.check_truth(plan, plan.ensemble.description.field(quantity), cycles)
    return team.broadcast(quantity)


def _portable(name: Any, plan: Plan) -> Any:
    """Return a file's name as seen from the job file, since a job may resume from another folder."""
    is_file = name and (name.endswith(".toml") or ".py:" in name)
    return os.path.relpath(name, plan.model.job_dir) if is_file else name


def _static(plan: Plan) -> tuple[str, ...]:
    """Sum up the static ensemble's files, whose pattern depends on the folder that the job resumes from."""
    names = [str(file.relative) for file in plan.ensemble.static.files] if plan.ensemble.static else []
    return (f"{names[0]} to {names[-1]} (checksum {_checksum(names):08x})",) if names else ()


def _checksum(names: list[str]) -> int:
    return zlib.crc32(os.fsencode("\0".join(names)))


def _fixed(plan: Plan) -> dict[str, Any]:
    """Return what a resumed job must repeat, beside its settings."""
    names = [str(file.relative) for file in plan.ensemble.members.files]
    checksum = _checksum(names)
    fixed: dict[str, Any] = {
        "[ensemble] files": f"{plan.size} members, {names[0]} to {names[-1]} (checksum {checksum:08x})",
        **{f"[ensemble] {key}": value for key, value in plan.job.hints.stated.items()},
    }
    for name in ("command", "python", "input", "output", "predictions", "history", "templates", "links"):
        fixed[f"[model] {name}"] = getattr(plan.model, name) or None
    for number, source in enumerate(plan.job.sources, 1):
        plain = asdict(Source((), source.base_dir, source.place))
        given = asdict(source) | {
            key: _portable(getattr(source, key), plan) for key in ("operator", "reader")
        }
        fixed |= {f"[[observations]] {number} {k}": v for k, v in given.items() if v != plain[k]}
    return fixed


def _summary(plan: Plan, ensemble: FileMembers, history: History, seconds: float) -> dict[str, Any]:
    series, notes = history.series, ensemble.state.notes
    model = {name: value for name, value in asdict(plan.model).items() if name not in ("place", "job_dir")}
    scores = {name: history.scored_mean(f"rmse_{name}") for name in truth.SCORED if plan.settings.truth}
    by_field = {
        field.name: {"units": field.units} | {k: history.scored_mean(f"rmse_{k}{end}") for k in truth.SCORED}
        for field in plan.fields
        if f"rmse_analysis{(end := truth.suffixes(field.name, '')[0])}" in series
    }
    return {
        "settings": {
            "job": plan.path,
            "member_dim": plan.ensemble.members.member_dim,
            "ensemble": plan.job.members,
            "model": model | {"min_members": plan.min_members},
            "observations": list(map(asdict, plan.job.sources)),
            **plan.job.hints.stated,
        },
        "members": len(ensemble.state.live),
        "dropped": [lost | {"log": lost["log"].replace(f"{NEXT}{os.sep}", "")} for lost in notes["dropped"]],
        "time": date_text(plan.time(history.cycles), plan.calendar),
        "cycles": {"done": history.cycles, "scored": history.cycles},
        "variables": notes["variables"],
        "observations": {
            "read": (read := int(series["observations_read"].sum())),
            "used": read - sum(notes["rejected"].values()),
            "assimilated": int(series["observations_used"].sum()),
            "rejected": notes["rejected"],
            "types": type_summaries(
                added(notes.get("fit", ())), plan.job.sources, added(notes.get("free_fit", ()))
            ),
        },
        "seconds": {"total": seconds}
        | {name: series[f"seconds_{name}"].sum() for name in ("forecast", "analysis", "files")}
        | {
            name.removeprefix("seconds_"): np.nansum(own)
            for name, own in series.items()
            if name.startswith("seconds_files_")
        },
        "spread": {name: history.scored_mean(f"spread_{name}") for name in ("forecast", "analysis")},
        **({"rmse": scores, "scores": by_field} if scores else {}),
    }


def _readable(summary: Mapping[str, Any], history: History, folder: Path) -> str:
    counts, spread, seconds = (summary[key] for key in ("observations", "spread", "seconds"))
    rejected = "".join(f", {count} {reason}" for reason, count in counts["rejected"].items())
    lines = [f"Observations: {counts['read']} read, {counts['used']} used{rejected}."]
    lines += [f"  {line}" for line in type_lines(counts["types"])]
    lines.append(f"{history.quantity}, as the mean of cycles 1 to {history.cycles}:")
    rmse = {name: f"RMSE {error:<10.4g} " for name, error in summary.get("rmse", {}).items()}
    lines += [f"  free run  {rmse['free']}".rstrip()] if rmse else []
    lines += [f"  {name}  {rmse.get(name, '')}spread {spread[name]:.4g}" for name in spread]
    if len(scores := summary.get("scores", {})) > 1:
        lines += _score_lines(scores)
    if summary["dropped"]:
        names = ", ".join(f"{lost['name']} (cycle {lost['cycle']})" for lost in summary["dropped"])
        lines.append(f"Dropped: {names}. {summary['members']} members are left.")
    lines.append(
        f"Seconds: forecast {seconds['forecast']:.1f}, analysis {seconds['analysis']:.1f}, files "
        f"{seconds['files']:.1f}, total {seconds['total']:.1f}. The results are in {folder}"
    )
    return "\n".join(lines)


def _score_lines(scores: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Leave out the fields that are exact throughout, such as the depth of the sea."""
    rows = {"RMSE": ["free run", "forecast", "analysis"]}
    for name, own in scores.items():
        if any(errors := [own[kind] for kind in ("free", "forecast", "analysis")]):
            rows[f"  {name}" + f" ({own['units']})" * bool(own["units"])] = [f"{e:.4g}" for e in errors]
    width = max(map(len, rows))
    return [name.ljust(width) + "".join(cell.rjust(12) for cell in cells) for name, cells in rows.items()]
