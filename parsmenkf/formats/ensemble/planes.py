"""statistics.nc read for pictures: each variable as a line, a plane or a cloud of points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble import comparison, groups, statistics
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.kernels.arrays import Array
from parsmenkf.state import cf

_MOST_CELLS, _MOST_LAYERS = 500_000, 200  # larger fields are read with a stride


@dataclass(frozen=True)
class Direction:
    name: str
    units: str
    role: str  # lon, lat, x, y, level or nothing
    dims: tuple[str, ...]
    values: Array  # longitudes and latitudes are in degrees
    downward: bool = False


@dataclass(frozen=True)
class Plane:
    """The layer of a variable that the analysis changed most."""

    name: str
    units: str
    directions: list[Direction]  # none to two. Their values broadcast against the fields.
    fields: dict[str, Array]  # mean, increment, prior_spread and spread; NaN where missing
    layer: str  # in words, and empty if the variable has only one
    levels: Direction | None  # the vertical coordinate across the layers
    level: int  # the layer's index in it
    stride: int


def analysed_names(folder: Path) -> list[str]:
    with netcdf.open_dataset(folder / statistics.NAME) as dataset:
        names = [groups.path_of(v) for group in groups.walk(dataset) for v in group.variables.values()]
        stems = [name.removesuffix("_increment") for name in names if name.endswith("_increment")]
        return [stem for stem in stems if f"{stem}_mean" in names]


def read_planes(folder: Path, names: Sequence[str]) -> Iterator[Plane]:
    path = folder / statistics.NAME
    with netcdf.open_dataset(path) as dataset:
        _check_format(path, dataset, statistics.FORMAT)
        for name in names:
            if groups.find(dataset, f"{name}_mean") is None:
                raise InputError(f"{path} lacks {name}_mean, so it is not this job's. Run the job again.")
            yield _plane(dataset, name, {})


def read_compared(folder: Path) -> Plane:
    """Return the plane of the scored variable, with the fields truth and, unless it was lost, free."""
    path = folder / comparison.NAME
    with netcdf.open_dataset(path) as compared, netcdf.open_dataset(folder / statistics.NAME) as dataset:
        _check_format(path, compared, comparison.FORMAT)
        more = {
            name.rpartition("_")[2]: variable for name, variable in groups.flat(compared).variables.items()
        }
        return _plane(dataset, str(netcdf.attributes(compared)["variable"]), more)


def _check_format(path: Path, dataset: Dataset, known: int) -> None:
    if (found := int(netcdf.attributes(dataset).get("format", 0))) > known:
        raise InputError(f"{path} has format {found}, from a newer parsmenkf. Upgrade to read it.")


def _plane(dataset: Dataset, name: str, more: Mapping[str, Variable]) -> Plane:
    variables = {kind: dataset[f"{name}_{kind}"] for kind in ("mean", "increment", "spread")} | dict(more)
    renamed = groups.find(dataset, f"{name}_prior_spread_")  # beside a variable called NAME_prior
    variables["prior_spread"] = dataset[f"{name}_prior_spread"] if renamed is None else renamed
    first = variables["mean"]
    lengths = dict(zip(first.dimensions, first.shape, strict=True))
    every = _directions(dataset, first, lengths)
    directions = every[:2]
    dims = [dim for dim in lengths if any(dim in direction.dims for direction in directions)]
    others = {dim: length for dim, length in lengths.items() if dim not in dims}
    stride = math.ceil((math.prod(lengths[dim] for dim in dims) / _MOST_CELLS) ** (1 / max(len(dims), 1)))

    def read(kind: str, layer: int) -> Array:
        at = dict(zip(others, np.unravel_index(layer, tuple(others.values())), strict=True))
        index = tuple(int(at[dim]) if dim in at else slice(None, None, stride) for dim in lengths)
        return netcdf.read_values(variables[kind], index or ...)

    count = math.prod(others.values())
    layers = range(0, count, -(-count // _MOST_LAYERS))
    layer = max(layers, key=lambda layer: float(np.nansum(read("increment", layer) ** 2)))
    at = dict(zip(others, map(int, np.unravel_index(layer, tuple(others.values()))), strict=True))
    across = {d.dims[0]: d for d in every[2:] if len(d.dims) == 1 and d.dims[0] in others}
    words = [
        f"{across[dim].name} = {across[dim].values[index]:g} {across[dim].units}".strip()
        if dim in across
        else f"{dim} = {index}"
        for dim, index in at.items()
        if others[dim] > 1
    ]
    levels = next((direction for direction in across.values() if direction.role == "level"), None)
    return Plane(
        name,
        netcdf.text_attribute(first, "units"),
        [_aligned(direction, dims, stride) for direction in directions],
        {kind: read(kind, layer) for kind in variables},
        ", ".join(words),
        levels,
        at[levels.dims[0]] if levels else 0,
        stride,
    )


def _directions(dataset: Dataset, variable: Variable, lengths: dict[str, int]) -> list[Direction]:
    """Return what varies: the horizontal coordinates or else the indices, and then the level."""
    named = [_direction(dataset[name]) for name in netcdf.text_attribute(variable, "coordinates").split()]
    levels = [direction for direction in named if direction.role == "level" and len(direction.dims) == 1]
    horizontal = [direction for direction in named if direction.role != "level"]
    if not horizontal:
        free = [dim for dim in reversed(lengths) if all(dim not in level.dims for level in levels)]
        horizontal = [Direction(dim, "index", "", (dim,), np.arange(float(lengths[dim]))) for dim in free]
    varying = [direction for direction in horizontal if direction.values.size > 1]
    return sorted(varying, key=lambda d: d.role not in ("lon", "x")) + [d for d in levels if d.dims]


def _direction(variable: Variable) -> Direction:
    role = cf.horizontal_role(variable) or ("level" if cf.is_vertical(variable) else "")
    values, units = netcdf.read_values(variable), netcdf.text_attribute(variable, "units")
    if role in ("lon", "lat"):
        values = values * (cf.to_degrees(variable) or 1)
        units = "degrees east" if role == "lon" else "degrees north"
    dims = tuple(dim for dim, length in netcdf.lengths_of(variable).items() if length > 1)
    downward = role == "level" and cf.vertical_kind(variable) in ("depth", "pressure")
    return Direction(variable.name, units, role, dims, values.squeeze(), downward)


def _aligned(direction: Direction, dims: list[str], stride: int) -> Direction:
    """Give the values the fields' dimensions, with length 1 where they do not vary."""
    values = direction.values.transpose([direction.dims.index(dim) for dim in dims if dim in direction.dims])
    index = tuple(slice(None, None, stride) if dim in direction.dims else None for dim in dims)
    return replace(direction, values=values[index])
