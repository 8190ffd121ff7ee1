"""Open the files as an analysis would, and print the findings."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parsmenkf.commands.files.ensemble import describe_files
from parsmenkf.commands.inspect.findings import findings
from parsmenkf.commands.inspect.text import as_text
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import find_members, member_paths
from parsmenkf.formats.jobfile import Job, read_job
from parsmenkf.listener import Listener
from parsmenkf.settings.job import Settings


def run_inspect(path: Path | None, flags: Mapping[str, Any], as_json: bool, listener: Listener) -> None:
    job = Job() if path is None else read_job(path, "inspect")
    settings = Settings(**{"ensemble": job.members, **job.keys, **flags})
    if not settings.ensemble:
        raise InputError("inspect needs a file. Give --ensemble FILE..., or a --job with [ensemble] files.")
    paths = member_paths(settings.ensemble, settings.grid)
    members = find_members(paths, settings.member_dim, settings.time, listener.warn, lone=True)
    found = findings(members, describe_files(members, settings, job.hints, listener.warn), settings)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        listener.note(as_text(found))
