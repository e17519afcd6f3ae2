"""Keeps linear algebra on one thread during a fit, because the way that a sum is shared out changes its last bits."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()  # the limit is the whole process's, so one fit must not lift it under another


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _LOCK, _libraries().limit(limits=1):
        yield
