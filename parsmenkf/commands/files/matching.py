"""From a table of observations to the operator H. Only the root does this, since only it has the table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsmenkf.commands.files.levels import USE_PREDICTED, level_stencil, own_levels
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.ensemble.catalog import Catalog
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, Mask, pieces
from parsmenkf.observations.names import map_to_state
from parsmenkf.observations.set import NO_PREDICTION, ON_LAND, OUTSIDE_GRID, ObservationSet
from parsmenkf.state import units
from parsmenkf.state.fields import Field, StateLayout
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.scattered import Scattered
from parsmenkf.state.grids.stencils import Stencil

_MOST_TURN = 1.0  # degrees between a grid's axis and east that still need no rotation


@dataclass(frozen=True)
class Group:
    """The observations of one field that are to be interpolated."""

    field: Field
    rows: Indices  # in the table
    levels: Array


def find_groups(
    table: ObservationSet, catalog: Catalog, predicted: Indices, warn: Callable[[str], None]
) -> list[Group]:
    """Check all that can be checked without the members' values. `predicted` rows need no field."""
    map_to_state(table, catalog.standard_names)
    for alias, axis in catalog.aliases.items():
        if alias in table.position:
            own = table.position.pop(alias)
            given = table.position.get(axis, own)
            table.position[axis] = np.where(np.isnan(given), own, given)
    if catalog.axes == ("lon", "lat") and "lat" in table.position:
        table.reject(np.abs(table.position["lat"]) > 90, OUTSIDE_GRID)
    wanted = table.used
    wanted[predicted] = False
    groups = []
    codes, firsts = np.unique(table.variable.codes[wanted], return_index=True)
    for code in codes[np.argsort(firsts)]:
        rows = np.flatnonzero(wanted & (table.variable.codes == code))
        field = _field(table.variable[rows[0]], table.place(rows[0]), catalog)
        _check_units(table, rows, field)
        if field.horizontal:
            positions(table, rows, catalog)
        groups.append(Group(field, rows, own_levels(table, rows, field, warn)))
    return groups


def _field(name: str, place: str, catalog: Catalog) -> Field:
    if name not in catalog.fields and name not in catalog.refusals:
        raise InputError(
            f"{place}: the ensemble has no variable {name!r}. {suggest(name, catalog.usual)} In a job file, "
            f'types = {{ {name} = "VARIABLE" }} renames an observed type, and only = [...] leaves others out.'
        )
    field = catalog.field(name)
    if field.unplaced_dims:
        raise InputError(
            f"{place} observes {name}, which has no coordinate along {' and '.join(field.unplaced_dims)} "
            "that could place an observation. Give a --grid file, or name the coordinates under [ensemble] "
            f"in a job file. Or: {USE_PREDICTED.lower()}"
        )
    return field


def _check_units(table: ObservationSet, rows: Indices, field: Field) -> None:
    for row in rows[np.unique(table.units.codes[rows], return_index=True)[1]]:
        if not units.same_units(table.units[row], field.units):
            raise InputError(
                f"{table.place(row)}: the value is in {table.units[row]!r}, but the ensemble's {field.name} "
                f"is in {field.units!r}. Convert it, as scale and offset in a job file do. If the two mean "
                f'the same, set units = "{field.units}" there.'
            )


def positions(table: ObservationSet, rows: Indices, catalog: Catalog) -> Array:
    """Return the (rows, axes) positions, which all must be known."""
    upright = any(field.horizontal and field.horizontal.upright for field in catalog.fields.values())
    points = np.full((len(rows), len(catalog.axes)), np.nan)
    for column, axis in enumerate(catalog.axes):
        if axis in table.position or upright:
            points[:, column] = table.position.get(axis, table.level)[rows]
    if (unknown := np.isnan(points).any(axis=1)).any():
        remedy = (
            "Add those columns, or map or set them under [[observations]] in a job file. There, "
            'coordinates.VARIABLE = { x = "NAME", y = "NAME" } under [ensemble] chooses other axes.'
        )
        if "lon" in table.position and "lon" not in catalog.axes:
            remedy = (
                f"{catalog.path} has no longitude and latitude. Give a --grid file that has them, or name "
                "them under [ensemble] in a job file, as coordinates.VARIABLE = "
                f'{{ lon = "NAME", lat = "NAME" }}.'
            )
        raise InputError(
            f"{table.place(rows[unknown.argmax()])} has no position in {' and '.join(catalog.axes)}, "
            f"the axes of the ensemble's grid. {remedy}"
        )
    return points


def build_operator(
    table: ObservationSet,
    catalog: Catalog,
    groups: Sequence[Group],
    predicted: Indices,
    layout: StateLayout,
    missing: Mask,
) -> Any:
    """Reject what cannot be placed, and return H in CSR form for the rows that are still used.

    The prediction of table row predicted[k] is state row layout.size + k.
    """
    from scipy import sparse

    index = np.int32 if max(len(missing), 16 * len(table)) < 2**31 else np.int64
    # Each entry: table rows, how many weights each has, and then all their state rows and weights.
    entries = [
        (
            predicted,
            np.ones_like(predicted),
            np.arange(layout.size, len(missing), dtype=index),
            np.ones(len(predicted)),
        )
    ]
    table.reject(predicted[missing[layout.size :]], NO_PREDICTION)
    for group in groups:
        own = layout.rows(group.field)
        points = positions(table, group.rows, catalog) if group.field.horizontal else None
        for piece in pieces(len(group.rows), CACHE_VALUES):
            rows = group.rows[piece]
            stencil = level_stencil(group.field.vertical, group.levels[piece])
            if group.field.horizontal and points is not None:
                across = group.field.horizontal.grid.stencil(points[piece])
                _refuse_turned(table, rows, group.field, across)
                stencil = stencil.times(across, group.field.horizontal.size)
            table.reject(rows[~stencil.inside], OUTSIDE_GRID)
            stencil = stencil.without(missing[own])
            table.reject(rows[~stencil.inside], ON_LAND)
            kept = stencil.weights != 0
            entries.append(
                (
                    rows,
                    kept.sum(axis=1),
                    (stencil.nodes[kept] + own.start).astype(index),
                    stencil.weights[kept],
                )
            )

    rows, counts, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    del entries
    starts = np.append(0, np.cumsum(counts)).astype(index)
    operator = sparse.csr_array((weights, columns, starts), (len(rows), len(missing)))
    order = np.argsort(rows)
    operator = operator[order[table.used[rows[order]]]]
    operator.sum_duplicates()
    return operator


def _refuse_turned(table: ObservationSet, rows: Indices, field: Field, stencil: Stencil) -> None:
    grid = field.horizontal.grid if field.horizontal else None
    turned = np.zeros(len(rows), bool)
    if field.along_grid and field.horizontal and field.horizontal.sphere:
        if isinstance(grid, Curvilinear):
            turned = grid.turn(stencil) > _MOST_TURN
        elif isinstance(grid, Scattered) and "standard_name" in field.attributes:
            turned = stencil.inside
    if turned.any():
        raise InputError(
            f"{table.place(rows[turned.argmax()])} observes {field.name}, a vector's component along a grid "
            f"whose axes do not point east and north there, so it would need rotating. {USE_PREDICTED} If "
            f"{field.name} is already eastward or northward, say so in its standard_name."
        )
