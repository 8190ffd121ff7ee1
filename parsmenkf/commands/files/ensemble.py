"""An ensemble in files, as every rank knows it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parsmenkf.analysis.limits import field_limits
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.ensemble.headers import grid_header, member_headers
from parsmenkf.formats.ensemble.members import MemberFiles, find_members, grid_paths, member_paths
from parsmenkf.formats.ensemble.static import find_static, member_dims
from parsmenkf.formats.ensemble.timeline import Timeline
from parsmenkf.formats.jobfile import read_toml
from parsmenkf.kernels.arrays import Limits
from parsmenkf.listener import Listener
from parsmenkf.observations import stations
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state import conventions, units
from parsmenkf.state.conventions import Conventions, matches
from parsmenkf.state.description import StateDescription, describe
from parsmenkf.state.fields import Field
from parsmenkf.state.header import Header, short_name
from parsmenkf.state.roles import DIRECTION, wraps_message
from parsmenkf.state.storage import TILE, Storage


@dataclass(frozen=True)
class FileEnsemble:
    """For other files on the same grids, as in the next cycle, only `members` need be replaced."""

    members: MemberFiles
    description: StateDescription
    fields: list[Field]  # those that are analysed
    limits: dict[str, Limits]
    passed_over: list[Field]  # those that would be analysed if they were not known to be fixed
    static: MemberFiles | None = None
    records: Timeline | None = None  # for observations at their own times


def open_ensemble(
    team: Team, paths: Sequence[Path], settings: Settings, job: Conventions, listener: Listener
) -> FileEnsemble:
    """Sort the files into members, and describe them. Collective."""
    members, static = None, None
    with team.together():
        if team.is_root:
            others, dims = member_paths(settings.static, settings.grid), (settings.member_dim,) * 2
            dims = member_dims(settings.member_dim, paths[0], others[0]) if others else dims
            members = find_members(paths, dims[0], settings.time, listener.warn, lone=bool(others))
            settings.check_static(bool(others), settings.static_weight, len(members))
    ensemble = describe_ensemble(team, team.broadcast(members), settings, job, listener)
    with team.together():
        if team.is_root and others:
            fields = [*ensemble.fields, *ensemble.description.gridded]
            static = find_static(others, dims[1], ensemble.members, fields, listener.warn)
    return replace(ensemble, static=team.broadcast(static))


def describe_ensemble(
    team: Team, members: MemberFiles, settings: Settings, job: Conventions, listener: Listener
) -> FileEnsemble:
    """Describe the first member, and check the settings against it. Collective."""
    with team.together():
        description = describe_files(members, settings, job, listener.warn)
        if settings.station_limit is not None:
            stations.check_limit(description)
            description = replace(description, station_limit=settings.station_limit)
        fields = description.analysed(settings.variables)
        bounds = {
            short_name(name, description.variables): own for name, own in (settings.bounds or {}).items()
        }
        unnamed = [] if settings.variables else description.gridded
        for field in (field for field in unnamed if field.role == DIRECTION):
            listener.warn(f"{wraps_message(description.variables[field.name])} It is left alone.")
        if settings.radius is not None:
            fields = _localizable(fields, description, settings, listener.warn)
        fixed = [field for field in unnamed if field.role != "analysed"]
        fixed = [field for field in fixed if field.horizontal or settings.radius is None]
        limits = field_limits(fields, replace(settings, bounds=bounds))
    return FileEnsemble(members, description, fields, limits, fixed)


def describe_files(
    members: MemberFiles, settings: Settings, job: Conventions, warn: Callable[[str], None]
) -> StateDescription:
    """Conventions are recognised from the files as they are stored, and then say what to select in them."""
    paths = grid_paths(settings.grid)

    def read(rules: Storage) -> tuple[list[Header], Header | None]:
        headers = member_headers(members, rules)
        return headers, grid_header(paths, members, rules, headers) if paths else None

    headers, grid = read(Storage())
    model = _model(settings.conventions, [*headers, *filter(None, [grid])])
    stated = [job, model, *model.included] if model else [job]
    if any(own.dimensions or own.select for own in stated):
        dimensions, select = (
            _first_said([getattr(c, key) for c in stated]) for key in ("dimensions", "select")
        )
        if job.dimensions or job.select:
            whole = read(Storage(dimensions=dimensions))
            _check_storage(job, [*whole[0], *filter(None, [whole[1]])])
        headers, grid = read(Storage(dimensions=dimensions, select=select))
    if len({header.path for header in headers}) < len(headers):
        job, model = _by_short_names(job, headers), model and _by_short_names(model, headers)
    return describe(headers, grid, job, model, warn)


def _first_said(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {key: next(t[key] for t in tables if key in t) for table in tables for key in table}


def _check_storage(job: Conventions, headers: Sequence[Header]) -> None:
    """Refuse what would do nothing. The headers have their new dimensions, and nothing is selected yet."""
    variables = [variable for header in headers for variable in header.variables.values()]
    dims = {dim: 0 for variable in variables for dim in variable.lengths}
    for pattern, names in job.dimensions.items():
        paths = [
            f"{v.storage.group}/{Path(v.name).name}"
            for v in variables
            if tuple(v.lengths)[-len(names) :] == names
        ]
        if not any(matches(pattern.lstrip("/"), n) for p in paths for n in (p.lstrip("/"), Path(p).name)):
            raise InputError(
                f"{job.place} dimensions.{pattern} fits no variable of {headers[0].path}. Name one that has "
                f"{len(names)} dimensions, apart from members, time and tiles."
            )
    dims = {dim: 0 for dim in dims if dim != TILE or all(len(v.storage.parts) < 2 for v in variables)}
    for pattern in job.select:
        if not any(matches(pattern, dim) for dim in dims):
            raise InputError(
                f"{job.place} select.{pattern} names no dimension of {headers[0].path} other than members, "
                f"time and tiles. {suggest(pattern, dims)}"
            )


def _by_short_names(stated: Conventions, headers: Sequence[Header]) -> Conventions:
    """Let a variable's path stand for its name."""
    variables = {name: own for header in reversed(headers) for name, own in header.variables.items()}

    def short(item: Any) -> Any:
        if isinstance(item, str):
            return "|".join(short_name(name, variables) for name in item.split("|"))
        if isinstance(item, Mapping):
            return {short(key): short(value) for key, value in item.items()}
        return tuple(map(short, item))

    attributes = {short(name): table for name, table in stated.attributes.items()}
    return replace(
        stated, coordinates=short(stated.coordinates), fixed=short(stated.fixed), attributes=attributes
    )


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
    for field in (field for field in fields if not field.horizontal and field.name not in lost):
        if not description.needs_no_position(field):
            warn(
                f"{field.name} has no position in {' and '.join(description.axes)}, so observations at any "
                f"distance change it. Give its coordinates with --grid, or as coordinates.{field.name} = "
                f'{{ {description.axes[0]} = "NAME", ... }} under [ensemble] in a job file.'
            )
    require_one_unit(
        fields, description, "a radius", "Convert one of them in a --grid file, or use a global filter."
    )
    return [field for field in fields if field.name not in lost]


def require_one_unit(fields: Sequence[Field], description: StateDescription, what: str, remedy: str) -> None:
    for grid in (field.horizontal for field in fields if field.horizontal and not field.horizontal.sphere):
        lengths = [unit for unit in grid.axis_units if units.measures(unit, "m")]
        if not all(units.same_units(unit, lengths[0]) for unit in lengths):
            raise InputError(
                f"{description.path} has its axes in {' and '.join(lengths)}, and {what} needs one unit. "
                + remedy
            )
