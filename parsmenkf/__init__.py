"""An MPI-parallel ensemble Kalman filter by the iterative Sherman-Morrison formula."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parsmenkf.errors import InputError, RunError
from parsmenkf.version import VERSION as __version__

if TYPE_CHECKING:
    from parsmenkf.analysis.api import Analysis, analyze, solve
    from parsmenkf.analysis.cycling import Cycling, cycle
    from parsmenkf.analysis.ensemble_smoother import Estimate, esmda
    from parsmenkf.analysis.localization import Localization

# Loaded on first use: the program must set the BLAS threads before NumPy starts.
_HOMES = {
    "Analysis": "analysis.api",
    "Cycling": "analysis.cycling",
    "Estimate": "analysis.ensemble_smoother",
    "Localization": "analysis.localization",
    "analyze": "analysis.api",
    "cycle": "analysis.cycling",
    "esmda": "analysis.ensemble_smoother",
    "solve": "analysis.api",
}
__all__ = [
    "Analysis",
    "Cycling",
    "Estimate",
    "InputError",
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
    return getattr(import_module(f"parsmenkf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
