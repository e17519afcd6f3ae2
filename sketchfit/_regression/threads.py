"""A fit's threads. Each sum stays on one, because the way that it is shared out would change its last bits."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_WIDE = 32
_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # one for each fit under way. The limit is the whole process's, so only the last may lift it


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # has a BLAS of its own, which must be loaded in order to be found
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _LOCK:
        _LIMITS.append(None if _LIMITS else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _LIMITS.pop():
                limit.restore_original_limits()


def each(work: Callable[[Item], Result], items: Sequence[Item], width: int) -> list[Result]:
    """For tables with `width` columns. Wide ones are taken side by side, with the same results."""
    if width < _WIDE or len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(len(items)) as pool:  # the context holds NumPy's settings for errors
        return [future.result() for future in [pool.submit(copy_context().run, work, item) for item in items]]
