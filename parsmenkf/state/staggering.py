"""How the points of two fields lie among each other, and how values are brought from one to the other."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from parsmenkf.kernels.arrays import Array, Indices
from parsmenkf.state import expressions
from parsmenkf.state.cf import text_attribute
from parsmenkf.state.expressions import Dimension, Expression, Unfit
from parsmenkf.state.fields import Field, Horizontal
from parsmenkf.state.grids.choice import grid_through
from parsmenkf.state.grids.geometry import cross, from_space, in_space, tangent_offsets
from parsmenkf.state.header import Variable

_SAMPLES = 256  # of locations, to tell how two grids are staggered


class Files(Protocol):
    """What the functions of fields need to know besides their arguments."""

    variables: dict[str, Variable]
    fields: dict[str, Field]


@dataclass(frozen=True)
class Stagger:
    """Index i of `to` lies at i + offset along `dim`."""

    dim: Dimension
    to: Dimension
    offset: float
    periodic: bool

    def neighbours(self, x: Expression) -> list[Expression]:
        """Return x at the one or two nearest points. Beyond the ends of an open grid it is constant."""
        if self.dim.name not in x.lengths or (self.dim == self.to and not self.offset):
            return [x]
        nearest = sorted({math.floor(self.offset), math.ceil(self.offset)})
        return [expressions.moved(x, self.dim, self.to, partial(self._ahead, k)) for k in nearest]

    def _ahead(self, by: int, index: Indices) -> Indices:
        return (index + by) % self.dim.length if self.periodic else index + by


def steps(field: Field, like: Field, files: Files) -> list[Stagger]:
    """Return the step along each horizontal dimension of `like`.

    The evidence is the two grids' positions, else the attribute cell_offset, else the dimensions' own axes,
    else their lengths.
    """
    grid = like.horizontal
    if grid is None:
        raise Unfit(f"{like.name} has no positions. Give a --grid file that has them.")
    pairs = _paired(field, like)
    measured = _measured(field, like, pairs)
    stated = _stated(like, files) - _stated(field, files)
    found = []
    for axis, (dim, to) in enumerate(pairs.items(), -len(pairs)):
        own, other = field.lengths[dim], like.lengths[to]
        if axis < -2 or min(own, other) == 1:
            offset = 0.0
        elif measured is not None and (measured.any() or not stated.any()):
            offset = measured[axis]
        elif stated.any() and own == other:
            offset = stated[axis]
        elif abs(own - other) == 1:
            offset = (own - other) / 2
        else:
            offset = _between_axes(field, like, dim, to, files)
        periodic = own == other and offset != 0 and _comes_round(like, to)
        own_dim, to_dim = field.meets.get(dim, dim), like.meets.get(to, to)
        found.append(Stagger(Dimension(own_dim, own), Dimension(to_dim, other), float(offset), periodic))
    return found


def neighbours(x: Expression, way: list[Stagger]) -> list[Expression]:
    found = [x]
    for step in way:
        found = [near for own in found for near in step.neighbours(own)]
    return found


def on(files: Files, field: Field, like: Field) -> Expression:
    """Return a field at another's points, as the mean of those of its nearest values that are not missing."""

    def mean(*near: expressions.Values) -> expressions.Values:
        count = sum(~own.missing for own in near)
        total = sum(np.where(own.missing, 0, own.numbers) for own in near)
        return expressions.Values(np.asarray(total / count), np.asarray(count == 0))

    near = neighbours(field.values, steps(field, like, files))
    return replace(expressions.combined(mean, *near), like=like.name, units=field.units)


