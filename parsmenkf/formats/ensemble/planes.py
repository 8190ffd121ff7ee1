"""statistics.nc read for pictures: each variable as a line, a plane or a cloud of points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import comparison, groups, outline, statistics
from parsmenkf.formats.ensemble.boxes import boxes_of
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.state import cf
from parsmenkf.state.grids.mesh import CellCentres, Mesh

_MOST_CELLS = 250_000  # more than a panel has pixels. Larger structured grids are read with a stride.
_KINDS = ("mean", "increment", "spread", "prior_spread", "inflation", "dfs")


@dataclass(frozen=True)
class Direction:
    name: str
    units: str
    role: str  # lon, lat, x, y, level or nothing
    dims: tuple[str, ...]
    values: Array  # longitudes and latitudes are in degrees
    downward: bool = False


@dataclass(frozen=True)
class Layers:
    """The vertical dimension of a variable that has a map on each level."""

    levels: Direction  # one for each layer: the file's coordinate or index, or else the median of `varying`
    shown: int
    increments: Array  # the rms in each layer
    varying: Array | None = None  # (layers, some columns), where the levels differ from place to place
    places: Array | None = None  # (those columns, directions)


@dataclass(frozen=True)
class Plane:
    """The layer of a variable that the analysis changed most."""

    name: str
    units: str
    meaning: str  # the long name, if the members have one
    directions: list[Direction]  # none to two. Their values broadcast against the fields.
    fields: dict[str, Array]  # mean, increment, prior_spread, spread, and what else is stored; NaN if missing
    layer: str  # in words, and empty if the variable has no level
    layers: Layers | None
    cells: Mesh | CellCentres | None
    index: Mapping[str, int | slice]  # of the layer, by dimension
    stride: int
    changed: bool


def analysed_names(folder: Path) -> list[str]:
    with netcdf.open_dataset(folder / statistics.NAME) as dataset:
        names = [groups.path_of(v) for group in groups.walk(dataset) for v in group.variables.values()]
        stems = [name.removesuffix("_increment") for name in names if name.endswith("_increment")]
        return [stem for stem in stems if f"{stem}_mean" in names]


def read_planes(folder: Path, names: Sequence[str]) -> Iterator[Plane]:
    path = folder / statistics.NAME
    for name in names:
        with netcdf.open_dataset(path) as dataset:
            _check_format(path, dataset, statistics.FORMAT)
            if groups.find(dataset, f"{name}_mean") is None:
                raise InputError(f"{path} lacks {name}_mean, so it is not this job's. Run the job again.")
            plane = _plane(dataset, name, {})
        yield plane


def read_compared(folder: Path) -> Plane:
    """Return the plane of the scored variable, with the fields truth and, unless it was lost, free."""
    path = folder / comparison.NAME
    with netcdf.open_dataset(path) as compared, netcdf.open_dataset(folder / statistics.NAME) as dataset:
        _check_format(path, compared, comparison.FORMAT)
        more = {
            name.rpartition("_")[2]: variable for name, variable in groups.flat(compared).variables.items()
        }
        return _plane(dataset, str(netcdf.attributes(compared)["variable"]), more)


def read_columns(folder: Path, plane: Plane, cells: Indices) -> dict[str, Array]:
    """Return the mean and the increment as (layers, cells), for flat indices into the plane's fields."""
    assert plane.layers
    (vertical,), found = plane.layers.levels.dims, {}
    steps = {dim: part.step for dim, part in plane.index.items() if isinstance(part, slice)}
    shown = np.unravel_index(cells, plane.fields["mean"].shape)
    at = {dim: np.full(len(cells), part) for dim, part in plane.index.items() if dim not in steps}
    at |= {dim: index * step for (dim, step), index in zip(steps.items(), shown, strict=True)}
    del at[vertical]
    with netcdf.open_dataset(folder / statistics.NAME) as dataset:
        for kind in ("mean", "increment"):
            variable = dataset[f"{plane.name}_{kind}"]
            lengths, found[kind] = variable.shape, np.empty((len(plane.layers.increments), len(cells)))
            region = tuple(
                slice(int(at[dim].min()), int(at[dim].max()) + 1) if dim in at else slice(0, length)
                for dim, length in zip(plane.index, lengths, strict=True)
            )
            for box in boxes_of(variable, region):
                parts = dict(zip(plane.index, box, strict=True))
                inside = np.all([(parts[d].start <= at[d]) & (at[d] < parts[d].stop) for d in at], axis=0)
                if inside.any():
                    block = np.moveaxis(netcdf.read_values(variable, box), list(parts).index(vertical), 0)
                    own = (at[dim][inside] - parts[dim].start for dim in parts if dim in at)
                    found[kind][parts[vertical], inside] = block[:, *own]
    return found


