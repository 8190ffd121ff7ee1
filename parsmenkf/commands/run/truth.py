"""Scores against a known truth, as in an experiment with simulated observations. Only the root reads it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsmenkf.commands.run.plan import Plan
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import comparison, single, statistics, tiles
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.ensemble.single import Restart
from parsmenkf.kernels.arrays import Array
from parsmenkf.state.fields import Field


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


def errors(plan: Plan, field: Field, cycle: int, analysis: Path, free: Restart | None) -> dict[str, float]:
    """Return the rms errors, over the cells that both the truth and the analysis have. Keep the fields."""
    truth = single.read_field(_truth_files(plan, cycle), field)
    with netcdf.open_dataset(analysis / statistics.NAME) as dataset:
        mean, increment = (netcdf.read_values(dataset[f"{field.name}_{k}"]) for k in ("mean", "increment"))
        dims = dataset[f"{field.name}_mean"].dimensions
    fields = {"truth": truth} | ({} if free is None else {"free": single.read_field(free, field)})
    comparison.write_comparison(analysis, field.name, dims, fields)
    cells = np.isfinite(truth) & np.isfinite(mean)

    def rms(estimate: Array) -> float:
        return float(np.sqrt(np.mean(np.square(estimate - truth)[cells]))) if cells.any() else np.nan

    return {
        "rmse_forecast": rms(mean - increment),
        "rmse_analysis": rms(mean),
        "rmse_free": np.nan if free is None else rms(fields["free"]),
    }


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
