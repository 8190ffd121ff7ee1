"""[model] predictions: a cycle's observations go out as a table, and each member's model predicts them."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from parsmenkf.commands.run.plan import OBSERVATIONS, Plan
from parsmenkf.formats.atomic import replacing
from parsmenkf.formats.disk import writing
from parsmenkf.formats.ensemble.predictions import read_predictions
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.observations.exchange import with_own_ids
from parsmenkf.observations.set import ObservationSet

_LETTERS = str.maketrans("0123456789", "abcdefghij")
_COLUMNS = ("level", "time", "value", "error", "units", "id", "level_kind", "level_units", "status")


def offer(plan: Plan, table: ObservationSet, folder: Path) -> tuple[ObservationSet, list[str]]:
    """Write the usable rows into a cycle's folder. Return the table with distinct ids, and theirs."""
    table = with_own_ids(table)
    usable = table.select(table.used)
    with writing(folder / OBSERVATIONS, folder):
        folder.mkdir(parents=True, exist_ok=True)
        if len(usable):
            write_observations(folder / OBSERVATIONS, usable)
        else:  # no column holds anything, but the model may look for any of them
            axes = dict.fromkeys([*plan.ensemble.catalog.axes, *table.position])
            with replacing(folder / OBSERVATIONS) as temporary:
                temporary.write_text(",".join(["variable", *axes, *_COLUMNS]) + "\n", "utf-8")
    return table, usable.id.tolist()


def collect(plan: Plan, path: Path, ids: Sequence[str], folder: Path, member: int) -> str:
    """Keep a member's predictions in a cycle's folder, or return what is wrong with them."""
    if not path.is_file():
        return f"it wrote no {path}"
    # Named once for each member, the file is read as one member's and not as the whole ensemble's.
    if not read_predictions([path] * plan.size, plan.ensemble.members, range(1), ids).listed.any():
        return f"{path} has none of the ids in {{observations}}, such as {ids[0]!r}"
    target = collected(folder, member)
    with writing(target, folder):
        target.parent.mkdir(exist_ok=True)
        shutil.copyfile(path, target)
    return ""


def collected(folder: Path, member: int) -> Path:
    """The name has no digit, so the analysis takes such files in order and pairs none by a member's name."""
    return folder / "predictions" / str(member).translate(_LETTERS)
