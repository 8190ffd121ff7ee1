"""The members that the ranks pass as xarray objects, as one ensemble. Only the first one is sent to all."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsmenkf.api.datasets import held_variables, plain_attributes, whole_numbers
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles, compare_dates
from parsmenkf.formats.ensemble.records import choose_record
from parsmenkf.formats.held import Held, HeldVariable
from parsmenkf.formats.netcdf import is_numeric
from parsmenkf.listener import Warn
from parsmenkf.parallel.team import Team
from parsmenkf.state import cf


@dataclass(frozen=True)
class HeldMembers:
    """Each rank's members count as one file. Another rank's file shows only the first member."""

    files: MemberFiles
    first: MemberFiles  # the same on every rank, for the description
    own: Held | None


def as_held(name: str, dataset: Any) -> Held:
    return Held.of(name, held_variables(dataset), plain_attributes(dataset.attrs))


def member_dimension(team: Team, dataset: Any, name: str, given: str | None, lone: bool) -> str | None:
    """Return the dimension that counts the members, or None for a single state. Collective.

    `dataset` is None on a rank with no members. `lone` allows a single state.
    """
    sizes = {} if dataset is None else {str(dim): size for dim, size in dataset.sizes.items()}
    usual = {
        dim: size
        for dim, size in sizes.items()
        if any(dim in own.dims for own in dataset.data_vars.variables.values())
        if cf.is_member_name(dim) or dataset[dim].attrs.get("standard_name") == "realization"
    }
    shares = team.allgather((dataset is not None, sizes, usual))
    dims = [own for present, own, _ in shares if present]
    if not dims:
        raise InputError(f"{name} is None on every rank. Pass an xarray Dataset or DataArray.")
    totals = sum((Counter(own) for *_, own in shares), Counter[str]())
    found = [given] if given else [dim for dim in totals if totals[dim] > 1] or list(totals)[:1]
    if len(found) > 1:
        raise InputError(f"{' or '.join(found)} could count the members of {name}. Choose with member_dim=.")
    if lone and len(dims) == 1 and not (found and found[0] in dims[0]):
        return None
    if not found:
        raise InputError(
            f"{name} has the dimensions {', '.join(dims[0])}, and none has a usual name for members. Name "
            "it with member_dim=. A single state needs static=, and only one rank passes it."
        )
    for own in dims:
        if found[0] not in own:
            remedy = f"Keep it for a single member too, as isel({found[0]}=[0]) does."
            raise InputError(
                f"{name} has no member dimension {found[0]!r}. "
                + (remedy if any(found[0] in other for other in dims) else suggest(found[0], own))
            )
    return found[0]


def hold_members(
    team: Team, dataset: Any, name: str, dim: str | None, when: str | None, warn: Warn | None
) -> HeldMembers:
    """Return all ranks' members as files in memory. With `warn`, they must be of one date. Collective."""
    holders = team.blocks(0 if dataset is None else dataset.sizes[dim] if dim else 1)
    mine = holders.items(team.rank)
    if not holders.total:
        raise InputError(f"{name} has no members: {dim} has length 0.")
    with team.together():
        whole = whole_numbers(dataset) if mine else None
        ids = dataset[dim].values.tolist() if mine and dim and dim in dataset.coords else list(mine)
    shares = team.allgather((whole, list(map(str, ids))))
    whole = set.intersection(*(own for own, _ in shares if own is not None))
    ids = [text for _, own in shares for text in own]
    labels = tuple(f"{dim}={text}" for text in (ids if len(set(ids)) == len(ids) else range(len(ids))))
    labels = labels if dim else (name,)

    own, outline, records = None, None, []
    with team.together():
        if mine:
            variables, unlimited = held_variables(dataset, whole), dataset.encoding.get("unlimited_dims", ())
            facts = plain_attributes(dataset.attrs), {unlimited} if isinstance(unlimited, str) else unlimited
            # xarray's concat gives even the clock a member dimension.
            clocks = [key for key, found in variables.items() if dim in found.dimensions and _is_clock(found)]

            def dated(member: int) -> dict[str, HeldVariable]:
                return variables | {key: _select(variables[key], dim, member) for key in clocks}

            own = Held.of(name, dated(0), *facts)
            for member in range(len(mine) if clocks and warn else 1):
                records.append(choose_record(Held.of(name, dated(member), *facts).dataset, own, dim, when))
            if mine.start == 0:
                first = {key: _select(found, dim, slice(0, 1)) for key, found in dated(0).items()}
                sent = {k: replace(v, data=v.values) for k, v in first.items()} if team.size > 1 else first
                outline = sent, *facts
    shown = Held.of(name, *team.broadcast(outline, holders.owner(0)))
    files, each = [], []
    for rank, found in enumerate(team.allgather(records)):
        if members := holders.items(rank):
            path = own if own and rank == team.rank else shown
            files.append(MemberFile(path, path, members, 0, found[0]))
            for member, record in zip(members, found, strict=False):
                named = Path(labels[member])
                each.append(MemberFile(named, named, range(member, member + 1), 0, record))
    if warn:
        compare_dates(MemberFiles(tuple(each), labels, dim), when, warn)
    lone = (replace(files[0], path=shown, members=range(1)),)
    return HeldMembers(MemberFiles(tuple(files), labels, dim, holders), MemberFiles(lone, labels, dim), own)


def _is_clock(variable: HeldVariable) -> bool:
    named = variable.name == "xtime" or cf.is_time_name(variable.name)
    return cf.is_time(variable) or (named and not is_numeric(variable))


def _select(variable: HeldVariable, dim: str | None, index: int | slice) -> HeldVariable:
    if dim not in variable.dimensions:
        return variable
    data = variable.data[tuple(index if own == dim else slice(None) for own in variable.dimensions)]
    dims = tuple(own for own in variable.dimensions if own != dim or isinstance(index, slice))
    return replace(variable, dimensions=dims, data=data if dims else np.asarray(data))
