"""Our way to compile a loop. Importing this module imports numba, so do it only where it pays."""

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy"}


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the pause of a first use, once. Only the command line shows this log."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("parsmenkf."):
            self.given = True
            logging.getLogger("parsmenkf").info(
                "Compiling for this machine, once. It takes up to half a minute."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the code on disk for other ranks and later jobs."""
    # numba tries the package's folder and the user's cache folder, and raises if it can write to neither.
    for _ in range(2):
        with suppress(RuntimeError):
            return cast(Function, _loading(numba.njit(cache=True, **_OPTIONS)(function)))
        numba.config.CACHE_DIR = _private_folder()
    return cast(Function, numba.njit(**_OPTIONS)(function))


def internal(function: Function, **options: Any) -> Function:
    """For a function that only compiled code calls, and that allocates nothing.

    It needs no wrappers and counts no references, so it compiles sooner and a call costs less.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    dispatcher = numba.njit(**bare, **_OPTIONS, **options)(function)
    if typed := getattr(
        dispatcher, "get_call_template", None
    ):  # numba would compile it anew for each constant
        dispatcher.get_call_template = lambda kinds, named: typed([*map(numba.types.unliteral, kinds)], named)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    return internal(function, forceinline=True)


def vectorized(function: Function) -> Function:
    """As `inlined`, but sums may be taken in any order."""
    return internal(function, forceinline=True, fastmath={"reassoc", "contract"})


def _loading(dispatcher: Any) -> Any:
    """Change how numba loads the code on disk.

    It would first import all that it needs to compile, SciPy included, which takes longer than most analyses.
    And it would raise where the code is damaged, as a node's crash can leave it. We compile again.
    """
    if (cache := getattr(dispatcher, "_cache", None)) is None:
        return dispatcher
    load = getattr(cache, "_load_overload", cache.load_overload)

    def load_or_forget(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return load(signature, context)
        except Exception:
            try:
                cache.flush()
            except OSError:
                cache.disable()
            return None

    cache.load_overload = load_or_forget
    return dispatcher


def _private_folder() -> str:
    """Return a temporary folder that only this user can write, since numba runs what it finds there."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"parsmenkf-compiled-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            return str(folder)
    return ""
