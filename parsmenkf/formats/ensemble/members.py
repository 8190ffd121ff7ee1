"""Which files hold which members: one file each, one folder each, or a member dimension."""

import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.ensemble.records import Record, choose_record
from parsmenkf.formats.ensemble.tiles import require_same_tiles, tile_sets, with_tile
from parsmenkf.formats.held import Held
from parsmenkf.formats.netcdf import (
    Dataset,
    Variable,
    is_netcdf,
    is_numeric,
    open_dataset,
    refuse_links,
    shape_of,
    text_attribute,
)
from parsmenkf.formats.paths import below_common_folder, expand, matches, natural_order
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.state import cf

_MOST_MEMBERS = 10**6
_NO_MEMBER = r"(.*[\W_])?(ens)?(mean|avg|average|spread|sprd|sd|std|stdev|variance|truth|nature)([\W_].*)?"
_SUBDOMAIN = ("partition", "DOMAIN_number")  # attributes of the file that one processor wrote
_NUMBERED_MEMBER = r".*(mem(ber)?|ens)[-_.]?\d+.*"


@dataclass(frozen=True)
class MemberFile:
    path: Path
    relative: Path  # where its analysis goes, below members/
    members: range
    part: int  # a member may be split by variable and by tile over several files
    record: Record


@dataclass(frozen=True)
class MemberFiles:
    files: tuple[MemberFile, ...]
    labels: tuple[str, ...]  # what each member is called in messages, such as mem004
    member_dim: str | None
    holders: Blocks | None = None  # the ranks that have them in memory
    _stamps: dict[Path, tuple[int, ...]] = field(default_factory=dict, init=False, compare=False)
    _wide: dict[Path, frozenset[str]] = field(default_factory=dict, init=False, compare=False)

    def wide_in(self, file: MemberFile) -> frozenset[str]:
        """Return the bare names of a file's variables that are not plain float32."""
        if file.path not in self._wide:
            with open_dataset(file.path) as dataset:
                return _wide_names(dataset)
        return self._wide[file.path]

    def require_unchanged(self, file: MemberFile) -> None:
        """Refuse a file that is no longer what it was when this rank first asked."""
        try:
            status = file.path.stat()
            stamp: tuple[int, ...] = (status.st_ino, status.st_size, status.st_mtime_ns)
        except OSError:
            stamp = ()
        if self._stamps.setdefault(file.path, stamp) != stamp:
            raise InputError(
                f"{file.path} was changed, replaced or removed during the analysis, which would mix two "
                "states. Wait until the members are complete, and run again."
            )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def firsts(self) -> list[MemberFile]:
        """The first member's files, by part. The other members must agree with them."""
        return [file for file in self.files if file.members.start == 0]

    @property
    def record(self) -> Record:
        return next((f.record for f in self.firsts if f.record.seconds is not None), self.files[0].record)


def grid_paths(grid: str | Sequence[str] | None) -> list[Path]:
    """Expand the setting `grid`. A name that does not exist is refused when it is opened."""
    if isinstance(grid, Held):
        return [grid]
    patterns = [grid] if isinstance(grid, str) else grid or ()
    return list(
        dict.fromkeys(p for own in patterns for p in (expand([own]) if glob.has_magic(own) else [Path(own)]))
    )


def member_paths(patterns: Sequence[str], grid: str | Sequence[str] | None = None) -> list[Path]:
    """Expand the patterns. A folder stands for the NetCDF files in it, and a grid file is no member."""
    paths = []
    for path in expand(patterns):
        inside = [path]
        if path.is_dir():
            try:
                inside = [p for p in sorted(path.iterdir(), key=natural_order) if _looks_like_netcdf(p)]
            except OSError as cause:
                raise InputError(f"The folder {path} cannot be read: {cause.strerror}.") from None
            if not inside:
                below = [own for own in (path / "mem*", path / "members" / "mem*") if matches(f"{own}[0-9]")]
                hint = f", or their folders, as '{below[0]}'" if below else ""
                raise InputError(f"The folder {path} holds no NetCDF file. Name the members' files{hint}.")
        paths += inside
    grids = {_identity(path) for path in grid_paths(grid)}
    others = [path for path in paths if _identity(path) not in grids]
    return list({os.path.abspath(path): path for path in others or paths}.values())


def _identity(path: Path) -> object:
    """It is the same for all links to a file."""
    try:
        status = path.stat()
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path


def _looks_like_netcdf(path: Path) -> bool:
    """A damaged file must be refused later, and not be passed over here."""
    return not path.name.startswith(".") and (path.suffix in (".nc", ".nc4") or is_netcdf(path))


