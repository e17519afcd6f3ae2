"""A fit's threads. Each sum stays on one, because the way that it is shared out would change its last bits."""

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

_WIDE = 32
_LOCK = threading.Lock()
_LIMITS = ExitStack()  # they are the whole process's, so only the last fit under way may lift them
_FITS: list[None] = []


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def lapack() -> Any:
    """SciPy's. It is imported late, and brings a BLAS of its own, which the fits under way have not limited."""
    module = import_module("scipy.linalg.lapack")
    with _LOCK:
        _libraries.cache_clear()
        if _FITS:
            _LIMITS.enter_context(_libraries().limit(limits=1))
    return module


@contextmanager
def one_thread() -> Iterator[None]:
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


def each(work: Callable[[Item], Result], items: Sequence[Item], width: int) -> list[Result]:
    """For tables with `width` columns. Wide ones are taken side by side, with the same results."""
    if width < _WIDE or len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(len(items)) as pool:  # the context holds NumPy's settings for errors
        return [future.result() for future in [pool.submit(copy_context().run, work, item) for item in items]]
