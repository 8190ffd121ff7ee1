"""Scores against a known truth, as in an experiment with simulated observations. Only the root reads it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.commands.run.plan import Plan
from parsmenkf.cycling.failures import FREE
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import comparison, single, statistics, tiles
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.ensemble.single import Restart
from parsmenkf.kernels.arrays import Array
from parsmenkf.listener import Warn
from parsmenkf.parallel.team import Team
from parsmenkf.state.fields import Field

SCORED = ("forecast", "analysis", "free")


def scored_field(plan: Plan, candidates: Sequence[str]) -> str:
    """Return the first of the candidates that the truth holds."""
    with netcdf.open_dataset(plan.truth(1)) as dataset:
        held = [name for name in candidates if single.holds(dataset, plan.ensemble.description.field(name))]
    if not held:
        raise InputError(
            f"The truth {plan.truth(1)} holds none of the analysed variables, {', '.join(candidates)}. "
            "Give it one, under the members' name for it."
        )
    return held[0]


def check_truth(plan: Plan, field: Field, cycles: range) -> None:
    for cycle in cycles:
        _truth_files(plan, cycle)
    for cycle in cycles[:1]:
        single.read_field(_truth_files(plan, cycle), field)


def start_free_run(plan: Plan, members: Sequence[Restart], folder: Path) -> Restart:
    """Write the first member's files with the ensemble's mean in the analysed fields."""
    rows = {}
    for field in plan.ensemble.fields:
        total = sum((single.read_field(member, field) for member in members), np.zeros(()))
        rows[field] = field.as_rows(total / len(members))
    return single.write_fields(members[0], rows, folder, [file.relative for file in members[0]])


def suffixes(name: str, quantity: str) -> list[str]:
    """Return the endings of a field's series. The one that stands for the ensemble also has the bare ones."""
    return [f"_{name.replace('/', '.')}", *[""] * (name == quantity)]


def errors(
    team: Team,
    plan: Plan,
    cycle: int,
    analysis: Path,
    restarts: Mapping[int, Restart],
    quantity: str,
    warn: Warn,
) -> dict[str, float]:
    """Return to the root the rms errors of each field that the truth holds. Collective.

    Only a fault in `quantity` ends the job. Its truth and free run are kept, for pictures.
    """
    held, series = None, dict[str, float]()
    with team.together():
        if team.is_root:
            files = _truth_files(plan, cycle)
            with netcdf.open_dataset(plan.truth(cycle)) as dataset:
                held = {quantity} | {field.name for field in plan.fields if single.holds(dataset, field)}
    held, members = team.broadcast(held), [own for number, own in restarts.items() if number != FREE]
    for field in (field for field in plan.fields if field.name in held):
        analysed = field in plan.ensemble.fields
        if not analysed and field.role != "analysed":  # it is fixed, or has no mean
            continue
        try:
            means = None if analysed else [_mean(team, members, field)] * 2
            with team.together():
                if team.is_root:
                    given = {"truth": files} | ({"free": restarts[FREE]} if FREE in restarts else {})
                    fields = {kind: single.read_field(own, field) for kind, own in given.items()}
                    means = means or _means(analysis, field, fields if field.name == quantity else {})
                    for kind, error in _rms_errors(*means, **fields).items():
                        series |= {f"rmse_{kind}{end}": error for end in suffixes(field.name, quantity)}
        except InputError as error:
            if field.name == quantity:
                raise
            warn(f"{field.name} is not scored against the truth. {error}")
    return series


def _mean(team: Team, members: Sequence[Restart], field: Field) -> Array:
    total = np.zeros(tuple(field.lengths.values()))
    with team.together():
        for member in members[team.rank :: team.size]:
            total += single.read_field(member, field)
    return team.reduce(total.ravel()).reshape(total.shape) / len(members)


def _means(analysis: Path, field: Field, kept: Mapping[str, Array]) -> list[Array]:
    """Return the means of the forecast and of the analysis, and write any `kept` fields beside them."""
    with netcdf.open_dataset(analysis / statistics.NAME) as dataset:
        mean, increment = (netcdf.read_values(dataset[f"{field.name}_{k}"]) for k in ("mean", "increment"))
        if kept:
            comparison.write_comparison(analysis, field.name, dataset[f"{field.name}_mean"].dimensions, kept)
    return [mean - increment, mean]


def _rms_errors(forecast: Array, mean: Array, truth: Array, free: Array | None = None) -> dict[str, float]:
    """Return the rms error of each of SCORED, over the cells that both the truth and the analysis have."""
    cells = np.isfinite(truth) & np.isfinite(mean)

    def rms(estimate: Array | None) -> float:
        if estimate is None or not cells.any():
            return np.nan
        return float(np.sqrt(np.mean(np.square(estimate - truth)[cells])))

    return dict(zip(SCORED, map(rms, (forecast, mean, free)), strict=True))


def _truth_files(plan: Plan, cycle: int) -> Restart:
    """Return the truth as if it were a member, with the one file or its tiles in the place of every part."""
    path, seconds = plan.truth(cycle), plan.time(cycle)
    try:
        record = single.record_at(path, seconds, plan.calendar)
    except InputError as error:
        problem = str(error).partition(". ")[0]
    else:
        if record.seconds is None:
            sound = not record.several and path not in (plan.truth(cycle - 1), plan.truth(cycle + 1))
        else:
            sound = plan.lag(record, cycle) == 0
        if sound:
            files = plan.initial(1)
            paths = tiles.in_place_of([file.path for file in files], path)
            return tuple(replace(file, path=paths[file.path], record=record) for file in files)
        problem = f"{path} has no record at {date_text(seconds, plan.calendar)}"
    raise InputError(
        f"The truth of cycle {cycle} is lacking: {problem}. Give a record for the end of every cycle, or a "
        "file for each with {time:%Y%m%d%H} in its name. Or run fewer cycles, or leave truth out."
    )
