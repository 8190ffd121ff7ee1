"""What pictures need beside the coordinates of statistics.nc: a mesh's cells, and levels that vary.

They lie in one group, which a plain grid does not get. Each variable there lists the fields that it serves.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.netcdf import Dataset, Variable
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, pieces
from parsmenkf.observations.forward import Members
from parsmenkf.state.conventions import LEVEL_UNITS
from parsmenkf.state.expressions import Points, Values
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.grids.mesh import CellCentres, Mesh

GROUP = "parsmenkf"
_COLUMNS = 4096  # in which levels are worked out
_MOST_READ = 2**21  # cells of a field that is read for this alone
_KINDS = ("depth", "pressure", "altitude", "height")  # by preference


@dataclass(frozen=True)
class SampledLevels:
    kind: str  # depth, altitude or height in m, or pressure in Pa
    axis: int  # the vertical one among the field's dimensions
    columns: Indices  # flat indices into its horizontal dimensions
    values: Array  # (layers, columns) of the first member; NaN where missing


def write_outline(
    fields: Sequence[Field], stored: Mapping[str, Field], members: Members, dataset: Dataset
) -> None:
    """Add the group GROUP to statistics.nc, on the first member's rank. `stored` are all of its fields."""
    meshes, layered, first = dict[Any, list[Field]](), dict[Any, list[Field]](), _FirstMember(members, stored)
    for field in fields:
        grid, vertical = field.horizontal, field.vertical
        if grid and isinstance(grid.grid, Mesh | CellCentres):
            meshes.setdefault(grid.grid, []).append(field)
        if grid and vertical and vertical.size > 1 and not (vertical.kind and vertical.levels is not None):
            for kind in _KINDS:
                if (levels := vertical.formulas.get(kind)) and first.can_read(levels.values.fields):
                    layered.setdefault((kind, grid, vertical.dim, *field.lengths, levels.key), []).append(
                        field
                    )
                    break
    for number, (cells, served) in enumerate(meshes.items()):
        mesh = cells.mesh if isinstance(cells, CellCentres) else cells
        _put(dataset, f"cells{number}", np.asarray(mesh.cells, np.int32), served, start_index=0)
        if mesh is not cells:
            _put(dataset, f"cells{number}_vertices", mesh.nodes)
    for number, ((kind, *_), served) in enumerate(layered.items()):
        try:
            found = _sampled(served[0], kind, first)
        except InputError:  # in a field that the analysis itself did not need
            continue
        facts = {"kind": kind, "units": LEVEL_UNITS[kind], "vertical_axis": found.axis}
        _put(dataset, f"levels{number}", found.values.astype(np.float32), served, **facts)
        _put(dataset, f"levels{number}_columns", found.columns)


class _FirstMember:
    """Gives formulas its fields: from the store, or else from its files."""

    def __init__(self, members: Members, stored: Mapping[str, Field]) -> None:
        self._store, self._fields = members.store, stored
        self._loaded = {field.name for field in members.store.layout.fields}
        self._from_file = cache(lambda name: members.from_file(0, self._fields[name]))

    def can_read(self, names: Sequence[str]) -> bool:
        return all(name in self._loaded or self._fields[name].size <= _MOST_READ for name in names)

    def __call__(self, name: str, points: Points) -> Values:
        if name not in self._loaded:
            numbers = self._from_file(name)[StateLayout([self._fields[name]]).rows_at(name, points)]
            return Values(numbers[..., None], np.isnan(numbers)[..., None])
        rows = self._store.layout.rows_at(name, points)
        distinct, index = np.unique(rows, return_inverse=True)
        numbers = self._store.get(distinct, slice(0, 1))[index.reshape(rows.shape)]
        return Values(numbers, self._store.missing[rows][..., None])


def _sampled(field: Field, kind: str, first: _FirstMember) -> SampledLevels:
    assert field.horizontal and field.vertical
    lengths = {dim: field.lengths[dim] for dim in field.horizontal.dims}
    room, picks = float(_COLUMNS), dict[str, Indices]()
    for dim in sorted(lengths, key=lengths.__getitem__):
        number = min(lengths[dim], math.floor(room ** (1 / (len(lengths) - len(picks))) + 1e-9))
        picks[dim], room = np.linspace(0, lengths[dim] - 1, number).round().astype(np.intp), room / number
    at = dict(zip(lengths, np.ix_(*(picks[dim] for dim in lengths)), strict=True))
    locations, columns = (
        np.ravel_multi_index([at[dim] for dim in dims], [lengths[dim] for dim in dims]).ravel()
        for dims in (list(lengths), [dim for dim in field.lengths if dim in lengths])
    )
    formula, layers = field.vertical.formulas[kind].values, np.arange(field.layers)[:, None]
    values = np.empty((field.layers, len(locations)))
    for part in pieces(len(locations), max(4 * CACHE_VALUES // max(field.layers, formula.width), 1)):
        numbers, missing = formula(field.points(layers, locations[part]), first)
        values[:, part] = np.where(missing | ~(np.abs(numbers) < 1e9), np.nan, numbers)[..., 0]
    return SampledLevels(kind, list(field.lengths).index(field.vertical.dim or ""), columns, values)


def _put(dataset: Dataset, name: str, values: Any, served: Sequence[Field] = (), **facts: Any) -> None:
    group = dataset.createGroup(GROUP)
    dims = [group.createDimension(f"{name}_{axis}", n).name for axis, n in enumerate(values.shape)]
    variable = group.createVariable(name, values.dtype, dims)
    variable.setncatts(facts | ({"fields": json.dumps([field.name for field in served])} if served else {}))
    variable[...] = values


def _serving(dataset: Dataset, stem: str, field: str) -> Variable | None:
    variables = dataset.groups[GROUP].variables if GROUP in dataset.groups else {}
    own = (variable for name, variable in variables.items() if name.startswith(stem))
    return next((v for v in own if field in json.loads(netcdf.text_attribute(v, "fields") or "[]")), None)


def read_cells(dataset: Dataset, field: str, nodes: Array, sphere: bool) -> Mesh | CellCentres | None:
    """Return the mesh that a field lies on, or None. `nodes` are its own (locations, 2) positions."""
    if (table := _serving(dataset, "cells", field)) is None:
        return None
    cells, vertices = netcdf.read_raw(table), table.group().variables.get(f"{table.name}_vertices")
    if vertices is None:
        return Mesh(nodes, cells, sphere)
    return CellCentres(Mesh(netcdf.read_values(vertices), cells, sphere), nodes)


def read_levels(dataset: Dataset, field: str) -> SampledLevels | None:
    if (levels := _serving(dataset, "levels", field)) is None:
        return None
    facts, columns = netcdf.attributes(levels), netcdf.read_raw(levels.group()[f"{levels.name}_columns"])
    values = netcdf.read_values(levels)
    if np.isnan(values).all():
        return None
    return SampledLevels(str(facts["kind"]), int(facts["vertical_axis"]), columns, values)
