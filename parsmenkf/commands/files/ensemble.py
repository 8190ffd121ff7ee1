"""An ensemble in files, as every rank knows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from parsmenkf.analysis.limits import field_limits
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.headers import read_header
from parsmenkf.formats.ensemble.members import MemberFiles, find_members
from parsmenkf.formats.jobfile import read_toml
from parsmenkf.kernels.arrays import Limits
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state import conventions
from parsmenkf.state.conventions import Conventions
from parsmenkf.state.description import StateDescription, describe
from parsmenkf.state.fields import Field
from parsmenkf.state.header import Header


@dataclass(frozen=True)
class FileEnsemble:
    """For other files on the same grids, as in the next cycle, only `members` need be replaced."""

    members: MemberFiles
    description: StateDescription
    fields: list[Field]  # those that are analysed
    limits: dict[str, Limits]
    passed_over: list[Field]  # those that would be analysed if they were not known to be fixed


def open_ensemble(
    team: Team, paths: Sequence[Path], settings: Settings, job: Conventions, listener: Listener
) -> FileEnsemble:
    """Sort the files into members, describe the first, and check the settings against it. Collective."""
    members = None
    with team.together():
        if team.is_root:
            members = find_members(paths, settings.member_dim, settings.time, listener.warn)
    members = team.broadcast(members)
    with team.together():
        description = describe_files(members, settings, job, listener.warn)
        fields = description.analysed(settings.variables)
        if settings.radius is not None:
            fields = _localizable(fields, description, settings, listener.warn)
        fixed = [] if settings.variables else [f for f in description.gridded if f.role == "fixed"]
        fixed = [field for field in fixed if field.horizontal or settings.radius is None]
        return FileEnsemble(members, description, fields, field_limits(fields, settings), fixed)


def describe_files(
    members: MemberFiles, settings: Settings, job: Conventions, warn: Callable[[str], None]
) -> StateDescription:
    headers = [read_header(file.path, file.record.index, members.member_dim) for file in members.firsts]
    times = {dim: 0 for file in members.firsts for dim in file.record.index}
    grid = read_header(Path(settings.grid), times, members.member_dim) if settings.grid else None
    return describe(headers, grid, job, _model(settings.conventions, [*headers, *filter(None, [grid])]), warn)


def _model(name: str | None, headers: Sequence[Header]) -> Conventions | None:
    if name is None:
        name, *rivals = conventions.recognised(headers) or [conventions.FALLBACK]
        if rivals:
            raise InputError(
                f"{headers[0].path} could be a file of {name} or of {rivals[0]}. Choose with --conventions "
                f"{name}, or give --conventions none."
            )
    if name.endswith(".toml"):
        return conventions.parse_model(read_toml(Path(name), "conventions file"), Path(name))
    return None if name == "none" else conventions.built_in(name)


def _localizable(
    fields: Sequence[Field], description: StateDescription, settings: Settings, warn: Callable[[str], None]
) -> list[Field]:
    """Return the fields that a filter with a radius analyses: all that the user named, else the located."""
    if not description.axes:
        raise InputError(
            f"{description.path} has no coordinates to measure a radius in. Give a --grid file, name them "
            "under [ensemble] in a job file, or use a global filter."
        )
    if lost := [field.name for field in fields if not field.horizontal and not settings.variables]:
        warn(
            f"No position in {' and '.join(description.axes)} was found for {', '.join(lost)}, left alone. "
            "Give coordinates with --grid or a job file, or name it in --variables to update it without "
            "localization."
        )
    return [field for field in fields if field.name not in lost]