def _check_format(path: Path, dataset: Dataset, known: int) -> None:
    if (found := int(netcdf.attributes(dataset).get("format", 0))) > known:
        raise InputError(f"{path} has format {found}, from a newer parsmenkf. Upgrade to read it.")


def _plane(dataset: Dataset, name: str, more: Mapping[str, Variable]) -> Plane:
    stored = {kind: groups.find(dataset, f"{name}_{kind}") for kind in _KINDS}
    variables = {kind: variable for kind, variable in stored.items() if variable is not None} | dict(more)
    if (renamed := groups.find(dataset, f"{name}_prior_spread_")) is not None:  # beside a NAME_prior
        variables["prior_spread"] = renamed
    first = variables["mean"]
    lengths = dict(zip(first.dimensions, first.shape, strict=True))
    named = [_direction(dataset[own]) for own in netcdf.text_attribute(first, "coordinates").split()]
    sampled = outline.read_levels(dataset, name)
    every = _directions(named, lengths)
    dims = [dim for dim in lengths if any(dim in direction.dims for direction in every[:2])]
    others = {dim: length for dim, length in lengths.items() if dim not in dims}

    squares, counts = _layer_sums(variables["increment"], [dim in others for dim in lengths])
    at = dict(zip(others, map(int, np.unravel_index(squares.argmax(), squares.shape)), strict=True))
    stride = math.ceil(math.sqrt(math.prod(lengths[dim] for dim in dims) / _MOST_CELLS)) if dims[1:] else 1
    tiles = min(dims, key=lengths.__getitem__) if len(dims) == 3 else None
    index = {dim: at.get(dim, slice(None, None, 1 if dim == tiles else stride)) for dim in lengths}
    fields = {kind: netcdf.read_values(own, tuple(index.values()) or ...) for kind, own in variables.items()}

    whole = [_aligned(direction, dims) for direction in every[:2]]
    nodes = [np.broadcast_to(own.values, [lengths[dim] for dim in dims]) for own in whole]
    cells = None
    if len(whole) == 2 and len(dims) == 1:
        cells = outline.read_cells(dataset, name, np.column_stack(nodes), whole[0].role == "lon")
    across = {d.dims[0]: d for d in every[2:] if len(d.dims) == 1 and d.dims[0] in others}
    across = {dim: across.get(dim) or _indices(dim, length) for dim, length in others.items() if length > 1}
    layers = None
    if across:
        vertical = max(across, key=lambda dim: (across[dim].role == "level", lengths[dim]))
        vertical = list(lengths)[sampled.axis] if sampled else vertical
        column = tuple(slice(None) if dim == vertical else at[dim] for dim in others)
        if vertical in across:
            rms = np.sqrt(squares[column] / np.maximum(counts[column], 1))
            layers = Layers(across[vertical], at[vertical], rms)
            if sampled and nodes and sampled.columns.max() == nodes[0].size - 1:  # they span these dimensions
                layers = _varying(layers, sampled, nodes)
    words = [
        _layer_words(layers) if layers and dim in layers.levels.dims else _words(direction, at[dim])
        for dim, direction in across.items()
    ]
    words += [_words(own, ()) for own in named if own.role == "level" and not own.dims]
    steps = tuple(part for part in index.values() if isinstance(part, slice))
    meaning = netcdf.text_attribute(first, "long_name").rpartition(": ")[0]
    return Plane(
        name,
        netcdf.text_attribute(first, "units"),
        meaning if meaning != name else "",
        [replace(direction, values=direction.values[steps]) for direction in whole],
        fields,
        ", ".join(words),
        layers,
        cells,
        index,
        stride,
        bool(squares.any()) or not np.array_equal(fields["spread"], fields["prior_spread"], equal_nan=True),
    )


