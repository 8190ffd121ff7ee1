"""Which rows make one superobservation: those of a type that share a cell, a layer and a time slot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Indices, pieces
from parsmenkf.observations.forward import Members, positions
from parsmenkf.observations.interpolation import Interpolation
from parsmenkf.observations.levels import ON_AXIS, level_stencil
from parsmenkf.observations.observing import observed_moments
from parsmenkf.observations.set import ObservationSet
from parsmenkf.observations.types import Declared, ObservationType, setting
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.state.expressions import Points, Read, Values
from parsmenkf.state.grids.curvilinear import Curvilinear
from parsmenkf.state.grids.geometry import in_space
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.grids.stencils import Stencil

Merged = list[tuple[ObservationType, int]]  # each type that merges, and how many cells each way
_TIE = 1e-9


def merged_types(
    table: ObservationSet, types: Sequence[ObservationType], sources: Sequence[Declared], everywhere: bool
) -> Merged:
    """Refuse the types that have no such cells. Collective."""
    every = np.arange(len(sources))
    widths = setting(sources, "superob", every, int(everywhere)) * setting(sources, "assimilate", every)
    merged = []
    with table.team.together():
        for kind in types:
            for number in np.unique(table.source[kind.rows]) if kind.source is None else [kind.source]:
                if width := int(widths[number]):
                    _check(kind, width, sources[number].place)
                    merged.append((kind, width))
    return merged


def _check(kind: ObservationType, width: int, place: str) -> None:
    if not isinstance(kind.operator, Interpolation):
        predictor = "the model" if kind.source is None else "an operator of your own"
        raise InputError(
            f"{place}: superob cannot merge observations that {predictor} predicts, since no grid says which "
            "of them measure the same thing. Set superob = false in their table, and thin them if need be."
        )
    field = kind.operator.field
    if width > 1 and field.horizontal and not isinstance(field.horizontal.grid, Rectilinear | Curvilinear):
        raise InputError(
            f"{place}: superob = {width} needs a grid with rows and columns, and that of {field.name} has "
            "none. Set superob = true, which merges those that have the same nearest point."
        )


def merge_keys(
    table: ObservationSet, merged: Merged, members: Members, owners: Blocks, slots: Indices | None = None
) -> Indices | None:
    """Return a number for each row, which those to merge share and is -1 for the rest. Collective.

    `slots` count each row's time slot from 0.
    """
    if not merged:
        return None
    keys, first = np.full(len(table), -1), 0
    for kind, width in merged:
        assert isinstance(kind.operator, Interpolation)
        field = kind.operator.field
        size = field.horizontal.size if field.horizontal else 1
        layers = _layers(table, kind, kind.operator, members, owners)
        cells = _cells(table, kind, kind.operator, width)
        keys[kind.rows] = np.where(layers < 0, -1, first + layers * size + cells)
        first += field.layers * size
    return keys if slots is None else np.where(keys < 0, -1, keys + slots * first)


def merged_away(table: ObservationSet, merged: Merged) -> int:
    """Return how many fewer observations this rank's rows will make, as far as their sites tell."""
    fewer = 0
    for kind, width in merged:
        operator = kind.operator
        assert isinstance(operator, Interpolation)
        field, fixed = operator.field, (kind.sites["kind"] == ON_AXIS) & table.used[kind.rows]
        layers = _heaviest(level_stencil(field.vertical, kind.sites["level"])) if field.layers > 1 else 0
        keys = (_cells(table, kind, operator, width) * field.layers + layers)[fixed]
        fewer += int(np.count_nonzero(np.diff(np.sort(keys)) == 0))
    return fewer


def _heaviest(stencil: Stencil) -> Indices:
    """Halfway between two nodes, the later one counts."""
    nearest = np.maximum.reduce(list(stencil.weights.T)) - _TIE <= stencil.weights.T
    return np.asarray(np.maximum.reduce(list(np.where(nearest, stencil.nodes.T, 0))), np.intp)


def _cells(table: ObservationSet, kind: ObservationType, operator: Interpolation, width: int) -> Indices:
    """Nearness is counted in rows and columns where the grid has them, and else in distance."""
    horizontal, nodes, weights = operator.field.horizontal, kind.sites["nodes"], kind.sites["weights"]
    if horizontal is None:
        return np.zeros(len(nodes), np.intp)
    grid = horizontal.grid
    if not isinstance(grid, Rectilinear | Curvilinear):
        cells = np.empty(len(nodes), np.intp)
        for piece in pieces(len(nodes), CACHE_VALUES):
            corners, places = np.unique(nodes[piece], return_inverse=True)
            points = positions(table, kind.rows[piece], operator.description)
            offsets = in_space(grid.coords(corners), horizontal.sphere)[places.reshape(nodes[piece].shape)]
            offsets -= in_space(points, horizontal.sphere)[:, None]
            squares = np.where(weights[piece] != 0, np.vecdot(offsets, offsets), np.inf)
            cells[piece] = np.take_along_axis(nodes[piece], squares.argmin(axis=1)[:, None], 1)[:, 0]
        return cells
    cells = _heaviest(Stencil(nodes, weights))
    if width == 1:
        return cells
    shape = [operator.field.lengths[dim] for dim in horizontal.dims]
    tiles = len(shape) - 2 if isinstance(grid, Curvilinear) else 0
    indices = np.unravel_index(cells, shape)
    return np.asarray(np.ravel_multi_index((*indices[:tiles], *(i // width for i in indices[tiles:])), shape))


def _layers(
    table: ObservationSet, kind: ObservationType, operator: Interpolation, members: Members, owners: Blocks
) -> Indices:
    """Where levels move, the members' mean of the fractional layer decides. Return -1 if there is none."""
    field, moving = operator.field, kind.sites["kind"] != ON_AXIS
    if field.layers == 1:
        return np.zeros(len(moving), np.intp)
    assert field.vertical and field.vertical.dim
    layers = _heaviest(level_stencil(field.vertical, kind.sites["level"]))
    dim = field.meets.get(field.vertical.dim, field.vertical.dim)

    def index(points: Points, read: Read) -> Values:
        return Values(points[dim][..., None].astype(np.float64), operator.values(points, read).missing)

    if table.team.any(bool(moving.any())):
        counter = replace(operator, values=replace(operator.values, evaluate=index))
        search = replace(kind, operator=counter, rows=kind.rows[moving], sites=kind.sites[moving])
        mean = observed_moments(table, [search], members, owners)[0][search.rows]
        layers[moving] = np.nan_to_num(np.floor(mean + 0.5 + _TIE), nan=-1)
    return layers
