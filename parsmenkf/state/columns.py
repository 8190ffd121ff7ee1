"""The columns of a state in files, for the filters that localize. No rank lists them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, Indices, Rows, pieces
from parsmenkf.listener import Warn
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import SLAB_VALUES, ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.state.fields import Field, Horizontal
from parsmenkf.state.grids.rectilinear import Rectilinear
from parsmenkf.state.lattice import structure
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import MemberStore
from parsmenkf.state.vertical_scale import Measure, VerticalScale

_SAMPLE = 2**14  # rows
_PROBED = 256  # columns


@dataclass(frozen=True)
class GridColumns:
    """Fields that share a grid and, with a vertical radius, their levels."""

    grid: Horizontal
    live: Runs  # the locations at which any of them has a value
    starts: Indices  # (values, layers): each layer's row at location 0
    cells: "CellLevels | None"

    @property
    def count(self) -> int:
        return len(self.live)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0], self.starts.shape[1]

    def rows(self, columns: Indices) -> Indices:
        return self.starts[..., None] + self.live.rows(columns)

    def coords(self, columns: Indices) -> Array:
        return self.grid.grid.coords(self.live.rows(columns))

    def levels(self, columns: Indices) -> Array:
        return (
            np.full((1, len(columns)), np.nan)
            if self.cells is None
            else self.cells.at(self.live.rows(columns))
        )


@dataclass(frozen=True)
class CellLevels:
    """A cell's level is the ensemble mean of its own depth, altitude or pressure."""

    field: Field
    measure: Measure
    state: ByMember  # of a MemberStore

    def at(self, locations: Indices) -> Array:
        """Return (layers, locations) on the scale. Collective."""
        team, layers, width = self.state.team, self.field.layers, self.measure.of(self.field).width
        if not self.measure.of(self.field).fields:
            return self.measure(self._of_members(locations, 1)[..., 0])
        mean, wanted = np.empty((layers, len(locations))), team.blocks(len(locations))
        step = max(self.state.slab_rows(SLAB_VALUES) // max(layers, width), 1)
        for part in pieces(max(wanted.counts), step):
            asked = Blocks(len(range(count)[part]) for count in wanted.counts)
            every = team.join(locations[part], asked)
            levels = self._of_members(every, self.state.local.shape[1]).transpose(1, 0, 2)
            rows = [slice(layers * block.start, layers * block.stop) for block in asked.slices]
            own = self.state.like(levels.reshape(layers * len(every), levels.shape[2])).fetch(rows)
            mean[:, part] = _finite_mean(own).reshape(-1, layers).T
        return self.measure(mean)

    def require_some(self, live: Runs) -> None:
        """A cell with no level is within reach of all, which must not be true of every cell. Collective."""
        team, step = self.state.team, -(-len(live) // _PROBED)
        for first in range(step):
            sample = live.rows(np.arange(first, len(live), step))[team.rank :: team.size]
            if team.any(bool(np.isfinite(self.at(sample)).any())):
                return
        if step:
            raise InputError(
                f"vertical_radius needs the {self.measure.kind} of {self.field.name}, which is undefined in "
                "every cell. If the files were cut in the vertical, keep their vertical coordinate. Or give "
                f"a formula, as coordinates.{self.field.name}.{self.measure.kind} in a job file."
            )

    def _of_members(self, locations: Indices, members: int) -> Array:
        store, layers = self.state.local, np.arange(self.field.layers)[:, None]
        assert isinstance(store, MemberStore)
        levels = np.empty((len(layers), len(locations), members))
        if levels.size:
            numbers, missing = self.measure.of(self.field)(self.field.points(layers, locations), store.read)
            levels[:] = np.where(missing, np.nan, numbers)
        return levels


def _finite_mean(rows: Array) -> Array:
    """Return each row's mean over its finite values, since a layer may have vanished in some members."""
    finite = np.isfinite(rows)
    with np.errstate(invalid="ignore"):
        return np.where(finite, rows, 0).sum(axis=1) / finite.sum(axis=1)


@dataclass(frozen=True)
class DealtPoints:
    """Consecutive rows of the state whose positions lie on the ranks in blocks: the model's predictions."""

    team: Team
    first: int
    holders: Blocks
    own_coords: Array
    own_levels: Array
    shape = (1, 1)

    @property
    def count(self) -> int:
        return self.holders.total

    def rows(self, columns: Indices) -> Indices:
        return self.first + columns[None, None]

    def coords(self, columns: Indices) -> Array:
        return self._look_up(self.own_coords, columns)

    def levels(self, columns: Indices) -> Array:
        return self._look_up(self.own_levels, columns)[None]

    def _look_up(self, own: Array, columns: Indices) -> Array:
        team, order = self.team, np.argsort(columns)
        asking = np.stack([columns[order], np.full(len(columns), team.rank)], axis=1)
        asked, askers = team.deliver(np.split(asking, asking[:, 0].searchsorted(self.holders.starts[1:-1]))).T
        answers = own[asked - self.holders.starts[team.rank]]
        return team.deliver(np.split(answers, askers.searchsorted(range(1, team.size))))[np.argsort(order)]


def grid_columns(
    state: ByMember, fields: Sequence[Field], scale: VerticalScale | None
) -> tuple[list[GridColumns], list[GridColumns], Indices]:
    """Return the columns that have a position, those that lack one, and the rows of fields with no grid."""
    store = state.local
    assert isinstance(store, MemberStore)
    layout, groups, unlocated = (
        store.layout,
        dict[tuple[Horizontal, object], list[Field]](),
        [np.zeros(0, np.intp)],
    )
    measures = scale.measures if scale else {}
    for field in fields:
        if field.horizontal is None:
            unlocated.append(layout.rows(field).start + np.flatnonzero(~store.missing[layout.rows(field)]))
        else:
            measure, on = measures.get(field.name), field.horizontal
            if not (measure and measure.kind):  # a formula's names may mean other levels in another file
                on = next((known for known, _ in groups if same_places(known, on)), on)
            groups.setdefault((on, _levels_key(field, measure)), []).append(field)
    placed, unplaced = [], []
    for group in groups.values():
        grid, measure = group[0].horizontal, measures.get(group[0].name)
        assert grid
        starts = np.concatenate(
            [np.arange(*layout.rows(f).indices(layout.size)[:2], grid.size) for f in group]
        )
        whole = Runs.of(slice(0, grid.size))
        present = [whole - store.missing.within(slice(start, start + grid.size)) for start in starts.tolist()]
        live, lost = Runs.union(runs.edges for runs in present), Runs.union(_without_position(grid))
        cells = CellLevels(group[0], measure, state) if measure else None
        if cells and cells.measure.kind:
            cells.require_some(live)
        starts = starts.reshape(-1, group[0].layers) if cells else starts[[len(r) > 0 for r in present], None]
        placed.append(GridColumns(grid, live - lost, starts, cells))
        unplaced.append(GridColumns(grid, live - placed[-1].live, starts, None))
    return (
        [own for own in placed if own.count],
        [own for own in unplaced if own.count],
        np.concatenate(unlocated),
    )


def warn_of_unplaced(unplaced: Sequence[GridColumns], state: ByMember, warn: Warn) -> None:
    """Skipped land has no position either, but there the members agree. A sample tells. Collective."""
    for columns in unplaced:
        number = min(columns.count, max(_SAMPLE // columns.starts.size, 1))
        values = state.local[columns.rows(np.linspace(0, columns.count - 1, number).astype(np.intp)).ravel()]
        ends = np.array([(sign * values).max(axis=1, initial=-np.inf) for sign in (1.0, -1.0)], np.float64)
        if (state.team.reduce(ends, "MAX").sum(axis=0) > 0).any():
            warn(
                f"{' and '.join(c.name for c in columns.grid.coordinates)} give no position for "
                f"{columns.count:,} cells that have values, so those are left alone. Give their positions in "
                "a --grid file."
            )


def rounds_of(columns: GridColumns, state: ByMember) -> Iterator[list[Rows]]:
    """Yield each rank's state rows of the columns, a slab at a time."""
    ranks, step = state.team.size, max(state.slab_rows(SLAB_VALUES) // columns.starts.size, 1)
    for part in pieces(columns.count, ranks * step):
        yield [columns.rows(own).ravel() for own in np.array_split(np.arange(part.start, part.stop), ranks)]


def same_places(a: Horizontal, b: Horizontal) -> bool:
    """Each of a member's files has a grid of its own, but equal ones can share their local solves."""
    outlines = [
        (
            g.axes,
            g.axis_units,
            g.dims,
            g.size,
            type(g.grid),
            structure(g.grid),
            [c.dims for c in g.coordinates],
        )
        for g in (a, b)
    ]
    pairs = zip(a.coordinates, b.coordinates, strict=True)
    return a is b or (
        outlines[0] == outlines[1]
        and all(np.array_equal(c.values, d.values, equal_nan=True) for c, d in pairs)
    )


def _levels_key(field: Field, measure: Measure | None) -> object:
    """Fields with equal keys have equal levels."""
    if measure is None or field.vertical is None:
        return None
    if measure.kind:
        return field.vertical.dim, field.layers, measure, field.vertical.formulas[measure.kind].key
    return measure(np.asarray(field.vertical.levels)).tobytes()


def _without_position(grid: Horizontal) -> Iterator[Indices]:
    for part in () if isinstance(grid.grid, Rectilinear) else pieces(grid.size, CACHE_VALUES):
        yield Runs.of(part, np.isnan(grid.grid.coords(np.arange(part.start, part.stop)).sum(axis=1))).edges
