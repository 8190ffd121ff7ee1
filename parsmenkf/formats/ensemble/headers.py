"""From NetCDF files to headers, at one member and one time record: one for each group of each kind of file.

A file's tiles make one header, and `select` has been applied.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.ensemble.boxes import chunk_bytes
from parsmenkf.formats.ensemble.members import MemberFiles
from parsmenkf.formats.ensemble.tiles import require_same_tiles, tile_sets
from parsmenkf.formats.ensemble.windows import Window
from parsmenkf.kernels.arrays import OPEN, Array
from parsmenkf.state import cf
from parsmenkf.state.conventions import matches
from parsmenkf.state.header import WHOLE_NUMBERS, Header, Selection, Variable
from parsmenkf.state.storage import TILE, Storage


def member_headers(members: MemberFiles, rules: Storage) -> list[Header]:
    """Return the first member's. `rules` give the names of dimensions, and what is selected."""
    files, headers = {file.path: file for file in members.firsts}, []
    for paths in tile_sets(list(files)):
        storage = replace(rules, path=paths[0], parts=tuple(files[path].part for path in paths))
        headers += _joined([_read(p, files[p].record.index, members.member_dim, storage) for p in paths])
    return headers


def grid_header(paths: Sequence[Path], members: MemberFiles, rules: Storage, own: Sequence[Header]) -> Header:
    """Return all the grid files as one header. `own` are the members' headers."""
    times, found = {dim: 0 for file in members.firsts for dim in file.record.index}, []
    tiled = [tiles for tiles in tile_sets([file.path for file in members.firsts]) if len(tiles) > 1]
    for tiles in tile_sets(paths):
        if tiled:
            require_same_tiles(tiles if len(tiles) > 1 else tiled[0], tiled[0])
        read = partial(_read, record=times, member_dim=members.member_dim)
        storage = replace(rules, select={})
        if rules.select:  # a grid file may have been written without the halo
            whole = [pair for header in read(tiles[0], storage=storage) for pair in header.dimensions.items()]
            bare = [dim for dim, length in whole if any(h.dimensions.get(dim) == length for h in own)]
            select = {
                p: c
                for p, c in rules.select.items()
                if c.index is not None or not any(matches(p, d) for d in bare)
            }
            storage = replace(rules, select=select)
        found += _joined([read(path, storage=storage) for path in tiles])
    variables: dict[str, Variable] = {}
    for header in found:
        twins = [h for h in found if h.path != header.path and h.variables.keys() == header.variables.keys()]
        if twins and header.variables:
            raise InputError(
                f"The grid files {header.path} and {twins[0].path} hold the same variables. Give one of "
                "them. Tiles are told by tile1, tile2 and so on in their names."
            )
        variables |= {n: v for n, v in header.variables.items() if n not in variables and not v.extra}
    attributes = {name: value for header in reversed(found) for name, value in header.attributes.items()}
    dimensions = {dim: length for header in reversed(found) for dim, length in header.dimensions.items()}
    return Header(found[0].path, attributes, variables, dimensions)


def _read(path: Path, record: Mapping[str, int], member_dim: str | None, storage: Storage) -> list[Header]:
    """A group's header has its ancestors' variables too, as its possible coordinates."""
    chosen = {**record, **({member_dim: 0} if member_dim else {})}
    with netcdf.open_dataset(path) as dataset:
        uses = Counter(name for group in groups.walk(dataset) for name in group.variables)
        extras = groups.state_is_in_root(dataset)
        headers: dict[str, Header] = {}
        for group in groups.walk(dataset):
            above = Header(path, {}, {}, {}) if group.parent is None else headers[group.parent.path]
            visible = [v for up in reversed(groups.lineage(group)) for v in up.variables.values()]
            units = {v.name: netcdf.text_attribute(v, "units") for v in visible}
            own = replace(storage, group=group.path.strip("/"), units=units)
            variables = {
                name: replace(variable, inherited=True)
                for name, variable in above.variables.items()
                if name not in group.variables
            }
            dimensions = {**above.dimensions, **{name: len(dim) for name, dim in group.dimensions.items()}}
            for name, stored in group.variables.items():
                shared = own.group and uses[name] > 1 and not _is_coordinate(stored)
                name = groups.path_of(stored) if shared else name
                variable = _variable(stored, name, path, chosen, member_dim, own)
                variables[name] = replace(variable, extra=True) if own.group and extras else variable
                dimensions |= variable.lengths
            attributes = {**above.attributes, **netcdf.attributes(group)}
            headers[group.path] = Header(path, attributes, variables, dimensions)
        return list(headers.values())


