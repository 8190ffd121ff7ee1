"""Whose history each file is: by a member dimension, the member's folder, or the number in its name."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.ensemble.members import MemberFile, MemberFiles, member_count, usual_member_dim
from parsmenkf.formats.ensemble.records import Record
from parsmenkf.formats.netcdf import open_dataset

_Words = tuple[int | str, ...]
_REMEDY = "Put each member's history in its folder, or give the files the members' own numbers."


def pair_histories(paths: Sequence[Path], members: MemberFiles) -> tuple[list[MemberFile], str | None]:
    """Return the files with their members, and their member dimension. They have no record yet."""
    with open_dataset(paths[0]) as dataset:
        flat = groups.flat(dataset)
        dim = members.member_dim if members.member_dim in flat.dimensions else usual_member_dim(flat)
    if dim:
        for path in paths:
            with open_dataset(path) as dataset:
                if (count := member_count(groups.flat(dataset), path, dim)) != len(members):
                    raise InputError(
                        f"{path} holds {count} members along {dim}, but the ensemble has {len(members)}. "
                        "Give the history of the same members."
                    )
        owners = [range(len(members))] * len(paths)
    else:
        owners = [range(k, k + 1) for k in _by_folder(paths, members) or _by_name(paths, members)]
    for lacking in sorted(set(range(len(members))).difference(*owners)):
        raise InputError(f"No history file belongs to the member {members.labels[lacking]}. {_REMEDY}")
    return [
        MemberFile(p, Path(p.name), own, 0, Record({})) for p, own in zip(paths, owners, strict=True)
    ], dim


def _leaders(members: MemberFiles) -> list[Path]:
    return [Path(os.path.abspath(file.path)) for file in members.files if file.part == 0]


def _by_folder(paths: Sequence[Path], members: MemberFiles) -> list[int] | None:
    folders = {path.parent: member for member, path in enumerate(_leaders(members))}
    owners = [[folders[up] for up in Path(os.path.abspath(p)).parents if up in folders] for p in paths]
    return [own[0] for own in owners] if len(folders) == len(members) and all(owners) else None


def _words(path: Path) -> _Words:
    found = re.findall(r"[0-9]+|[^\W\d_]+", os.path.abspath(path))
    return tuple(int(word) if word.isascii() and word.isdigit() else word for word in found)


def _by_name(paths: Sequence[Path], members: MemberFiles) -> list[int]:
    """A word or number that tells the members' files apart must stand in one place of names of one form."""
    marks: list[tuple[object, _Words]] = [("mem", tuple(range(n, n + len(members)))) for n in (0, 1)]
    if len(leaders := _leaders(members)) == len(members):
        columns = list(zip(*map(_words, leaders), strict=False))
        marks = [(columns[k - 1][0], own) for k, own in enumerate(columns) if len(set(own)) == len(members)]
    forms: dict[tuple[type, ...], list[Path]] = {}
    for path in paths:
        forms.setdefault(tuple(map(type, _words(path))), []).append(path)
    owners: dict[Path, int] = {}
    for alike in forms.values():
        columns = list(zip(*map(_words, alike), strict=True))
        fits = [
            (columns[k - 1][0] == prefix, tuple(map(mark.index, own)))
            for k, own in enumerate(columns)
            for prefix, mark in marks
            if set(own) == set(mark)
        ]
        ways = {way for prefixed, way in fits if prefixed} or {way for _, way in fits}
        if len(ways) != 1:
            problem = "pair up in several ways" if ways else "do not pair up"
            raise InputError(
                f"The {len(alike)} history file(s) named like {alike[0]} {problem} with the {len(members)} "
                f"members, {members.labels[0]} to {members.labels[-1]}. {_REMEDY}"
            )
        owners |= dict(zip(alike, ways.pop(), strict=True))
    return [owners[path] for path in paths]
