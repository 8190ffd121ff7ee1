"""A cycle's records: the state that it began with, what the model wrote on the way, and the forecast."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from parsmenkf.commands.run.plan import Plan
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.records import SAME_MOMENT, Record, date_text, every_record
from parsmenkf.formats.ensemble.single import Restart
from parsmenkf.formats.ensemble.timeline import Found, Timeline, scan, timeline
from parsmenkf.formats.paths import natural_order
from parsmenkf.models.user.table import Known
from parsmenkf.parallel.team import Team


def history_files(plan: Plan, folder: Path, known: Known) -> list[Path]:
    """Return the files in an attempt's folder that [model] history names."""
    if not plan.model.history:
        return []
    name = plan.model.history_name(known)
    names = [name] if (folder / name).exists() else glob.glob(name, root_dir=folder, recursive=True)
    return [folder / own for own in sorted(names, key=natural_order)]


def history_fault(plan: Plan, cycle: int, folder: Path, known: Known) -> str:
    """Return what is wrong with an attempt's history, if anything."""
    start, end, records = plan.time(cycle - 1), plan.time(cycle), list[Record]()
    if not (paths := history_files(plan, folder, known)):
        return f"it wrote no {plan.model.history_name(known)}"
    for path in paths:
        with netcdf.open_dataset(path) as dataset:
            if not (own := every_record(dataset, path, None)):
                return f"{path} has no dated record"
        records += own
    if not any(
        start + SAME_MOMENT < (own.seconds or 0) <= end + SAME_MOMENT + own.rounding for own in records
    ):
        first, last = (date_text(seconds, plan.calendar) for seconds in (start, end))
        return f"{paths[-1]} has no record after {first} and up to {last}, as its last is {records[-1].date}"
    return ""


def cycle_records(
    team: Team,
    plan: Plan,
    cycle: int,
    members: MemberFiles,
    starts: Sequence[Restart],
    histories: Sequence[Sequence[Path]],
) -> Timeline:
    """Take each member's forecast, its start and its history files. Collective."""
    files = [replace(file, members=range(k, k + 1)) for k, restart in enumerate(starts) for file in restart]
    begun = len(files)
    files += [
        MemberFile(path, Path(path.name), range(k, k + 1), 0, Record({}))
        for k, paths in enumerate(histories)
        for path in paths
    ]
    # A function's output is a copy of its input, whose other records no forecast has written.
    files += [] if plan.model.history or plan.model.python else members.files
    fields = list(plan.ensemble.description.fields.values())
    start, end, contents = plan.time(cycle - 1), plan.time(cycle), scan(team, files, None, fields)

    def is_within(record: Record) -> bool:
        leeway = SAME_MOMENT + record.rounding
        return start + leeway < (record.seconds or 0) < end - leeway

    found: list[Found] = []
    for number, (file, (records, held)) in enumerate(zip(files, contents, strict=True)):
        chosen = [replace(file.record, rounding=0)] if number < begun else filter(is_within, records)
        found += [(replace(file, record=record), held) for record in chosen]
    with team.together():
        return timeline(found, members, None, fields, end, with_state=True)
