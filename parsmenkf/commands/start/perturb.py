"""The command `perturb`: an ensemble from one state. Each rank writes its own members, one at a time."""

import glob
import shlex
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.analysis.limits import field_limits
from parsmenkf.commands.files.ensemble import describe_files, require_one_unit
from parsmenkf.commands.start.fields import FieldNoise, compile_noise, level_fields
from parsmenkf.commands.start.state import job_and_keys, load_state, one_state, require
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import MemberFiles, grid_paths, member_paths
from parsmenkf.formats.ensemble.saving import Changes, save
from parsmenkf.formats.ensemble.views import Piece, View
from parsmenkf.formats.jobfile import Job
from parsmenkf.formats.output import Output, claim_output
from parsmenkf.formats.packing import Packing
from parsmenkf.kernels.arrays import Array, Indices, Limits, Rows
from parsmenkf.kernels.streams import Streams
from parsmenkf.listener import Listener, Warn
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.settings.start import Perturbation
from parsmenkf.state.description import StateDescription
from parsmenkf.state.fields import Field
from parsmenkf.state.header import short_name
from parsmenkf.state.store import MemberStore
from parsmenkf.state.vertical_scale import VerticalScale, vertical_scale
from parsmenkf.wording import counted


@dataclass(frozen=True)
class _Plan:
    files: MemberFiles
    description: StateDescription
    std: Mapping[Field, float]
    limits: Mapping[str, Limits]
    scale: VerticalScale | None
    length: float
    members: int
    streams: Streams


def run_perturb(
    team: Team, patterns: Sequence[str], path: Path | None, flags: Mapping[str, Any], listener: Listener
) -> Path:
    """Write the members, and return the output folder. Collective."""
    found = None
    with team.together():
        if team.is_root:
            job, keys = job_and_keys(path, "perturb", ("members", "std", "length", "vertical_length"))
            settings = Perturbation(**{**keys, **flags})
            require("perturb", {"--members N": settings.members, "--std VAR=STD...": settings.std})
            paths = member_paths(patterns, settings.grid)
            found = job, settings, one_state(paths, settings.time, "perturb", listener.warn)
    job, settings, files = team.broadcast(found)
    with team.together():
        plan = _plan(files, settings, job, listener.warn)
        place = Settings(out=settings.out, overwrite=settings.overwrite)
    inputs = [*(file.path for file in files.files), *grid_paths(settings.grid), *filter(None, [path])]
    with claim_output(team, "perturb", place, "perturb", inputs) as output:
        with team.root_first():
            compile_noise()
        with team.together():
            own = Blocks.even(plan.members, team.size).items(team.rank)
            done = _write_members(plan, own, output.work / "members", listener.warn) if own else None
        variables = _outcome(plan, [share for share in team.allgather(done) if share], listener.warn)
        date = None if files.record.seconds is None else files.record.date
        given = asdict(settings) | {"files": [str(file.path) for file in files.files]}
        del given["out"]
        output.finish(
            {"settings": given, "members": plan.members, "time": date, "variables": variables, "seconds": {}}
        )
    listener.note(_closing_words(plan, settings, variables, output))
    return output.folder


