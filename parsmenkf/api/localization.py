"""A caller's description of where the state and the observations are."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parsmenkf.api.arguments import real_array, state_indices
from parsmenkf.api.labels import check_order
from parsmenkf.errors import InputError
from parsmenkf.kernels.arrays import Array
from parsmenkf.kernels.tapers import Taper
from parsmenkf.settings.job import Settings
from parsmenkf.settings.method import check_taper
from parsmenkf.settings.option import options_of
from parsmenkf.settings.values import number, parsed, switch
from parsmenkf.state.geometry import Geometry, geometry_at

_POSITIVE = number(above=0)


@dataclass(frozen=True, eq=False)
class Localization:
    """Where state values and observations are, and how far an observation reaches.

    Coordinates have shape (n, dims) with up to 3 dims, or (n,) on a line. On the sphere they are
    (lon, lat) in degrees, and `radius` and `length` are in km. Weights are zero beyond `radius`.

    `taper` is "gaspari-cohn" (half-width radius / 2), "gaspari-cohn-squared", "box", or "exponential", which
    is exp(-distance / length). `period` is one number, or one for each axis with None where it does not wrap.
    With `vertical_radius`, the same taper also acts on the difference of `state_levels` and `obs_levels`;
    a level of NaN is within reach of all. The state rows in `unlocated` are updated without localization.
    Either radius is one number, or one for each observation.

    The arguments are checked by `analyze`, so that a fault on one rank is raised on all.
    """

    state_coords: ArrayLike
    obs_coords: ArrayLike
    radius: ArrayLike
    taper: str = "gaspari-cohn"
    period: Any = None
    sphere: bool = False
    _: KW_ONLY
    length: float | None = None
    vertical_radius: ArrayLike | None = None
    state_levels: ArrayLike | None = None
    obs_levels: ArrayLike | None = None
    unlocated: ArrayLike | None = None


def geometry_of(given: Any, n_state: int, n_obs: int) -> Geometry:
    if not isinstance(given, Localization):
        raise InputError(f"localization must be a parsmenkf.Localization, not {type(given).__name__}.")
    parsed(switch, given.sphere, "sphere")
    unlocated = np.unique(
        state_indices(() if given.unlocated is None else given.unlocated, "unlocated", n_state)
    )
    state = _coordinates(given.state_coords, "state_coords", n_state, given.sphere, unlocated)
    obs = _coordinates(given.obs_coords, "obs_coords", n_obs, given.sphere)
    dims = state.shape[1] if n_state else obs.shape[1]
    if n_obs and obs.shape[1] != dims:
        raise InputError(f"state_coords has {dims} axes, but obs_coords has {obs.shape[1]}. They must match.")
    given, radii = _own_radii(given, n_obs)
    taper = _taper(given, dims if n_state or n_obs else None)
    levels, obs_levels = None, None
    vertical = (given.vertical_radius, given.state_levels, given.obs_levels)
    if any(item is not None for item in vertical):
        if any(item is None for item in vertical):
            raise InputError("vertical_radius, state_levels and obs_levels go together. Give all, or none.")
        levels = _levels(given.state_levels, "state_levels", n_state)
        obs_levels = _levels(given.obs_levels, "obs_levels", n_obs)
    geometry = geometry_at(taper, state, obs.reshape(n_obs, dims), levels, obs_levels, unlocated)
    return replace(geometry, obs_radii=radii)


def _own_radii(given: Localization, n_obs: int) -> tuple[Localization, Array | None]:
    """Take out the radii that are arrays, and leave 1 in their place, which is the same on every rank."""
    radii, arrays = np.ones((n_obs, 2)), dict[str, Any]()
    for column, name in zip(radii.T, ("radius", "vertical_radius"), strict=True):
        value = getattr(given, name)
        if isinstance(value, list | tuple) or np.ndim(value):
            own, arrays[name] = real_array(value, name), 1.0
            if own.shape != (n_obs,) or not (own > 0).all():
                raise InputError(
                    f"{name} must be one positive number, or {n_obs} of them: one for each observation. Its "
                    f"shape is {own.shape}, and its least value {own.min(initial=np.inf):g}."
                )
            column[:] = own
        elif value is not None:
            column[:] = parsed(_POSITIVE, value, name)
    return (replace(given, **arrays), radii) if arrays else (given, None)


def _taper(given: Localization, dims: int | None) -> Taper:
    options = options_of(Settings)
    taper, radius = (options[name].parse(getattr(given, name), name) for name in ("taper", "radius"))
    length, vertical_radius = (
        None if getattr(given, name) is None else parsed(_POSITIVE, getattr(given, name), name)
        for name in ("length", "vertical_radius")
    )
    check_taper(taper, length)
    period = None
    if given.period is not None:
        if given.sphere:
            raise InputError("period does nothing on the sphere, where longitude always wraps. Leave it out.")
        # An axis that the coordinates lack is all zeros, so its period is harmless.
        periods = list(given.period) if np.ndim(given.period) else [given.period] * 3
        if np.ndim(given.period) and len(periods) != (dims or min(len(periods), 3)):
            raise InputError(f"period has {len(periods)} entries for {dims} axes. Give one for each axis.")
        period = tuple(0.0 if one is None else parsed(_POSITIVE, one, "period") for one in periods)
    return Taper(radius, taper, length, vertical_radius, period, bool(given.sphere))


def _coordinates(given: Any, name: str, rows: int, sphere: bool, ignored: Any = ()) -> Array:
    check_order(given, name, "state or observations", "axes")
    coords = real_array(given, name, finite=not len(ignored))
    if coords.ndim == 1:
        coords = coords[:, None] if rows else coords.reshape(-1, 1 + bool(sphere))
    if coords.ndim != 2 or len(coords) != rows or not 1 <= coords.shape[1] <= 3:
        raise InputError(f"{name} has shape {np.shape(given)}, but must be ({rows}, dims) with 1 to 3 dims.")
    if len(ignored):
        coords = coords.copy()
        coords[ignored] = 0
        real_array(coords, name)
    if sphere and (coords.shape[1] != 2 or np.abs(coords[:, 1]).max(initial=0) > 90):
        raise InputError(f"On the sphere {name} must be (lon, lat) in degrees, with lat from -90 to 90.")
    return coords


def _levels(given: Any, name: str, rows: int) -> Array:
    levels = real_array(given, name, finite=False)
    if levels.shape != (rows,) or np.isinf(levels).any():
        raise InputError(f"{name} must have shape ({rows},) and no infinity. Its shape is {levels.shape}.")
    return levels
