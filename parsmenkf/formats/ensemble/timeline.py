"""The members' records at other times than the analysis: which file holds which field, and when."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles
from parsmenkf.formats.ensemble.records import Record, date_text, every_record
from parsmenkf.formats.ensemble.tiles import tile_number
from parsmenkf.formats.ensemble.windows import stored_variable
from parsmenkf.parallel.team import Team
from parsmenkf.state.fields import NO_FILE, Field

Held = Mapping[str, bool]  # a file's fields, and whether each is plain float32
Found = tuple[MemberFile, Held]  # a file at one of its records


@dataclass(frozen=True)
class Snapshot:
    """All members at one time."""

    members: MemberFiles
    parts: Mapping[str, tuple[int, ...]]  # by field: its file, or one for each tile

    def field(self, field: Field) -> Field:
        """Return a field as these files hold it."""
        parts = self.parts.get(field.name, ())
        return replace(
            field, part=parts[0] if parts else NO_FILE, storage=replace(field.storage, parts=parts)
        )


@dataclass(frozen=True)
class Timeline:
    snapshots: Mapping[float, Snapshot]  # by rising `instant`
    now: float | None  # the analysis time
    with_state: bool  # whether the state to analyse is a record too
    calendar: str
    rounding: float  # of the stored times, in seconds
    wide: frozenset[str]  # the fields that float32 cannot hold
    varying: frozenset[str]  # those that the state cannot stand in for
    path: Path  # the first file, for messages


def instant(seconds: float) -> float:
    """Times that are stored in days, or in other files, agree to this."""
    return round(seconds, 3)


def scan(
    team: Team, files: Sequence[MemberFile], member_dim: str | None, fields: Sequence[Field]
) -> list[tuple[list[Record], Held]]:
    """Return each file's dated records and its fields. The ranks share the work. Collective."""
    own = {}
    with team.together():
        for number in range(team.rank, len(files), team.size):
            with netcdf.open_dataset(path := files[number].path) as dataset:
                stored = {field.name: stored_variable(dataset, field.storage, field.name) for field in fields}
                held = {name: _is_single(found) for name, found in stored.items() if found is not None}
                own[number] = every_record(dataset, path, member_dim), held
                is_hdf5 = dataset.disk_format == "HDF5"
            if is_hdf5:
                netcdf.refuse_links(path)
    found = {number: contents for share in team.allgather(own) for number, contents in share.items()}
    return [found[number] for number in range(len(files))]


def _is_single(variable: netcdf.Variable) -> bool:
    return variable.dtype == np.float32 and not {"scale_factor", "add_offset"}.intersection(
        variable.ncattrs()
    )


def timeline(
    found: Sequence[Found],
    members: MemberFiles,
    member_dim: str | None,
    fields: Sequence[Field],
    now: float | None,
    with_state: bool,
) -> Timeline:
    """Sort records by time, and refuse members whose times differ. Of two at one time, the later counts."""
    by_time: dict[float, dict[int, list[Found]]] = {}
    for file, held in found:
        assert file.record.seconds is not None
        by_member = by_time.setdefault(instant(file.record.seconds), {})
        by_member.setdefault(file.members.start, []).append((file, held))
    first, times = found[0][0], sorted(by_time)
    calendar = members.record.calendar if members.record.seconds is not None else first.record.calendar
    snapshots = {}
    for seconds in times:
        own = _aligned(by_time[seconds], members)
        files = [replace(file, part=part) for part, same in enumerate(own) for file, _ in same]
        if odd := [file for file in files if file.record.calendar != calendar]:
            _require_calendar(odd[0], calendar)
        parts = _parts([same[0] for same in own], fields)
        snapshots[seconds] = Snapshot(MemberFiles(tuple(files), members.labels, member_dim), parts)
    coarsest = max((file for file, _ in found), key=lambda file: file.record.rounding)
    if (rounding := coarsest.record.rounding) > min((b - a for a, b in pairwise(times)), default=np.inf) / 50:
        raise InputError(
            f"{coarsest.path} stores its times as float32, which may be off by {rounding:.0f} s. That is too "
            "coarse to interpolate between its records. Store them as float64, or count from a later origin."
        )
    wide = frozenset(name for _, held in found for name, single in held.items() if not single)
    facts = calendar, rounding, wide, _varying(members, fields), first.path
    return Timeline(snapshots, now and instant(now), with_state, *facts)


def _varying(members: MemberFiles, fields: Sequence[Field]) -> frozenset[str]:
    """Leave out the fixed fields, and those with no time dimension in a file whose others have one."""
    names: set[str] = set()
    for file in members.firsts:
        with netcdf.open_dataset(file.path) as dataset:
            timed = {
                field.name: not file.record.index.keys().isdisjoint(stored.dimensions)
                for field in fields
                if field.role == "analysed" and file.part in field.storage.parts
                if (stored := stored_variable(dataset, field.storage, field.name)) is not None
            }
        names.update([name for name in timed if timed[name]] or timed)
    return frozenset(names)


def _aligned(by_member: Mapping[int, list[Found]], members: MemberFiles) -> list[tuple[Found, ...]]:
    """Take each member's files at one time, and return all members' first files, second files and so on."""
    counts = np.zeros(len(members), int)
    for file, _ in (pair for own in by_member.values() for pair in own):
        counts[file.members.start : file.members.stop] += 1
    if counts.min() < counts.max() or len(set(map(len, by_member.values()))) > 1:
        file = max(by_member.values(), key=len)[-1][0]
        label, has = members.labels[int(counts.argmin())], "fewer files with one" if counts.min() else "none"
        raise InputError(
            f"{file.path} has a record at {file.record.date}, but the member {label} has {has}. "
            "All members need records at the same times. Complete its files, or leave that member out."
        )
    return list(zip(*(by_member[member] for member in sorted(by_member)), strict=True))


def _require_calendar(file: MemberFile, calendar: str) -> None:
    if date_text(file.record.seconds or 0, calendar) != file.record.date:
        raise InputError(
            f"{file.path} is dated in the {file.record.calendar} calendar, but the members in the {calendar} "
            "one. Give their time variables the same calendar attribute."
        )


def _parts(firsts: Sequence[Found], fields: Sequence[Field]) -> dict[str, tuple[int, ...]]:
    parts: dict[str, tuple[int, ...]] = {}
    for field in fields:
        tiles = len(field.storage.parts)
        holders = {
            (tile_number(file.path) or 0) * (tiles > 1): part
            for part, (file, held) in enumerate(firsts)
            if field.name in held
        }
        if holders and len(holders) != tiles:
            file = firsts[min(holders.values())][0]
            raise InputError(
                f"{file.path}: at {file.record.date}, {field.name} comes in {len(holders)} tile(s), but the "
                f"members have {tiles}. Give the same tiles."
            )
        parts |= {field.name: tuple(holders[tile] for tile in sorted(holders))} if holders else {}
    return parts