def find_members(
    paths: Sequence[Path],
    member_dim: str | None,
    when: str | None,
    warn: Callable[[str], None],
    lone: bool = False,
    dated: bool = True,
) -> MemberFiles:
    """Sort files into members and choose each file's time record.

    `lone` allows one member. Unless they are `dated`, the members may be of different dates.
    """
    if member_dim is None:
        with open_dataset(paths[0]) as dataset:
            member_dim = usual_member_dim(
                dataset if groups.state_is_in_root(dataset) else groups.flat(dataset)
            )
    contents, counts, records, subdomains, wide = {}, {}, {}, {}, {}
    for path in paths:
        with open_dataset(path) as dataset:
            counts[path] = member_count(groups.flat(dataset), path, member_dim)
            records[path] = choose_record(dataset, path, member_dim, when)
            contents[path] = _contents(dataset, member_dim)
            subdomains[path] = [text_attribute(dataset, name) for name in _SUBDOMAIN]
            wide[path] = _wide_names(dataset)
            is_hdf5 = dataset.disk_format == "HDF5"
        if is_hdf5:
            refuse_links(path)
    sets = tile_sets(paths)
    leaders = [tiles[0] for tiles in sets]
    names = [with_tile(tiles[0], None) if len(tiles) > 1 else tiles[0] for tiles in sets]
    kinds = _parts(names, [contents[path] for path in leaders], member_dim, lone)
    firsts = {kind: sets[kinds.index(kind)] for kind in sorted(set(kinds))}
    for path, kind in zip(leaders, kinds, strict=True):
        if extra := contents[path] - contents[firsts[kind][0]]:
            warn(
                f"{path} holds {', '.join(sorted(extra))}, but {firsts[kind][0]} does not, so that is left "
                "alone. Check that the first member is complete."
            )
            break

    files, totals = [], dict.fromkeys(kinds, 0)
    relatives = dict(zip(paths, below_common_folder(paths), strict=True))
    parts = [path for tiles in firsts.values() for path in tiles]
    tiled = next((tiles for tiles in sets if len(tiles) > 1), [])
    for tiles, kind in zip(sets, kinds, strict=True):
        require_same_tiles(tiles, tiled if len(tiles) > 1 else firsts[kind])
        require_same_tiles(tiles, firsts[kind])
        own = range(totals[kind], totals[kind] + counts[tiles[0]])
        for path, first in zip(tiles, firsts[kind], strict=True):
            if subdomains[path] != subdomains[first]:
                raise InputError(
                    f"{path} and {first} are different subdomains, so they cannot be two members. Join "
                    "each member's subdomains with the model's own tool."
                )
            if counts[path] != len(own) or not records[path].same_date(records[tiles[0]]):
                raise InputError(
                    f"{path} and {tiles[0]} are tiles of one field, but differ in their date or number of "
                    "members. Give the tiles that were written together."
                )
            files.append(MemberFile(path, relatives[path], own, parts.index(first), records[path]))
        totals[kind] = own.stop
    if len(set(totals.values())) > 1:
        numbers = [f"{total} like {firsts[kind][0]}" for kind, total in totals.items()]
        raise InputError(
            f"The files hold different variables, for different numbers of members: {', '.join(numbers)}. "
            "Every member needs the same variables. Add what is lacking, or leave that member out."
        )
    if totals[0] < 2 and not lone:
        raise InputError(
            f"The ensemble has one member, {paths[0]}{' with its other tiles' * bool(tiled)}, and needs at "
            "least 2. Give a file or a folder for "
            "each member, or name the dimension that counts them with --member-dim. A single state needs "
            "--static."
        )
    files.sort(key=lambda file: (file.part, file.members.start))
    members = MemberFiles(tuple(files), _labels([f for f in files if f.part == 0], member_dim), member_dim)
    members._wide.update(wide)  # so that loading need not open the files twice
    if dated:
        compare_dates(members, when, warn)
    _warn_of_strays(members, warn)
    _warn_of_twins(members, warn)
    return members


def usual_member_dim(dataset: Dataset) -> str | None:
    largest = max(
        dataset.variables.values(), key=lambda variable: math.prod(shape_of(variable)), default=None
    )
    for name in () if largest is None else largest.dimensions:
        dimension = dataset.dimensions[name]
        standard = (
            text_attribute(dataset.variables[name], "standard_name") if name in dataset.variables else ""
        )
        if len(dimension) > 1 and (cf.is_member_name(name) or standard == "realization"):
            return str(name)
    return None


def member_count(dataset: Dataset, path: Path, member_dim: str | None) -> int:
    if member_dim is None:
        return 1
    if member_dim not in dataset.dimensions:
        raise InputError(
            f"{path} has no member dimension {member_dim!r}. {suggest(member_dim, dataset.dimensions)}"
        )
    count = len(dataset.dimensions[member_dim])
    if not 0 < count <= _MOST_MEMBERS:
        raise InputError(
            f"{path} claims {count} members along {member_dim}. Check the file and --member-dim."
        )
    return count


def _wide_names(dataset: Dataset) -> frozenset[str]:
    def is_single(variable: Variable) -> bool:
        if not is_numeric(variable) or variable.datatype.newbyteorder("=") != "f4":
            return False
        plain = {"scale_factor": 1, "add_offset": 0}
        stated = plain.keys() & variable.ncattrs()
        return all(np.array_equal(np.ravel(variable.getncattr(name)), [plain[name]]) for name in stated)

    variables = (own for group in groups.walk(dataset) for own in group.variables.values())
    return frozenset(own.name for own in variables if not is_single(own))


