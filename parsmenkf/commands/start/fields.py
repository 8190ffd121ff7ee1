"""The noise of a state's fields: where each cell lies in units of the lengths, and a member's values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import CACHE_VALUES, Array, pieces
from parsmenkf.kernels.noise import FARTHEST, NoiseLattice, centred_draws
from parsmenkf.kernels.streams import Streams
from parsmenkf.kernels.tapers import EARTH_RADIUS_KM
from parsmenkf.listener import Warn
from parsmenkf.state.fields import Field, Horizontal
from parsmenkf.state.store import MemberStore
from parsmenkf.state.vertical_scale import VerticalScale

_APART = 10.0  # lengths between the values of a parameter, which are then independent
_DEEPEST = 1e6  # vertical lengths, beyond which float32 cannot place a level


class FieldNoise:
    """Variables are independent. Along a dimension with no coordinate, a gridded one has the same noise."""

    def __init__(
        self,
        fields: Sequence[Field],
        store: MemberStore,
        length: float,
        period: Sequence[float],
        scale: VerticalScale | None,
        warn: Warn,
    ) -> None:
        self._lattices: dict[object, NoiseLattice] = {}
        self._levels: dict[str, Any] = {}
        for field in fields:
            if (grid := field.horizontal) is None:  # a profile is one column
                apart = np.arange(0.0, _APART * (field.size if field.layers == 1 else 1), _APART)
                self._lattices[field] = NoiseLattice(apart[:, None], np.zeros(1))
                continue
            if grid not in self._lattices:
                self._lattices[grid] = _lattice(grid, length, period)
            if not (placed := self._lattices[grid].placed).all():
                lost = ~store.missing[store.layout.rows(field)].reshape(-1, grid.size)[:, ~placed]
                if lost.any():
                    warn(f"{field.name} has no position in {lost.sum():,} cells, which are not perturbed.")
            if scale and field.layers > 1:
                self._levels[field.name] = _levels(field, scale, store)

    def of(self, field: Field, std: float, streams: Streams, member: int, members: int) -> Array:
        """Return the noise of the field's first rows, which the others repeat."""
        keys, weights = centred_draws(streams, f"perturb {members} {field.name}", member, members)
        lattice = self._lattices[field.horizontal or field]
        return lattice.noise(keys, std * weights, self._levels.get(field.name)).ravel()


def compile_noise() -> None:
    NoiseLattice(np.zeros((0, 1)), np.zeros(1)).noise(*centred_draws(Streams(0), "", 0, 2))


def _lattice(grid: Horizontal, length: float, period: Sequence[float]) -> NoiseLattice:
    points, periods = grid.grid.coords(np.arange(grid.size)), np.array(period)
    if grid.sphere:
        points, periods = _in_space(points, period[0] or 360), np.zeros(3)
    if np.fmax.reduce(np.abs(points), None, initial=periods.max()) > FARTHEST * length:
        raise InputError(f"length is {length:g}, which is too short for this grid. Give a longer one.")
    return NoiseLattice(points / length, periods / length)


def _in_space(points: Array, period: float) -> Array:
    """Return (x, y, z) in km. A periodic channel is rolled up into a spindle, which keeps its distances."""
    turn, lat, share = 2 * np.pi / period * (points[:, 0] % period), np.radians(points[:, 1]), period / 360
    ring, height = share * np.cos(lat), np.sin(lat)
    if share < 1:
        from scipy.special import ellipeinc

        height = ellipeinc(lat, share**2)
    return EARTH_RADIUS_KM * np.stack([ring * np.cos(turn), ring * np.sin(turn), height], 1)


def level_fields(fields: Sequence[Field], scale: VerticalScale | None) -> list[str]:
    measures: Mapping[str, Any] = scale.measures if scale else {}
    return [name for own in fields if own.name in measures for name in measures[own.name].of(own).fields]


def _levels(field: Field, scale: VerticalScale, store: MemberStore) -> Any:
    """Return the state's (layers, locations or 1) levels in vertical lengths, and 0 for those unknown."""
    assert field.horizontal
    measure, layers = scale.measures[field.name], np.arange(field.layers)[:, None]
    values = measure.of(field)
    levels = np.empty((field.layers, field.horizontal.size if measure.kind else 1), np.float32)
    for part in pieces(levels.shape[1], max(4 * CACHE_VALUES // max(field.layers, values.width), 1)):
        numbers, missing = values(field.points(layers, np.arange(part.start, part.stop)), store.read)
        found = np.nan_to_num(measure(np.where(missing, np.nan, numbers)[..., 0]))
        if np.abs(found).max() > _DEEPEST * scale.radius:
            raise InputError(
                f"vertical_length is too short for the levels of {field.name}. Give a longer one."
            )
        levels[:, part] = found / scale.radius
    return levels
