"""The files of a static ensemble, matched with those of the members."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.ensemble.members import MemberFiles, find_members
from parsmenkf.formats.ensemble.windows import stored_variable
from parsmenkf.formats.netcdf import open_dataset
from parsmenkf.listener import Warn
from parsmenkf.state.fields import Field


def member_dims(name: str | None, members: Path, static: Path) -> tuple[str | None, str | None]:
    """Return the member dimension of each ensemble: the one setting serves whichever has it."""
    found = []
    for path in (members, static):
        with open_dataset(path) as dataset:
            found.append(name if name in groups.flat(dataset).dimensions else None)
    return found[0] if any(found) else name, found[1]


def find_static(
    paths: Sequence[Path],
    member_dim: str | None,
    members: MemberFiles,
    fields: Sequence[Field],
    warn: Warn,
) -> MemberFiles:
    """Give the files the parts of the members, by the first of `fields` in each. Any dates will do."""
    static = find_members(paths, member_dim, None, warn, lone=True, dated=False)
    if len(static) < 2:
        raise InputError(
            f"The static ensemble has one member, {paths[0]}, and needs at least 2. Give a file or a folder "
            "for each, or name the dimension that counts them with --member-dim."
        )
    files = []
    for first in members.firsts:
        field = next((field for field in fields if first.part in field.storage.parts), None)
        holders = [own.part for own in static.firsts if field and _holds(own.path, field)]
        part = 0  # loading explains a variable that is needed and absent
        if field and holders:
            if len(holders) < len(field.storage.parts):
                raise InputError(
                    f"{paths[0]}: a static member has {field.name} in {len(holders)} file(s), but the "
                    f"members have {len(field.storage.parts)} tiles. Give the same tiles."
                )
            part = holders[field.storage.parts.index(first.part)]
        files += [replace(file, part=first.part) for file in static.files if file.part == part]
    return replace(static, files=tuple(files))


def _holds(path: Path, field: Field) -> bool:
    with open_dataset(path) as dataset:
        return stored_variable(dataset, field.storage, field.name) is not None