def _layer_sums(variable: Variable, kept: Sequence[bool]) -> tuple[Array, Array]:
    """Return the sum of squares and the number of values, over the dimensions that are not kept."""
    shape = [length for length, keep in zip(variable.shape, kept, strict=True) if keep]
    summed, squares, counts = tuple(np.flatnonzero(np.logical_not(kept))), np.zeros(shape), np.zeros(shape)
    for box in boxes_of(variable, tuple(slice(0, length) for length in variable.shape)):
        block = netcdf.read_raw(variable, box or ...)  # the file marks missing cells with NaN
        known, own = np.isfinite(block), tuple(part for part, keep in zip(box, kept, strict=True) if keep)
        squares[own] += np.square(block, dtype=np.float64).sum(axis=summed, where=known)
        counts[own] += np.count_nonzero(known, axis=summed)
    return squares, counts


def _varying(layers: Layers, sampled: outline.SampledLevels, nodes: Sequence[Array]) -> Layers:
    values, units = (sampled.values / 100, "hPa") if sampled.kind == "pressure" else (sampled.values, "m")
    typical = np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)
    downward = sampled.kind in ("depth", "pressure")
    levels = Direction(sampled.kind, units, "level", layers.levels.dims, typical, downward)
    places = np.column_stack([own.flat[sampled.columns] for own in nodes])
    return replace(layers, levels=levels, varying=values, places=places)


def _layer_words(layers: Layers) -> str:
    levels, shown = layers.levels, layers.shown
    if layers.varying is None:
        return _words(levels, shown)
    words, row = f"{levels.dims[0]} = {shown} (index)", layers.varying[shown]
    if np.isnan(row).all():
        return words
    ends = [f"{end:.0f}" if abs(end) >= 100 else f"{end:.3g}" for end in (np.nanmin(row), np.nanmax(row))]
    return f"{words}, {levels.name} {' to '.join(dict.fromkeys(ends))} {levels.units}"


def _words(direction: Direction, index: int | tuple[()]) -> str:
    units = {"index": "(index)", "1": ""}.get(direction.units, direction.units)
    return f"{direction.name} = {direction.values[index]:g} {units}".strip()


def _indices(dim: str, length: int) -> Direction:
    return Direction(dim, "index", "", (dim,), np.arange(float(length)))


def _directions(named: Sequence[Direction], lengths: dict[str, int]) -> list[Direction]:
    """Return what varies: the horizontal coordinates or else the indices, and then the level."""
    levels = [direction for direction in named if direction.role == "level" and len(direction.dims) == 1]
    horizontal = [direction for direction in named if direction.role != "level"]
    if not horizontal:
        free = [dim for dim in reversed(lengths) if all(dim not in level.dims for level in levels)]
        horizontal = [_indices(dim, lengths[dim]) for dim in free]
    varying = [direction for direction in horizontal if direction.values.size > 1]
    return sorted(varying, key=lambda d: d.role not in ("lon", "x")) + levels


def _direction(variable: Variable) -> Direction:
    role = cf.horizontal_role(variable) or ("level" if cf.is_vertical(variable) else "")
    dims = tuple(dim for dim, length in netcdf.lengths_of(variable).items() if length > 1)
    units = netcdf.text_attribute(variable, "units")
    values = np.zeros(0) if role == "level" and len(dims) > 1 else netcdf.read_values(variable)
    if role in ("lon", "lat"):
        values = values * (cf.to_degrees(variable) or 1)
        units = "degrees east" if role == "lon" else "degrees north"
    downward = role == "level" and cf.vertical_kind(variable) in ("depth", "pressure")
    return Direction(variable.name, units, role, dims, values.squeeze(), downward)


def _aligned(direction: Direction, dims: list[str]) -> Direction:
    """Give the values the fields' dimensions, with length 1 where they do not vary."""
    values = direction.values.transpose([direction.dims.index(dim) for dim in dims if dim in direction.dims])
    index = tuple(slice(None) if dim in direction.dims else None for dim in dims)
    return replace(direction, values=values[index])
