"""An MPI-parallel ensemble Kalman filter by the iterative Sherman-Morrison formula."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parsmenkf.errors import InputError, RunError
from parsmenkf.version import VERSION as __version__

if TYPE_CHECKING:
    from parsmenkf.api.analysis import Analysis, analyze, solve
    from parsmenkf.api.cycle import Cycling, cycle
    from parsmenkf.api.esmda import Estimate, esmda
    from parsmenkf.api.localization import Localization
    from parsmenkf.settings.filters import GlobalFilter, LocalFilter

# Loaded on first use: the program must set the BLAS threads before NumPy starts.
_HOMES = {
    "Analysis": "api.analysis",
    "Cycling": "api.cycle",
    "Estimate": "api.esmda",
    "GlobalFilter": "settings.filters",
    "LocalFilter": "settings.filters",
    "Localization": "api.localization",
    "analyze": "api.analysis",
    "cycle": "api.cycle",
    "esmda": "api.esmda",
    "solve": "api.analysis",
}
__all__ = [
    "Analysis",
    "Cycling",
    "Estimate",
    "GlobalFilter",
    "InputError",
    "LocalFilter",
    "Localization",
    "RunError",
    "__version__",
    "analyze",
    "cycle",
    "esmda",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parsmenkf' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"parsmenkf.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return list(__all__)
