"""Limits BLAS to one thread during a fit, because the rounding of a sum would depend on how many threads share it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_WIDE = 32  # the number of columns from which `map_tables` uses threads
_LOCK = threading.Lock()
_LIMITS = ExitStack()  # thread limits apply to the whole process, so only the last running fit may lift them
_FITS: list[None] = []  # one entry for each running fit


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def lapack() -> Any:
    """Imports SciPy's LAPACK on first use.

    It brings its own BLAS, which is limited to one thread if a fit is running.
    """
    module = import_module("scipy.linalg.lapack")
    with _LOCK:
        _libraries.cache_clear()
        if _FITS:
            _LIMITS.enter_context(_libraries().limit(limits=1))
    return module


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS to one thread while any fit in the process is inside this context."""
    with _LOCK:
        if not _FITS:
            _LIMITS.enter_context(_libraries().limit(limits=1))
        _FITS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _FITS.pop()
            if not _FITS:
                _LIMITS.close()


def map_tables(work: Callable[[Item], Result], items: Sequence[Item], width: int) -> list[Result]:
    """Maps `work` over a sketch's tables of sums (one for each class), in parallel if they have many columns (`width`).

    The results are the same either way.
    """
    if width < _WIDE or len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(len(items)) as pool:  # `copy_context` carries `np.errstate` into each thread
        return [future.result() for future in [pool.submit(copy_context().run, work, item) for item in items]]
