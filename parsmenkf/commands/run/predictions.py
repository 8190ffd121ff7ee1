"""[model] predictions: a cycle's observations go out as a table, and each member's model predicts them."""

import shutil
from pathlib import Path

from parsmenkf.commands.run.plan import OBSERVATIONS, Plan
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import writing
from parsmenkf.formats.observations.predictions import lists_any
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.observations.exchange import with_own_ids
from parsmenkf.observations.set import ObservationSet

_COLUMNS = ("level", "time", "value", "error", "units", "id", "level_kind", "level_units", "status")


def offer(plan: Plan, table: ObservationSet, folder: Path) -> ObservationSet:
    """Write the usable rows into a cycle's folder, and return the table with distinct ids. Collective."""
    team, table = table.team, with_own_ids(table)
    usable, path = table.select(table.used), folder / OBSERVATIONS
    empty = not team.any(len(usable) > 0)
    with team.together(), writing(path, folder):
        if team.is_root:
            folder.mkdir(parents=True, exist_ok=True)
        if team.is_root and empty:  # no column holds anything, but the model may look for any of them
            axes = dict.fromkeys([*plan.ensemble.description.axes, *table.position])
            with replacing(path) as temporary:
                temporary.write_text(",".join(["variable", *axes, *_COLUMNS]) + "\n", "utf-8")
    if not empty:
        with writing(path, folder):
            write_observations(path, usable)
    return table


def collect(path: Path, folder: Path, member: int) -> str:
    """Keep a member's predictions in a cycle's folder, or return what is wrong with them."""
    if not path.is_file():
        return f"it wrote no {path}"
    if not lists_any(path, folder / OBSERVATIONS):
        return f"{path} has none of the ids in {{observations}}"
    target = collected(folder, member)
    with writing(target, folder):
        target.parent.mkdir(exist_ok=True)
        shutil.copyfile(path, target)
    return ""


def collected(folder: Path, member: int) -> Path:
    return folder / "predictions" / str(member)
