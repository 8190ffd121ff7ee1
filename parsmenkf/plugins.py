"""Users' own filters, readers and operators, named as file.py:object, module:object or by an entry point."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from parsmenkf.errors import InputError, RunError, suggest


class Given(str):
    """The name of an object that a caller has passed, and that needs no loading."""

    target: Any

    @classmethod
    def of(cls, name: str, target: Any) -> "Given":
        given = cls(name)
        given.target = target
        return given


def registered(kind: str) -> dict[str, str]:
    """Return the references that installed packages offer in the entry-point group parsmenkf.KIND."""
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=f"parsmenkf.{kind}")}


def beside(reference: str, folder: Path) -> str:
    """Make a reference to a file relative to a folder, as every path of a job file is."""
    module, _, name = reference.rpartition(":")
    return f"{folder / os.path.expanduser(module)}:{name}" if module.endswith(".py") else reference


def load(reference: str, kind: str, built_in: Iterable[str] = ()) -> Any:
    """Return the object. `kind` is filters, readers or operators. Raises ValueError, as a parser does."""
    if isinstance(reference, Given):
        return reference.target
    if ":" not in reference:
        if reference not in (offered := registered(kind)):
            known = [*built_in, *offered]
            hint = f"{suggest(reference, known)} " if known else ""
            raise ValueError(f"{hint}Your own is written as file.py:object or package.module:object.")
        reference = offered[reference]
    module, _, name = reference.rpartition(":")
    try:
        holder = _run_file(os.path.abspath(module)) if module.endswith(".py") else import_module(module)
    except (Exception, SystemExit) as cause:
        raise ValueError(f"{module} cannot be loaded: {_described(cause)}. Correct it.") from None
    if not hasattr(holder, name):
        public = [known for known in vars(holder) if not known.startswith("_")]
        raise ValueError(f"{module} has no {name!r}. {suggest(name, public)}")
    return getattr(holder, name)


@contextmanager
def calling(name: str) -> Iterator[None]:
    """Turn an exception in a user's code into one message with its place. `name` begins it."""
    try:
        yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as cause:
        raise RunError(f"{name} failed: {_described(cause)}. Correct it.") from cause


@cache
def _run_file(path: str) -> Any:
    """Unlike an import, this leaves no bytecode beside the user's file."""
    module = type(sys)(f"parsmenkf_plugin_{len(sys.modules)}")
    module.__file__, sys.modules[module.__name__] = path, module
    sys.path.append(os.path.dirname(path))  # for the modules that lie beside it
    from importlib.machinery import SourceFileLoader

    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        SourceFileLoader(module.__name__, path).exec_module(module)
    finally:
        sys.dont_write_bytecode = writes
    return module


def _described(cause: BaseException) -> str:
    from traceback import extract_tb

    ours = os.path.dirname(__file__)
    frames = [f for f in extract_tb(cause.__traceback__) if not f.filename.startswith((ours, "<"))]
    place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
    return f"{type(cause).__name__}{place}: {str(cause).rstrip('.')}"