def _plan(files: MemberFiles, settings: Perturbation, job: Job, warn: Warn) -> _Plan:
    assert settings.std and settings.members and settings.seed is not None
    reading = Settings(grid=settings.grid, conventions=settings.conventions)
    description = describe_files(files, reading, job.hints, warn)

    def by_short_name(table: Mapping[str, Any]) -> dict[str, Any]:
        return {short_name(name, description.variables): value for name, value in table.items()}

    std = by_short_name(settings.std)
    for name in sorted(std.keys() & description.derived.keys()):
        stored = ", ".join(dict.fromkeys(description.derived[name].values.fields))
        raise InputError(f"{name} is not stored, but worked out from {stored}. Give --std a stored variable.")
    fields = description.analysed(list(std))
    estimated = by_short_name(dict.fromkeys(job.keys.get("variables", ())))
    for field in fields:
        _require_perturbable(field, description, field.name in estimated)
    if any(field.horizontal for field in fields):
        require("perturb", {"--length L": settings.length})
        require_one_unit(fields, description, "a length", "Convert one of them in a --grid file.")
    elif settings.length:
        raise InputError(f"length does nothing, since {fields[0].name} is on no grid. Leave it out.")
    bounds = by_short_name(settings.bounds or {})
    for name in sorted(bounds.keys() - std.keys()):
        raise InputError(f"bounds names {name!r}, which is not perturbed. Add it to --std, or leave it out.")
    stated = {name: ends for name, ends in by_short_name(job.keys.get("bounds", {})).items() if name in std}
    limits = field_limits(fields, replace(reading, bounds=stated | bounds))
    scale = None
    if settings.vertical_length:
        scale = vertical_scale(settings.vertical_length, fields, (), "vertical_length", "--std")
    sizes, streams = {field: std[field.name] for field in fields}, Streams(settings.seed)
    return _Plan(files, description, sizes, limits, scale, settings.length or 1, settings.members, streams)


def _require_perturbable(field: Field, description: StateDescription, estimated: bool) -> None:
    if " since " in field.units and not field.horizontal:
        raise InputError(
            f"{description.path}: {field.name} is a date, which all members share. Leave it out of --std."
        )
    if field.role not in ("analysed", "parameter") and not estimated:
        evidence = f" ({field.evidence['role']})" if field.evidence.get("role") else ""
        raise InputError(
            f"{description.path}: {field.name} is {'a ' * (field.role != 'fixed')}{field.role}{evidence}, so "
            "all members share it. Leave it out of --std. To estimate it, list it under variables in a "
            "--job file."
        )
    if not field.horizontal and not description.needs_no_position(field):
        axis = description.axes[0] if description.axes[1:] else "lon"
        raise InputError(
            f"{field.storage.path}: {field.name} has no position to measure a length in. Give coordinates "
            f'with --grid, or as coordinates.{field.name} = {{ {axis} = "NAME", ... }} under [ensemble] in a '
            "--job file."
        )


@dataclass(frozen=True)
class _Share:
    """What came of one rank's members, by variable."""

    missing: dict[str, int]
    clipped: Counter[str]
    written: set[tuple[str, bool]]  # and whether it was repacked


def _write_members(plan: _Plan, own: range, folder: Path, warn: Warn) -> _Share:
    """It does not communicate: the ranks' members are centred by their draws."""
    fields, steps = list(plan.std), dict.fromkeys(plan.std, np.inf)

    def watch(view: View, _: Piece, values: Array) -> None:
        if view.field in steps:
            steps[view.field] = min(steps[view.field], _finest_step(view.packing, values))

    names = [*(field.name for field in fields), *level_fields(fields, plan.scale)]
    store = load_state(Team(), plan.files, plan.description, names, warn, watch)
    for field in (field for field in fields if plan.std[field] < steps[field] < np.inf):
        stored = f"{field.storage.path} stores {field.name} in steps of {steps[field]:.3g}, so rounding"
        remedy = "Give a larger spread, or store it more finely."
        if 4 * plan.std[field] < steps[field]:
            raise InputError(f"{stored} would remove a spread of {plan.std[field]:g}. {remedy}")
        warn(f"{stored} distorts a spread of {plan.std[field]:g}. {remedy}")
    noise = FieldNoise(fields, store, plan.length, plan.description.period, plan.scale, warn)
    share = _Share({f.name: store.missing.count(store.layout.rows(f)) for f in fields}, Counter(), set())
    for member in own:
        name = f"mem{member + 1:0{max(len(str(plan.members)), 3)}}"
        _write_member(plan, store, noise, member, folder / name, share)
    return share


