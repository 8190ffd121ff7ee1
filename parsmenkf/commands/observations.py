"""The `observations` command: what the readers understood, as CSV."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from parsmenkf.errors import InputError
from parsmenkf.formats.jobfile import read_job
from parsmenkf.formats.observations.read import read_observations
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.listener import Listener


def print_observations(files: Sequence[str], job: Path | None, stream: TextIO, listener: Listener) -> None:
    """Print the observations of `files`, then those of the job file, which may stand among `files`."""
    jobs = [Path(name) for name in files if name.endswith(".toml")] + ([job] if job else [])
    plain = tuple(name for name in files if not name.endswith(".toml"))
    sources = [Source(plain, place="the command line")] if plain else []
    sources += [source for path in jobs for source in read_job(path, "observations").sources]
    if not sources:
        raise InputError("There is nothing to read. Give files, or a job file that has [[observations]].")
    table = read_observations(sources, warn=listener.warn, listing=True)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8")  # the output is a file format, whatever the locale
    write_observations(stream, table)
    if not len(table):
        listener.warn("The files hold no observations.")
    elif not table.position:
        listener.warn(
            "No position was found. Name its columns lon and lat, or x and y. Columns named after "
            "other axes of a grid are known only to an analysis, which has the grid."
        )
    if rejected := table.counts()["rejected"]:
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in rejected.items())
        listener.warn(f"Of {len(table):,} observations, some are rejected: {reasons}.")