def _contents(dataset: Dataset, member_dim: str | None) -> frozenset[str]:
    """Return the names of the fields, as far as a glance tells them from coordinates."""
    held = [dataset] if groups.state_is_in_root(dataset) else groups.walk(dataset)
    return frozenset(groups.path_of(own) for group in held for own in groups.fields_of(group, member_dim))


def _parts(
    paths: Sequence[Path], contents: Sequence[frozenset[str]], member_dim: str | None, lone: bool
) -> list[int]:
    """Number the kinds of file. A member has one file of each kind, or one set of tiles."""
    folders: dict[Path, list[str]] = {}
    for path in paths:
        folders.setdefault(path.parent, []).append(path.name)
    names = folders[paths[0].parent]
    if member_dim is None and len(folders) > 1 and len(names) > 1:
        own = {kind for path, kind in zip(paths, contents, strict=True) if path.parent == paths[0].parent}
        if len(own) == len(names) and all(sorted(other) == sorted(names) for other in folders.values()):
            return [names.index(path.name) for path in paths]
        numbered = [cf.says(_NUMBERED_MEMBER, name) for name in (paths[0].parent.name, *names)]
        if len(own) < len(names) and numbered[0] and not any(numbered[1:]):
            raise InputError(
                f"The member in {paths[0].parent} has several files with the same variables, among "
                f"{', '.join(names[:5])}. Name one date's file with a pattern. Tiles are told by "
                "tile1, tile2 and so on in their names."
            )

    kinds: list[frozenset[str]] = []
    parts = []
    for fields in contents:
        alike = [2 * len(kind & fields) > min(len(kind), len(fields)) or kind == fields for kind in kinds]
        parts.append(alike.index(True) if any(alike) else len(kinds))
        kinds += [] if any(alike) else [fields]
    if member_dim is None and len(kinds) > 1 and not (lone and len(kinds) == len(paths)):
        _check_pairing(
            [[p for p, part in zip(paths, parts, strict=True) if part == k] for k in range(len(kinds))]
        )
    return parts


def _check_pairing(kinds: Sequence[Sequence[Path]]) -> None:
    """The files of one member must share a folder, or else the numbers in their names."""
    by_folder = len({path.parent for path in kinds[0]}) == len(kinds[0]) > 1
    owners = [[p.parent if by_folder else re.findall("[0-9]+", p.stem) for p in paths] for paths in kinds]
    for paths, own in zip(kinds, owners, strict=True):
        if own != owners[0]:
            raise InputError(
                f"{paths[0]} and {kinds[0][0]} hold different variables, and {len(paths)} files of the one "
                f"kind do not pair off by folder or number with {len(kinds[0])} of the other. Every member "
                "needs the same variables. Add what is lacking, or leave that member out."
            )


def _labels(files: Sequence[MemberFile], member_dim: str | None) -> tuple[str, ...]:
    steps = [file.relative.with_suffix("").parts for file in files]
    if len(set(steps)) < len(steps):
        steps = [file.relative.parts for file in files]
    while min(map(len, steps)) > 1 and len({own[-1] for own in steps}) == 1:
        steps = [own[:-1] for own in steps]
    labels = []
    for file, own in zip(files, steps, strict=True):
        name = "/".join(own)
        labels += [f"{name} {member_dim} {k + 1}" for k in range(len(file.members))] if member_dim else [name]
    return tuple(labels)


def _warn_of_strays(members: MemberFiles, warn: Callable[[str], None]) -> None:
    """A folder or a glob easily takes in the ensemble's mean, its spread or the truth."""
    strays = [label for label in members.labels if cf.says(_NO_MEMBER, label)]
    if 0 < 2 * len(strays) < len(members):
        warn(
            f"{strays[0]} is taken as one of the {len(members)} members, though its name suggests that it "
            "is none. If so, leave it out with a narrower pattern."
        )


def _warn_of_twins(members: MemberFiles, warn: Callable[[str], None]) -> None:
    """Members may share a file of fixed fields, but not all of their files."""
    identities: dict[int, list[object]] = {}
    for file in members.files:
        identities.setdefault(file.members.start, []).append(_identity(file.path))
    seen: dict[tuple[object, ...], int] = {}
    for member, own in identities.items():
        if (first := seen.setdefault(tuple(own), member)) != member:
            warn(
                f"The members {members.labels[first]} and {members.labels[member]} are links to the same "
                "file, so that state counts twice. Check the links."
            )
            return


def compare_dates(members: MemberFiles, when: str | None, warn: Callable[[str], None]) -> None:
    firsts = members.firsts
    odd = [file for file in members.files if not file.record.same_date(firsts[file.part].record)]
    for file in odd:
        first = firsts[file.part]
        if (file.record.several or first.record.several) and not when:
            raise InputError(
                f"The latest record of {file.path} ({file.record.date}) is not that of {first.path} "
                f"({first.record.date}). Choose a date that all members have with --time."
            )
    if odd:
        first = firsts[odd[0].part]
        warn(
            f"The members' dates differ: {odd[0].path} has {odd[0].record.date} and {first.path} has "
            f"{first.record.date}. They are analysed together; check that this is meant."
        )
