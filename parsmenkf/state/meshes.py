"""The cells of an unstructured mesh, from UGRID attributes, CF cell bounds or a table that is named."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array
from parsmenkf.state import cf
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.fields import Coordinate, Horizontal
from parsmenkf.state.grids.mesh import CellCentres, Mesh, mesh_from_bounds
from parsmenkf.state.header import Header, Variable
from parsmenkf.state.scope import Choice

NAMING = ("node_coordinates", "edge_coordinates", "face_coordinates", "face_node_connectivity")


class Meshes:
    """Gives cells to the fields of one file, and builds each mesh once."""

    def __init__(
        self, headers: Sequence[Header], meets: Mapping[str, str], find: Callable[[str], Variable | None]
    ) -> None:
        self._variables = [variable for header in headers for variable in header.variables.values()]
        self._topologies = [v for v in self._variables if text_attribute(v, "cf_role") == "mesh_topology"]
        self._meets, self._find = meets, find
        self._found: dict[Any, Horizontal] = {}

    def ugrid_roles(self, field: Variable) -> dict[str, Choice]:
        """Return the roles that UGRID gives a field. A mesh may name variables that the files lack."""
        wanted = text_attribute(field, "mesh")
        for mesh in [mesh for mesh in self._topologies if mesh.name == wanted] or self._topologies:
            nodes, edges, faces, tables = (
                [found for name in text_attribute(mesh, key).split() if (found := self._find(name))]
                for key in NAMING
            )
            on = [
                own for own in (nodes, edges, faces) if own and own[0].lengths.keys() <= field.lengths.keys()
            ]
            on_faces = bool(tables and tables[0].lengths.keys() & field.lengths.keys())
            if on or on_faces:
                roles = _pair(on[0]) if on else {}
                if tables and (on_faces or on[0] is nodes):
                    roles |= {"cells": tables[0].name} | {
                        f"vertex_{r}": name for r, name in _pair(nodes).items()
                    }
                return {
                    role: Choice((name,), f"UGRID mesh {mesh.name}", False) for role, name in roles.items()
                }
        return {}

    def with_cells(
        self, field: Variable, nodes: Horizontal | None, named: Mapping[str, Variable], insisted: bool
    ) -> Horizontal | None:
        """Return a field's grid with the cells of its mesh, or else `nodes` alone.

        A cut-down file may keep the whole mesh's table, which is an error only if the job `insisted` on it.
        """
        table = named.get("cells")
        own = {self._meets.get(dim, dim): dim for dim in (nodes.dims if nodes else field.lengths)}
        shared = [dim for dim in (table.lengths if table else ()) if self._meets.get(dim, dim) in own]
        dim = own[self._meets.get(shared[0], shared[0])] if shared else None
        key = (nodes, dim, *named.items())
        if key in self._found:
            return self._found[key]
        found: Horizontal | None
        try:
            if table and dim:
                found = self._at_centres(field, dim, nodes, table, shared[0], named)
            elif table and nodes:
                found = self._at_vertices(nodes, table)
            else:
                found = nodes and self._within_bounds(nodes)
        except InputError as cause:
            if insisted:
                raise
            found = nodes and replace(nodes, cells=f"none, since {str(cause).split('. ')[0]}")
        return found and self._found.setdefault(key, found)

    def _at_vertices(self, nodes: Horizontal, table: Variable) -> Horizontal:
        along = {dim for v in self._variables if len(v.lengths) == 1 for dim in v.lengths}
        stated = [text_attribute(mesh, "face_dimension") for mesh in self._topologies]
        dims = [dim for dim in table.lengths if dim in stated] or [d for d in table.lengths if d in along]
        points, precision = nodes.grid.coords(np.arange(nodes.size)), nodes.coordinates[0].precision
        mesh = _from_table(table, dims[0] if len(dims) == 1 else None, points, nodes.sphere, precision)
        return replace(nodes, grid=mesh, cells=f"at the vertices of {table.name}")

    def _at_centres(
        self,
        field: Variable,
        dim: str,
        centres: Horizontal | None,
        table: Variable,
        cell_dim: str,
        named: Mapping[str, Variable],
    ) -> Horizontal:
        axes = centres.axes if centres else ("lon", "lat") if "vertex_lon" in named else ("x", "y")
        roles, sphere = [f"vertex_{axis}" for axis in axes], axes[0] == "lon"
        pair = [named[role] for role in roles if role in named]
        if len(pair) != 2 or pair[0].size != pair[1].size or table.lengths[cell_dim] != field.lengths[dim]:
            raise InputError(
                f"{field.place} lies in the cells of {table.name}, whose number or vertices do not fit. Name "
                f"a table of {field.lengths[dim]} cells, and {' and '.join(roles)} beside it."
            )
        vertices = np.column_stack([values.ravel() for values in _positions(pair, sphere)])
        mesh = _from_table(table, cell_dim, vertices, sphere, pair[0].precision)
        if centres:
            return _centred(centres, mesh, table.name)
        grid = CellCentres(mesh)
        units = [{"units": f"degrees_{way}"} if sphere else {} for way in ("east", "north")]
        own = tuple(
            Coordinate(f"{axis}_{dim}", (dim,), values, unit, pair[0].precision, False)
            for axis, values, unit in zip(axes, grid.nodes.T, units, strict=True)
        )
        return Horizontal(
            axes, (dim,), field.lengths[dim], grid, own, cells=f"at the centres of {table.name}"
        )

    def _within_bounds(self, centres: Horizontal) -> Horizontal:
        pair = [found for c in centres.coordinates if (found := self._find(c.name))]
        bounds = [found for c in pair if (found := self._find(text_attribute(c, "bounds")))]
        mesh = _from_bounds(pair, bounds, centres.sphere) if len(bounds) == 2 else None
        return _centred(centres, mesh, f"the bounds {bounds[0].name}") if mesh else centres


def _centred(centres: Horizontal, mesh: Mesh, source: str) -> Horizontal:
    grid = CellCentres(mesh, centres.grid.coords(np.arange(centres.size)))
    return replace(centres, grid=grid, cells=f"at the centres of {source}")


def _pair(coordinates: Sequence[Variable]) -> dict[str, str]:
    found = {cf.horizontal_role(variable): variable.name for variable in coordinates}
    for pair in (("lon", "lat"), ("x", "y")):
        if set(pair) <= found.keys():
            return {role: found[role] for role in pair}
    return {}


def _positions(pair: Sequence[Variable], sphere: bool, radians: bool = False) -> list[Array]:
    """Return two coordinates' values, on the sphere in degrees."""
    factors = [180 / np.pi if radians else cf.to_degrees(variable) for variable in pair]
    return [v.read({}) * ((factor or 1) if sphere else 1) for v, factor in zip(pair, factors, strict=True)]