def with_edge_positions(field: Field, files: Files) -> Field:
    """Give a component that has no positions those on the edges of another field's cells, if one fits."""
    for like in files.fields.values() if field.horizontal is None and field.along_grid else ():
        grid = like.horizontal
        if grid is None or len(grid.dims) < 2 or like.along_grid or not grid.coordinates:
            continue
        try:
            pairs, way = _paired(field, like), steps(field, like, files)
        except Unfit:
            continue
        if sum(step.offset != 0 for step in way) != 1 or list(pairs) != [
            d for d in field.lengths if d in pairs
        ]:
            continue
        space = in_space(grid.grid.coords(np.arange(grid.size)), grid.sphere)
        space = space.reshape(*(step.to.length for step in way), -1)
        for axis, step in enumerate(way):  # linearly, and so beyond the ends too
            at = np.arange(step.dim.length) - step.offset
            left = np.clip(np.floor(at), 0, max(step.to.length - 2, 0)).astype(np.intp)
            share = (at - left).reshape(-1, *[1] * (len(way) - axis))
            space = space.take(left, axis) * (1 - share) + space.take(left + 1, axis, mode="clip") * share
        x, y = np.moveaxis(from_space(space, grid.sphere), -1, 0)
        own = tuple(
            replace(c, name=f"{c.name}_{field.name}", dims=tuple(pairs), values=values, in_members=False)
            for c, values in zip(grid.coordinates, (x, y), strict=True)
        )
        found = Horizontal(grid.axes, tuple(pairs), x.size, grid_through(x, y, grid.sphere, 1e-7), own)
        evidence = {**field.evidence, "position": f"between the points of {like.name}"}
        return replace(field, horizontal=found, evidence=evidence)
    return field


def locations(field: Field, points: expressions.Points) -> Indices:
    """Return the numbers of some points on the field's horizontal grid."""
    assert field.horizontal
    number = np.zeros((), np.intp)
    for dim in field.horizontal.dims:
        length = field.lengths[dim]
        number = number * length + (points[field.meets.get(dim, dim)] if length > 1 else 0)
    return np.asarray(number)


def horizontal_lengths(field: Field) -> dict[str, int]:
    dims = field.horizontal.dims if field.horizontal else ()
    return {field.meets.get(dim, dim): field.lengths[dim] for dim in dims}


def _paired(field: Field, like: Field) -> dict[str, str]:
    """Return for each of the field's horizontal dimensions that of `like`: by name, and then in order."""
    assert like.horizontal
    level = field.vertical.dim if field.vertical else None
    own = field.horizontal.dims if field.horizontal else [dim for dim in field.lengths if dim != level]
    named = {field.meets.get(dim, dim): dim for dim in own}
    same = {to: named.get(like.meets.get(to, to)) for to in like.horizontal.dims}
    spare = [dim for dim in own if dim not in same.values()]
    pairs = [(dim or (spare.pop() if spare else ""), to) for to, dim in reversed(same.items())][::-1]
    placed = field.horizontal is not None
    if not all(dim and (placed or abs(field.lengths[dim] - like.lengths[to]) <= 1) for dim, to in pairs):
        raise _apart(field, like)
    if len(pairs) == 1 and not (placed and _same_places(field, like)):  # a mesh has no rows to stagger
        raise _apart(field, like)
    return dict(pairs)


def _same_places(field: Field, like: Field) -> bool:
    a, b = field.horizontal, like.horizontal
    assert a and b
    return a is b or (a.size == b.size and np.allclose(a.grid.coords(s := _sample(a)), b.grid.coords(s)))


def _sample(grid: Horizontal) -> Indices:
    return (np.arange(_SAMPLES) * 0.6180339887 % 1 * grid.size).astype(np.intp)


