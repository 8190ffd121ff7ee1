"""The built-in forward operator: a field or a formula, interpolated in each member's own columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, first_non_finite, pieces, row_pieces
from parsmenkf.observations.forward import FAILED, LAND, OUTSIDE, Members, Predictions, Sites, positions
from parsmenkf.observations.levels import KINDS, ON_AXIS, USE_PREDICTED, level_stencil, own_levels
from parsmenkf.observations.set import OUTSIDE_GRID, ObservationSet
from parsmenkf.state.description import StateDescription
from parsmenkf.state.expressions import Expression, Values
from parsmenkf.state.fields import Field
from parsmenkf.state.grids.choice import LONE_DEGREES
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.scattered import Scattered
from parsmenkf.state.grids.stencils import Stencil

PIECE_VALUES = 2**18  # of one operand at a time
_MOST_TURN = 1.0  # degrees between a grid's axis and east that still need no rotation
_LONE_LEVEL = {"pressure": 1e-3}  # how far an observation may lie from a field's only level, or else 10 m


@dataclass(frozen=True)
class Interpolation:
    description: StateDescription
    field: Field  # which gives the grid and the levels
    values: Expression
    with_levels: frozenset[str] = frozenset()  # the files that give a level for any of these observations

    def locate(self, table: ObservationSet, rows: Indices, warn: Callable[[str], None]) -> Sites:
        """A site is a horizontal stencil, and a level on the field's axis or of one of its formulas."""
        field, horizontal = self.field, self.field.horizontal
        points = positions(table, rows, self.description) if horizontal else np.zeros((len(rows), 0))
        levels, kinds = own_levels(table, rows, field, self.with_levels, warn)
        corners = self._across(points[:0]).nodes.shape[1]
        index = np.int32 if not horizontal or horizontal.size < 2**31 else np.int64
        sites = np.zeros(
            len(rows),
            [("nodes", index, (corners,)), ("weights", "f8", (corners,)), ("level", "f8"), ("kind", "i1")],
        )
        sites["level"], sites["kind"] = levels, kinds
        for piece in pieces(len(rows), CACHE_VALUES):
            across = self._across(points[piece])
            _refuse_turned(table, rows[piece], field, across)
            sites["nodes"][piece], sites["weights"][piece] = across.nodes, across.weights
            _refuse_shared_positions(table, rows[piece], self, across)
        table.reject(rows[~sites["weights"].any(axis=1)], OUTSIDE_GRID)
        for axis in field.site.keys() & table.position.keys():
            apart = np.abs((table.position[axis][rows] - field.site[axis] + 180) % 360 - 180)
            table.reject(rows[apart > LONE_DEGREES], OUTSIDE_GRID)
        return sites

    def fields(self, sites: Sites) -> tuple[str, ...]:
        used = [self._levels(kind) for kind in np.unique(sites["kind"]) if kind != ON_AXIS]
        return tuple(name for values in (self.values, *used) for name in values.fields)

    def order(self, sites: Sites) -> Indices:
        """Sort as the state's rows run: neighbours share cells, and a scratch file is read from the front."""
        layers = level_stencil(self.field.vertical, sites["level"]).nodes[:, 0] * (sites["kind"] == ON_AXIS)
        return np.lexsort((sites["nodes"][:, 0], layers))

    def predict(self, sites: Sites, members: Members) -> Predictions:
        own, corners = members.store.shape[1], sites["nodes"].shape[1]
        values, verdicts = np.empty((len(sites), own)), np.zeros(len(sites), np.uint8)
        for kind in np.unique(sites["kind"]):
            rows = np.flatnonzero(sites["kind"] == kind)  # each rank's come in their `order`
            width = self.values.width if kind == ON_AXIS else max(self.values.width, self._levels(kind).width)
            height = width if kind == ON_AXIS else max(self.field.layers, width)
            for piece in pieces(len(rows), PIECE_VALUES // (height * corners * own)):
                chosen = rows[piece]
                with np.errstate(all="ignore"):
                    find = self._on_axis if kind == ON_AXIS else self._in_columns
                    values[chosen], verdicts[chosen] = find(sites.take(chosen), members)
        return values, verdicts

    def _across(self, points: Array) -> Stencil:
        return (
            self.field.horizontal.grid.stencil(points)
            if self.field.horizontal
            else Stencil.at(0, len(points))
        )

    def _levels(self, kind: int) -> Expression:
        assert self.field.vertical
        return self.field.vertical.formulas[KINDS[kind]].values

    def _at(self, values: Expression, layers: Indices, locations: Indices, members: Members) -> Values:
        numbers, missing = values(points := self.field.points(layers, locations), members.store.read)
        if self.field.formula and self.field.mask:
            missing = missing | self.field.mask.covers(points)[..., None]
        shape = np.broadcast(layers, locations).shape
        return Values(
            np.broadcast_to(numbers, (*shape, members.store.shape[1])), np.broadcast_to(missing, (*shape, 1))
        )

    def _on_axis(self, sites: Sites, members: Members) -> Predictions:
        """All columns have the same levels, so all members have the same weights."""
        size = self.field.horizontal.size if self.field.horizontal else 1
        across, along = (
            Stencil(sites["nodes"].astype(np.intp), sites["weights"]),
            level_stencil(self.field.vertical, sites["level"]),
        )
        if along.nodes.shape[1] > 1 and not along.weights[:, 1].any():  # as at the surface
            along = Stencil(along.nodes[:, :1], along.weights[:, :1])
        stencil = along.times(across, size)
        nodes = stencil.nodes
        if not stencil.weights.all():
            heaviest = np.take_along_axis(nodes, stencil.weights.argmax(axis=1)[:, None], 1)
            nodes = np.where(stencil.weights != 0, nodes, heaviest)
        cells, places = _distinct(nodes)
        numbers, missing = self._at(self.values, *np.divmod(cells, size), members)
        wet = Stencil(places, stencil.weights).without(missing[:, 0])
        numbers = np.where(missing, 0, numbers)
        values = np.empty((len(sites), numbers.shape[1]))
        for rows in row_pieces(len(sites), numbers.shape[1] * places.shape[1]):
            np.einsum("in,inm->im", wet.weights[rows], numbers.take(places[rows], axis=0), out=values[rows])
        return values, _verdicts((~stencil.inside, OUTSIDE), (~wet.inside, LAND), (_failed(values), FAILED))

    def _in_columns(self, sites: Sites, members: Members) -> Predictions:
        """Search each member's columns, and then weight them. All that are not land must reach the level."""
        kind = sites["kind"][0]
        columns, places = np.unique(sites["nodes"], return_inverse=True)
        layers = np.arange(self.field.layers)[:, None]
        numbers, missing = self._at(self.values, layers, columns, members)
        levels, unknown = self._at(self._levels(kind), layers, columns, members)
        missing = missing | unknown
        wet = Stencil(places.reshape(sites["nodes"].shape), sites["weights"]).without(
            np.asarray(missing[..., 0].all(axis=0))
        )
        levels = np.where(missing | ~np.isfinite(levels), np.nan, levels)
        found, reached = search_columns(levels, numbers, wet.nodes, sites["level"], KINDS[kind])
        counts = (wet.weights != 0)[..., None]
        values = np.einsum("in,inm->im", wet.weights, np.where(counts, found, 0))
        beyond = (counts & ~reached).any(axis=(1, 2))
        return values, _verdicts((~wet.inside, LAND), (beyond, OUTSIDE), (_failed(values), FAILED))


@np.errstate(all="ignore")
def search_columns(
    levels: Array, values: Array, columns: Indices, wanted: Array, kind: str
) -> tuple[Array, Any]:
    """Interpolate linearly along columns, for a pressure in its logarithm.

    `levels` and `values` are (layers, all columns, members), and a level of NaN is passed over. Observation i
    looks for wanted[i] in the columns[i]. Return (observations, its columns, members) values, and whether
    the column passes that level exactly once. A sea's top level reaches up to the surface.
    """
    if kind == "pressure":
        levels, wanted = np.log(np.where(levels > 0, levels, np.nan)), np.log(wanted)
    layers, _, members = levels.shape
    levels, values = levels.reshape(layers, -1), values.reshape(layers, -1)
    own = columns[..., None] * members + np.arange(members)
    target, least, most = wanted[:, None, None], np.fmin.reduce(levels), np.fmax.reduce(levels)
    if kind == "depth":
        second = np.where(levels > least, levels, np.inf).min(axis=0)
        target = np.where((target >= 0) & (2 * least <= second)[own], np.fmax(target, least[own]), target)
    margin = 1e-7 * np.abs(target) + (_LONE_LEVEL.get(kind, 10.0) if layers == 1 else 0)
    reached = (target >= least[own] - margin) & (target <= most[own] + margin)
    # Turned so that it rises, a column's running maximum can be searched whatever its gaps.
    last_known = np.maximum.accumulate(np.where(np.isnan(levels), 0, np.arange(layers)[:, None]))
    every = np.arange(levels.shape[1])
    sign = np.where(levels[last_known[-1], every] < levels[np.isnan(levels).argmin(axis=0), every], -1.0, 1.0)
    levels, target = levels * sign, np.clip(target, least[own], most[own]) * sign[own]
    highest = np.fmax.accumulate(levels)
    above = np.zeros(own.shape, np.intp)  # the first layer that is at or beyond the target
    for step in 2 ** np.arange(layers.bit_length())[::-1]:
        above += step * ~(highest[np.minimum(above + step, layers) - 1, own] >= target)
    above = np.minimum(above, layers - 1)
    below = last_known[np.maximum(above - 1, 0), own]
    low, high = levels[below, own], levels[above, own]
    reached &= (np.fmin.accumulate(levels[::-1])[::-1][above, own] >= target) & (
        (low < target) | (high == target)
    )
    between = values[above, own] + (high - target) / (high - low) * (values[below, own] - values[above, own])
    return np.where(high > target, between, values[above, own]), reached


def _distinct(cells: Indices) -> tuple[Indices, Indices]:
    """Return the cells once each, and their places. Those of sorted sites lie close, and need no sorting."""
    first = cells.min()
    if (span := cells.max() - first + 1) > 8 * cells.size:
        distinct, places = np.unique(cells, return_inverse=True)
        return distinct, places.reshape(cells.shape)
    present = np.zeros(span, bool)
    present[cells - first] = True
    return first + np.flatnonzero(present), (np.cumsum(present) - 1)[cells - first]


def _failed(values: Array) -> NDArray[np.bool_]:
    if first_non_finite(values) is None:
        return np.zeros(len(values), bool)
    return np.asarray(~np.isfinite(values).all(axis=1))


def _verdicts(*cases: tuple[NDArray[np.bool_], int]) -> NDArray[np.uint8]:
    """The first that applies counts."""
    verdicts = np.zeros(len(cases[0][0]), np.uint8)
    for applies, verdict in reversed(cases):
        verdicts[applies] = verdict
    return verdicts


def _refuse_shared_positions(
    table: ObservationSet, rows: Indices, operator: Interpolation, stencil: Stencil
) -> None:
    """Points may repeat one another, as at the edges of elements. A land model's patches differ."""
    field = operator.field
    if not (field.horizontal and isinstance(grid := field.horizontal.grid, Scattered)):
        return
    pairs = grid.repeats[:, np.isin(grid.repeats[0], stencil.nodes[stencil.weights != 0])]
    for name in operator.values.fields if pairs.size else ():
        if (own := operator.description.fields[name]).horizontal is field.horizontal:
            stored = operator.description.variables[name].viewed(own.meets).expression
            first, other = stored.shared(own.points(np.zeros(1, np.intp), pairs))[0][..., 0]
            if (unlike := np.abs(first - other) > 1e-4 * np.abs(first)).any():
                row = rows[np.isin(stencil.nodes, pairs[0, unlike]).any(axis=1).argmax()]
                raise InputError(
                    f"{table.place(row)} observes {field.name} where several of its points share one "
                    f"position and differ in value, as a land model's patches do. {USE_PREDICTED}"
                )


def _refuse_turned(table: ObservationSet, rows: Indices, field: Field, stencil: Stencil) -> None:
    grid = field.horizontal.grid if field.horizontal else None
    turned = np.zeros(len(rows), bool)
    if field.along_grid and field.horizontal and field.horizontal.sphere:
        if isinstance(grid, Curvilinear):
            turned = grid.turn(stencil) > _MOST_TURN
        elif not isinstance(grid, Rectilinear) and "standard_name" in field.attributes:
            turned = stencil.inside
    if turned.any():
        raise InputError(
            f"{table.place(rows[turned.argmax()])} observes {field.name}, a vector's component along a grid "
            f"whose axes do not point east and north there, so it would need rotating. Observe it by its CF "
            'name, or as east = "eastward(U, V)" under [ensemble.derived]. If the observation is along the '
            f'grid too, or {field.name} is already turned, define and observe same = "{field.name}". Or: '
            f"{USE_PREDICTED.lower()}"
        )
