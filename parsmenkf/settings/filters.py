"""The filters, each with what it supports. The algebra is in the package filters, and loads when used."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from parsmenkf import plugins
from parsmenkf.errors import InputError, suggest
from parsmenkf.settings import values


@dataclass(frozen=True, kw_only=True)
class Filter:
    module: str  # of parsmenkf.filters, whose function `prepare` runs it
    form: str = "enkf"  # the global filter whose algebra it uses
    stochastic: bool = False  # it perturbs the observations
    takes_radius: bool = True
    needs_radius: bool = True
    layouts: tuple[str, ...] = ()  # of its global solve, if it has one
    correlated: bool = False  # it takes a covariance that is not diagonal
    local_form: str = "letkf"  # what to use instead, for a radius or where it fails
    may_add_spread: bool = False
    takes_stride: bool = False  # it has weights for each location
    takes_static: bool = False  # it changes each member's anomaly alone, with a gain that no draw affects
    takes_updates: bool = True  # a type of observation may be kept from some variables
    # Its memory, as the rows of N numbers that it keeps for each observation of a rank's own, and of a halo.
    own_rows: int = 0
    halo_rows: int = 0


@dataclass(frozen=True)
class GlobalFilter(Filter):
    """A user's own filter: `weights(s, d)` returns the (N, N) W for which analysis = mean + anomalies @ W.

        s = R^(-1/2) (H(X) - mean) / sqrt(N - 1)    (p, N)        d = R^(-1/2) (y - mean)    (p,)

    With stochastic=True the call is `weights(s, d, e)`, where e = R^(-1/2) perturbations is (p, N).
    With compressible=True it gets up to N equivalent observations, with the same s^T s, s^T d and s^T e.
    """

    weights: Callable[..., Any]
    compressible: bool = field(default=False, kw_only=True)
    module: str = field(default="user", init=False)
    takes_radius: bool = field(default=False, init=False)
    needs_radius: bool = field(default=False, init=False)
    correlated: bool = field(default=True, init=False)
    takes_static: bool = field(default=False, init=False)


@dataclass(frozen=True)
class LocalFilter(Filter):
    """As GlobalFilter, at each location: the rows in reach, each times the root of the taper's weight."""

    weights: Callable[..., Any]
    module: str = field(default="local", init=False)
    halo_rows: int = field(default=1, init=False)
    takes_stride: bool = field(default=True, init=False)
    takes_static: bool = field(default=False, init=False)


_GLOBAL = Filter(
    module="weights",
    takes_radius=False,
    needs_radius=False,
    layouts=("columns", "rows"),
    correlated=True,
    takes_static=True,
)
_LOCAL = Filter(module="local", halo_rows=1, takes_stride=True, takes_static=True)
_SERIAL = Filter(module="serial", own_rows=3, halo_rows=2)
FILTERS = {
    "enkf": replace(_GLOBAL, stochastic=True, local_form="lenkf"),
    "denkf": replace(_GLOBAL, form="denkf", local_form="ldenkf"),
    "etkf": replace(_GLOBAL, form="etkf"),
    "lenkf": replace(_LOCAL, stochastic=True),
    "ldenkf": replace(_LOCAL, form="denkf"),
    "letkf": replace(_LOCAL, form="etkf"),
    "enkf-partial": Filter(
        module="partial",
        stochastic=True,
        layouts=("columns",),
        correlated=True,
        local_form="lenkf",
        may_add_spread=True,
        takes_updates=False,
        own_rows=2,
        halo_rows=2,
    ),
    "enkf-serial": replace(_SERIAL, stochastic=True, takes_updates=False),
    "eakf": replace(_SERIAL, needs_radius=False, takes_static=True),
}
FILTER_HELP = f"The filter: {', '.join(FILTERS)}, or your own as file.py:Name."


def filter_name(value: Any) -> str:
    """Parse the setting. It runs no file of a user's, which would load NumPy before its threads are set."""
    name = values.text(value)
    if ":" in name:
        return plugins.beside(name, Path.cwd())
    if name not in FILTERS and name not in (offered := plugins.registered("filters")):
        raise ValueError(f"{suggest(name, [*FILTERS, *offered])} Your own is written as file.py:Name.")
    return name


def find_filter(name: str) -> Filter:
    try:
        found = FILTERS.get(name) or (plugins.load(name, "filters") if ":" in name else _installed(name))
        if not isinstance(found, Filter):
            raise ValueError("It must be a parsmenkf.GlobalFilter or LocalFilter, as GlobalFilter(weights).")
    except ValueError as cause:
        raise InputError(f"filter cannot be {name!r}. {cause}") from None
    return found


@cache
def _installed(name: str) -> Any:
    return plugins.load(name, "filters", FILTERS)
