"""Threads for the passes that BLAS does not spread over the cores by itself."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy  # noqa: F401  (its BLAS must be loaded before we look for it)
from threadpoolctl import ThreadpoolController

from parsmenkf.parallel.machine import cores_on_host, ranks_on_host

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_count() -> int:
    """Return this rank's share of the cores, or fewer if the user allowed BLAS fewer."""
    share = max(cores_on_host() // ranks_on_host(), 1)
    return min([share, *(library.num_threads for library in _blas_libraries())]) if share > 1 else 1


def spread_over_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return [function(item) for item in items]. The function must release the GIL to gain anything."""
    work = list(items)
    threads = min(thread_count(), len(work)) if len(work) > 1 else 1
    if threads == 1:
        return [function(item) for item in work]
    caller = copy_context()  # holds NumPy's error state, which a new thread would lose
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda item: caller.copy().run(function, item), work))