def _from_table(table: Variable, cell_dim: str | None, nodes: Array, sphere: bool, precision: float) -> Mesh:
    """`table` lists each cell's vertices, along either dimension. Its missing values are padding."""
    if len(table.lengths) != 2:
        raise InputError(
            f"{table.place} has the dimensions {dict(table.lengths)}. Name a table with one for the cells "
            "and one for their corners."
        )
    cells, (first, last) = table.read({}), table.lengths.values()
    if (cell_dim == list(table.lengths)[1]) if cell_dim else (last < 3 or 3 <= first < last):
        cells = cells.T
    known = cells[cells >= 0]
    start = text_attribute(table, "start_index").removesuffix(".0")
    if start not in ("0", "1"):
        start = "1" if known.max(initial=0) >= len(nodes) else "0" if 0 in known or not known.size else ""
    if not start or known.max(initial=0) - int(start) >= len(nodes):
        raise InputError(
            f"{table.place} names vertices from {known.min():g} to {known.max():g}, and the mesh has "
            f"{len(nodes)}. Give the table of this mesh, and say whether it counts from 0 or 1, under "
            f'[ensemble] in a job file: attributes.{table.name} = {{ start_index = "1" }}.'
        )
    return Mesh(nodes, np.where(cells >= 0, cells - int(start), -1).astype(np.int32), sphere, precision)


def _from_bounds(pair: Sequence[Variable], bounds: Sequence[Variable], sphere: bool) -> Mesh | None:
    """Bounds take their units from their coordinate. Two corners are a box's, which do not make a mesh."""
    count = pair[0].size
    if any(len(b.lengths) != 2 or count not in b.lengths.values() or b.size < 3 * count for b in bounds):
        return None
    x, y = _positions(bounds, sphere, cf.in_radians(pair[0]))
    x, y = (corners if len(corners) == count else corners.T for corners in (x, y))
    return mesh_from_bounds(x, y, sphere, bounds[0].precision) if x.shape == y.shape else None