def _measured(field: Field, like: Field, pairs: dict[str, str]) -> Array | None:
    """Return the offsets along rows and columns, to the nearest half cell, from the positions."""
    own, grid = field.horizontal, like.horizontal
    assert grid
    if own is None or len(pairs) < 2:
        return None if own is None else np.zeros(2)
    if own is grid:
        return np.zeros(2)
    shape = [like.lengths[to] for to in grid.dims]
    shared = np.array([min(field.lengths[dim], like.lengths[to]) for dim, to in pairs.items()])
    if shared[-2:].min() < 2:
        return None
    index = np.minimum(np.stack(np.unravel_index(_sample(grid), shape), 1), shared - 1)
    index[:, -2:] = np.minimum(index[:, -2:], shared[-2:] - 2)
    here = np.ravel_multi_index(tuple(index.T), shape)
    along = dict(zip(pairs, index.T, strict=True))
    there = np.ravel_multi_index([along.get(d, 0) for d in own.dims], [field.lengths[d] for d in own.dims])
    nodes = [grid.grid.coords(here + shape[-1]), grid.grid.coords(here + 1), own.grid.coords(there)]
    with np.errstate(all="ignore"):
        seen = tangent_offsets(np.stack(nodes, 1), grid.grid.coords(here), grid.sphere)
        row, column, point = seen.transpose(1, 0, 2)
        cells = np.stack([cross(point, column), cross(row, point)], 1) / cross(row, column)[:, None]
    cells = cells[np.isfinite(cells).all(axis=1)]
    if not len(cells):
        return None
    offsets = np.rint(2 * np.median(cells, axis=0)) / 2
    if np.median(np.abs(cells - offsets), axis=0).max() > 0.2:
        raise _apart(field, like)
    return np.asarray(-offsets + 0.0)


def _stated(field: Field, files: Files) -> Array:
    """Return how far a field's points lie from the centres of the same index, along rows and columns."""
    stored = files.variables.get(field.values.fields[0] if len(field.values.fields) == 1 else field.name)
    text = text_attribute(stored, "cell_offset") if stored and not field.values.like else ""
    try:
        columns, rows = map(float, (text or "0 0").split())
    except ValueError:
        raise Unfit(f'the cell_offset of {field.name} is {text!r}. Write it as "0.5 0".') from None
    return np.array([rows, columns])


def _between_axes(field: Field, like: Field, dim: str, to: str, files: Files) -> float:
    if field.lengths[dim] == like.lengths[to] and field.meets.get(dim, dim) == like.meets.get(to, to):
        return 0.0
    if dim in files.variables and to in files.variables:
        own, other = (files.variables[name].read({}).ravel()[:2] for name in (dim, to))
        if len(own) == 2 and own[0] != own[1]:
            return float(np.rint(2 * (other[0] - own[0]) / (own[1] - own[0])) / 2)
    raise Unfit(
        f"nothing tells how {field.name} is staggered. Give a --grid file with its positions, or write "
        f'attributes.{field.name} = {{ cell_offset = "0.5 0" }}, in columns and rows from a cell\'s centre.'
    )


def _comes_round(like: Field, dim: str) -> bool:
    """Tell whether the last point along a dimension is next to the first."""
    grid = like.horizontal
    assert grid
    if axes := getattr(grid.grid, "axes", None):
        order = getattr(grid.grid, "order", ())
        return len(order) == len(grid.dims) and bool(axes[order[grid.dims.index(dim)]].closed)
    shape, axis = [like.lengths[own] for own in grid.dims], grid.dims.index(dim)
    if len(shape) > 2 or shape[axis] < 4:
        return False
    index = list(np.unravel_index(_sample(grid), shape))
    first, second, last = (
        grid.grid.coords(np.ravel_multi_index([*index[:axis], 0 * index[0] + i, *index[axis + 1 :]], shape))
        for i in (0, 1, shape[axis] - 1)
    )
    spacing, gap = np.linalg.norm(tangent_offsets(np.stack([second, last], 1), first, grid.sphere), axis=2).T
    return bool((gap < 1.6 * spacing).sum() > np.isfinite(spacing).sum() / 2)


def _apart(field: Field, like: Field) -> Unfit:
    return Unfit(
        f"{field.name} {dict(field.lengths)} and {like.name} {dict(like.lengths)} are not staggered on one "
        "grid. Name fields that are."
    )
