"""An ensemble in files, as every rank knows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from parsmenkf.commands.files.limits import field_limits
from parsmenkf.commands.files.locations import localizable
from parsmenkf.formats.ensemble.catalog import Catalog, read_catalog
from parsmenkf.formats.ensemble.members import MemberFiles, find_members
from parsmenkf.formats.jobfile import Hints
from parsmenkf.kernels.arrays import Limits
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.settings.job import Settings
from parsmenkf.state.fields import Field


@dataclass(frozen=True)
class FileEnsemble:
    """For other files on the same grids, as in the next cycle, only `members` need be replaced."""

    members: MemberFiles
    catalog: Catalog
    fields: list[Field]  # those that are analysed
    limits: dict[str, Limits]


def open_ensemble(
    team: Team, paths: Sequence[Path], settings: Settings, hints: Hints, listener: Listener
) -> FileEnsemble:
    """Read the headers and coordinates on the root, and check the settings against them. Collective."""
    ensemble = None
    with team.together():
        if team.is_root:
            members = find_members(paths, settings.member_dim, settings.time, listener.warn)
            catalog = read_catalog(
                members, Path(settings.grid) if settings.grid else None, hints, listener.warn
            )
            fields = catalog.analysed(settings.variables)
            if settings.radius is not None:
                fields = localizable(fields, catalog, settings, listener.warn)
            ensemble = FileEnsemble(members, catalog, fields, field_limits(fields, settings))
    received = team.broadcast(ensemble)
    return ensemble or received