def _is_coordinate(variable: netcdf.Variable) -> bool:
    """Each group may have its own under one name."""
    others = variable.group().variables.values()
    listed = any(variable.name in netcdf.text_attribute(other, "coordinates").split() for other in others)
    return (
        listed
        or variable.name in variable.dimensions
        or cf.is_mask(variable)
        or cf.horizontal_role(variable) in ("lon", "lat")
    )


def _joined(tiles: Sequence[Sequence[Header]]) -> list[Header]:
    """Take each tile's headers, and give their variables the leading dimension TILE."""
    if len(tiles) == 1:
        return list(tiles[0])
    shapes = [{n: v.lengths for header in own for n, v in header.variables.items()} for own in tiles]
    for own, shape in zip(tiles, shapes, strict=True):
        odd = [name for name in shapes[0] | shape if shape.get(name) != shapes[0].get(name)]
        if odd or len(own) != len(tiles[0]) or TILE in own[0].dimensions:
            raise InputError(
                f"{own[0].path} and {tiles[0][0].path} are tiles by their names, but cannot be joined: see "
                f"{odd[0] if odd else f'their groups and the dimension {TILE}'}. Tiles need the same "
                "variables and shapes. Leave a nest out with a narrower pattern."
            )
    joined = []
    for headers in zip(*tiles, strict=True):
        first, variables = headers[0], {}
        planar = any(len(variable.lengths) > 1 for variable in first.variables.values())
        for name, variable in first.variables.items():
            each = [header.variables[name] for header in headers]
            small = len(variable.lengths) <= (planar or name in first.dimensions)
            if not variable.numeric or variable.fault or (small and _alike(each)):
                variables[name] = variable
            else:
                lengths = {TILE: len(each), **variable.lengths}
                variables[name] = replace(variable, lengths=lengths, read=partial(_read_tiles, each))
        joined.append(replace(first, variables=variables, dimensions={**first.dimensions, TILE: len(tiles)}))
    return joined


def _alike(tiles: Sequence[Variable]) -> bool:
    first = tiles[0].read({})
    return all(np.array_equal(first, tile.read({}), equal_nan=True) for tile in tiles[1:])


def _read_tiles(tiles: Sequence[Variable], box: Selection) -> Array:
    which = box.get(TILE, slice(None))
    return (
        np.stack([tile.read(box) for tile in tiles[which]])
        if isinstance(which, slice)
        else tiles[which].read(box)
    )


def _read_box(path: Path, name: str, storage: Storage, chosen: Mapping[str, int], box: Selection) -> Array:
    with netcdf.open_dataset(path) as dataset:
        return Window(dataset[name], storage, chosen).read(box)


def _variable(
    stored: netcdf.Variable,
    name: str,
    path: Path,
    chosen: Mapping[str, int],
    member_dim: str | None,
    storage: Storage,
) -> Variable:
    numeric, fault, valid_range = netcdf.is_numeric(stored), "", OPEN
    lengths = {dim: length for dim, length in netcdf.lengths_of(stored).items() if dim not in chosen}
    try:
        lengths = Window(stored, storage, chosen).lengths
        if numeric:
            netcdf.check_size(stored)
            valid_range = netcdf.packing_of(stored).valid_range
        if 0 in netcdf.shape_of(stored):
            raise InputError(
                f"{netcdf.place(stored)} holds no values: its shape is {netcdf.shape_of(stored)}. "
                "Write the file again, or leave the variable out with --variables."
            )
    except InputError as refusal:
        fault = str(refusal)
    return Variable(
        path,
        netcdf.attributes(stored),
        name,
        lengths,
        partial(_read_box, path, groups.path_of(stored), storage, chosen),
        numeric and 0 not in netcdf.shape_of(stored) and len(set(stored.dimensions)) == stored.ndim,
        float(np.finfo(stored.dtype).eps) if numeric and stored.dtype.kind == "f" else 0.0,
        _unfit(stored, member_dim),
        fault,
        valid_range,
        chunk_bytes(stored) if numeric else 0,
        storage=storage,
    )


def _unfit(variable: netcdf.Variable, member_dim: str | None) -> str:
    if not netcdf.is_numeric(variable):
        return "it does not hold numbers"
    if member_dim and member_dim not in variable.dimensions:
        return f"it lacks the member dimension {member_dim}"
    if len(set(variable.dimensions)) < variable.ndim:
        return "it has one dimension twice"
    if variable.dtype.kind != "f" and not {"scale_factor", "add_offset"}.intersection(variable.ncattrs()):
        return WHOLE_NUMBERS
    return ""
