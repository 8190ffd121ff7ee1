"""Labelled arrays that are taken by position must have their dimensions in our order."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.settings.job import Settings
from parsmenkf.settings.option import options_of

_NAMES = {
    "members": r"mem(ber)?s?|ens(emble)?s?|reali[sz]ations?|reals?|number|samples?|draws?|particles?",
    "state": r"states?|x|y|z|lon|lat|cells?|nodes?|points?|grid|space|param(eter)?s?|variables?|rows?",
    "observations": r"obs|observations?|stations?|sites?|data|measurements?",
    "cycles": r"cycles?|times?|t|steps?|dates?",
    "axes": r"ax[ie]s|dims|coords?|coordinates?|components?|xyz?|lonlat",
}


def refuse_without_observations(settings: Mapping[str, Any]) -> None:
    """Explain a call of `analyze` that has settings for xarray objects, or lacks its values or covariance."""
    from parsmenkf.state.conventions import KEYS

    for name in settings.keys() - {*options_of(Settings), *KEYS}:
        raise TypeError(f"analyze() got an unexpected keyword argument {name!r}")
    for name in (name for name, value in settings.items() if value is not None):
        raise InputError(
            f"{name} needs an xarray ensemble, and observations= as a pandas DataFrame. With values and "
            f"covariance, {'give localization=' if name == 'radius' else 'leave it out'}."
        )
    raise InputError(
        "analyze needs values and covariance with an array, or observations= as a pandas DataFrame with an "
        "xarray Dataset or DataArray."
    )


def check_order(given: Any, name: str, rows: str, columns: str) -> None:
    """Refuse a labelled matrix whose names contradict the roles, or leave its members in doubt.

    The roles are keys of _NAMES. Several are joined by " or ".
    """
    dims = () if type(given) is np.ndarray else _dimensions(given)
    if len(dims) != 2 or not any(dims):
        return
    (right, swapped), (turned, proper) = ([_names(dim, role) for role in (rows, columns)] for dim in dims)
    if proper and not swapped:
        return
    if (swapped and not right) or turned or (columns == "members" and not right):
        raise InputError(
            f"{name} has the dimensions {dims}, but must have the {rows} down its rows and the {columns} as "
            "columns. Transpose it, or if it is in that order, give np.asarray of it."
        )


def _dimensions(given: Any) -> tuple[str, ...]:
    """A dimension without a name of its own is an empty text."""
    if isinstance(given, list | tuple):
        return ("", *_dimensions(given[0])) if given and hasattr(given[0], "dims") else ()
    dims = [axis.name for axis in given.axes] if hasattr(given, "columns") and hasattr(given, "axes") else ()
    dims = dims or getattr(given, "dims", ())
    return tuple(re.sub(r"^dim_\d+$", "", str(dim or "")) for dim in dims or ())


def _names(dim: str, role: str) -> bool:
    pattern = "|".join(_NAMES[part] for part in role.split(" or "))
    return any(re.fullmatch(f"n?({pattern})", word) for word in re.findall("[a-z]+", dim.lower()))
