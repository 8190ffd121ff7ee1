"""One state in its files, and what a job file says of it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import loading
from parsmenkf.formats.ensemble.members import MemberFiles, find_members
from parsmenkf.formats.jobfile import Job, read_job
from parsmenkf.kernels.streams import fresh_seed
from parsmenkf.listener import Warn
from parsmenkf.parallel.team import Team
from parsmenkf.state.description import StateDescription
from parsmenkf.state.fields import StateLayout
from parsmenkf.state.store import MemberStore, kept_rows


def job_and_keys(path: Path | None, command: str, shared: Collection[str]) -> tuple[Job, dict[str, Any]]:
    """Return the job, and those of its keys that mean the same to this command as to an analysis."""
    job = Job() if path is None else read_job(path, command)
    taken = {"seed", "grid", "conventions", "time", *shared}
    return job, {"seed": fresh_seed()} | {name: value for name, value in job.keys.items() if name in taken}


def require(command: str, given: Mapping[str, Any]) -> None:
    """Refuse a command that lacks a flag. `given` has the value of each that it needs, by how it is typed."""
    if lacking := [words for words, value in given.items() if not value]:
        raise InputError(f"{command} needs {' and '.join(lacking)}. See 'parsmenkf {command} --help'.")


def one_state(paths: Sequence[Path], when: str | None, command: str, warn: Warn) -> MemberFiles:
    files = find_members(paths, None, when, warn, lone=True, dated=False)
    if len(files) > 1:
        raise InputError(
            f"{command} takes one state, but {files.labels[0]} and {files.labels[1]} are two"
            f"{f' of {len(files)}' * (len(files) > 2)}. Give the files of one, alone."
        )
    return files


def in_memory(rows: int, members: int, kind: Any) -> Any:
    return np.zeros((rows, members), kind)


def load_state(
    team: Team,
    files: MemberFiles,
    description: StateDescription,
    names: Collection[str],
    warn: Warn,
    watch: Callable[..., None] = lambda *_: None,
) -> MemberStore:
    """Return the named fields, which the team's root holds. Collective."""
    layout, own = (
        StateLayout(f for name, f in description.fields.items() if name in names),
        range(team.is_root),
    )
    gaps = loading.find_gaps(team, files, layout)
    with team.together():
        kept = kept_rows(layout, gaps.missing, loading.single_precision(files, own, layout))
        store = MemberStore(layout, gaps.missing, kept, len(own), in_memory)
    if layout.fields:
        loading.load(team, files, own, store, gaps, warn, watch)
    return store