def _finest_step(packing: Packing, values: Array) -> float:
    if packing.stored.kind != "f":
        return abs(packing.scale)
    least = np.fmin.reduce(np.abs(values), None, where=values != 0, initial=np.inf)
    return float(least * np.finfo(packing.stored).eps / 2)


def _write_member(
    plan: _Plan, store: MemberStore, noise: FieldNoise, member: int, folder: Path, share: _Share
) -> None:
    layout, clipped = store.layout, dict[tuple[str, int], int]()  # by piece, which may be asked for twice

    @lru_cache(None if any(len(field.storage.parts) > 1 for field in plan.std) else 1)  # tiles take turns
    def noise_of(field: Field) -> Array:
        return noise.of(field, plan.std[field], plan.streams, member, plan.members)

    def get(rows: Rows, _: slice) -> Array:
        places = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        field = layout.fields[layout.field_numbers(places[:1])[0]]
        values = store[rows] + _repeated(noise_of(field), places - layout.rows(field).start)[:, None]
        if field.name not in plan.limits:
            return values
        bounded = values.clip(*plan.limits[field.name])
        clipped[field.name, places[0]] = int(
            np.count_nonzero((bounded != values)[:, 0] & ~store.missing[rows])
        )
        return bounded

    changes = Changes(plan.files, layout, list(plan.std), store.missing, plan.limits)
    share.written.update(save(Team(), changes, Blocks([1]), get, folder).items())
    for (name, _), count in clipped.items():
        share.clipped[name] += count


def _repeated(noise: Array, places: Indices) -> Array:
    """Take rising places. Most pieces lie within one repeat, and need no remainder."""
    places -= places[0] - places[0] % len(noise)
    return noise.take(places if places[-1] < len(noise) else places % len(noise))


def _outcome(plan: _Plan, shares: Sequence[_Share], warn: Warn) -> dict[str, dict[str, Any]]:
    written, variables = set().union(*(share.written for share in shares)), {}
    for field, std in plan.std.items():
        name, missing = field.name, shares[0].missing[field.name]
        clipped = sum(share.clipped[name] for share in shares)
        if (name, True) in written:
            warn(
                f"The noise takes {name} beyond the range of its packing, so some members got a new "
                "scale_factor and add_offset. Set --bounds if your model needs the old ones."
            )
        elif (name, False) not in written:
            raise InputError(
                f"{plan.description.path}: {name} has no cell that could be perturbed. Check its mask, its "
                "positions and its bounds."
            )
        if clipped >= plan.members * (field.size - missing):
            warn(f"Every value of {name} was clipped. Check that its bounds and spread are in its own units.")
        variables[name] = {"cells": field.size, "missing": missing, "std": std, "clipped": clipped}
    return variables


def _closing_words(plan: _Plan, settings: Perturbation, variables: Mapping[str, Any], output: Output) -> str:
    record, grids = plan.files.record, [field.horizontal for field in plan.std if field.horizontal]
    unit = "km" if grids and grids[0].sphere else "in the grid's unit"
    facts = [f"Made {plan.members} members" + f" at {record.date}" * (record.seconds is not None)]
    facts += [f"length {plan.length:g} {unit}"] * bool(grids)
    facts += [f"vertical length {settings.vertical_length}"] * bool(plan.scale)
    lines = [", ".join([*facts, f"seed {settings.seed}"])]
    for field, own in zip(plan.std, variables.values(), strict=True):
        name = field.name + f" ({field.units})" * bool(field.units)
        alone = f" ({own['missing']} missing, left alone)" * bool(own["missing"])
        clipped = f", {counted(own['clipped'], 'value')} clipped to the bounds" * bool(own["clipped"])
        lines.append(
            f"  {name}: {own['cells']} cell{'s' * (own['cells'] != 1)}{alone}, spread {own['std']:g}{clipped}"
        )
    pattern = Path(glob.escape(str(output.folder)), "members", "mem*")
    seconds = time.perf_counter() - output.started
    return "\n".join([*lines, f"The members are {shlex.quote(str(pattern))} ({seconds:.1f} s)"])
