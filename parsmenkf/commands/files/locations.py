"""The geometry of a file ensemble, for the filters that localize."""

from collections.abc import Callable, Sequence

import numpy as np

from parsmenkf.commands.files.levels import own_levels
from parsmenkf.commands.files.matching import Group
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.catalog import Catalog
from parsmenkf.kernels.arrays import Array, Indices, Mask
from parsmenkf.kernels.tapers import Taper
from parsmenkf.observations.set import ObservationSet
from parsmenkf.settings.job import Settings
from parsmenkf.state import units
from parsmenkf.state.fields import Field, Horizontal, StateLayout, Vertical
from parsmenkf.state.geometry import ColumnSet, Geometry


def localizable(
    fields: Sequence[Field], catalog: Catalog, settings: Settings, warn: Callable[[str], None]
) -> list[Field]:
    """Return the fields that a filter with a radius analyses: all that the user named, else the located."""
    if not catalog.axes:
        raise InputError(
            f"{catalog.path} has no coordinates to measure a radius in. Give a --grid file, name them under "
            "[ensemble] in a job file, or use a global filter."
        )
    if lost := [field.name for field in fields if not field.horizontal and not settings.variables]:
        warn(
            f"No position in {' and '.join(catalog.axes)} was found for {', '.join(lost)}, left alone. Give "
            "coordinates with --grid or a job file, or name it in --variables to update it without "
            "localization."
        )
    return [field for field in fields if field.name not in lost]


def level_factors(fields: Sequence[Field]) -> dict[str, float]:
    """Return what puts each layered field's levels on one scale, that of the first, for a vertical radius."""
    layered = {f.name: f.vertical for f in fields if f.horizontal and f.vertical and f.vertical.size > 1}
    if not layered:
        raise InputError("vertical_radius does nothing, since no variable here has levels. Leave it out.")
    factors, (first, scale) = {}, next(iter(layered.items()))
    for name, vertical in layered.items():
        if vertical.levels is None:
            why = (
                f"{vertical.varying} varies with location"
                if vertical.varying
                else f"{vertical.dim} has no values"
            )
            raise InputError(
                f"vertical_radius cannot be measured for {name}, whose vertical coordinate {why}. Leave it "
                f"out, or name a fixed coordinate in a job file, as coordinates.{name} = "
                f'{{ level = "NAME" }}.'
            )
        if (factor := _factor(vertical, scale)) is None:
            raise InputError(
                f"vertical_radius needs one kind of level, but {first} is on {scale.units} and {name} on "
                f"{vertical.units}. Leave it out, or analyse them apart with --variables."
            )
        factors[name] = factor
    for field in fields:  # a single level that cannot be compared is in reach of all
        if (
            field.vertical
            and field.vertical.levels is not None
            and (factor := _factor(field.vertical, scale))
        ):
            factors.setdefault(field.name, factor)
    return factors


def _factor(vertical: Vertical, scale: Vertical) -> float | None:
    factor = units.factor(vertical.units, scale.units)
    return -factor if factor and {vertical.kind, scale.kind} == {"depth", "height"} else factor


def observed_levels(
    table: ObservationSet,
    groups: Sequence[Group],
    predicted: Indices,
    layout: StateLayout,
    factors: dict[str, float],
) -> Array:
    """Return every table row's level on the common scale, or NaN where it has none."""
    levels = np.full(len(table), np.nan)
    for group in groups:
        levels[group.rows] = group.levels * factors.get(group.field.name, np.nan)
    given = predicted[np.isfinite(table.level[predicted])]
    first = next(field for field in layout.fields if field.name == next(iter(factors)))
    levels[given] = own_levels(table, given, first, lambda _: None)
    return np.where(np.isfinite(levels), levels, np.nan)


def build_geometry(
    settings: Settings,
    catalog: Catalog,
    layout: StateLayout,
    missing: Mask,
    factors: dict[str, float],
    obs_coords: Array,
    obs_levels: Array | None,
    operator_rows: tuple[Indices, Indices],
) -> Geometry:
    """`operator_rows` pairs the observations that the model predicted with their rows in the state."""
    assert settings.radius is not None
    grids: dict[Horizontal, list[Field]] = {}
    unlocated = [np.zeros(0, np.intp)]
    for field in layout.fields:
        if field.horizontal:
            grids.setdefault(field.horizontal, []).append(field)
        else:
            unlocated.append(layout.rows(field).start + np.flatnonzero(~missing[layout.rows(field)]))
    patches = [p for grid, fields in grids.items() for p in _patches(grid, fields, layout, missing, factors)]
    observations, rows = operator_rows
    if len(rows):
        levels = None if obs_levels is None else obs_levels[observations]
        patches.append(
            ColumnSet(obs_coords[observations], rows, np.broadcast_to(np.intp(0), (1, len(rows))), levels)
        )
    period = catalog.period if any(catalog.period) else None
    sphere = catalog.axes == ("lon", "lat")
    reach = Taper(settings.radius, settings.taper, settings.length, settings.vertical_radius, period, sphere)
    return Geometry(reach, patches, obs_coords, obs_levels, np.concatenate(unlocated))


def _patches(
    grid: Horizontal, fields: Sequence[Field], layout: StateLayout, missing: Mask, factors: dict[str, float]
) -> list[ColumnSet]:
    """Return one patch for all layers on a grid, or with a vertical radius one for each level."""
    dead = np.ones(grid.size, bool)
    layers: dict[float | None, list[int]] = {}
    for field in fields:
        rows = layout.rows(field)
        levels = field.vertical.levels if field.vertical and field.name in factors else None
        for layer, start in enumerate(range(rows.start, rows.stop, grid.size)):
            if not (absent := missing[start : start + grid.size]).all():
                dead &= absent
                level = None if levels is None else float(levels[layer % len(levels)] * factors[field.name])
                layers.setdefault(level, []).append(start)
    locations = np.flatnonzero(~dead)
    coords = grid.grid.coords(locations)
    if not (known := np.isfinite(coords).all(axis=1)).all():
        locations, coords = locations[known], coords[known]
    return [
        ColumnSet(
            coords,
            locations,
            np.broadcast_to(np.array(starts, np.intp)[:, None], (len(starts), len(locations))),
            np.broadcast_to(np.nan if level is None else level, len(locations)) if factors else None,
        )
        for level, starts in layers.items()
        if len(locations)
    ]
