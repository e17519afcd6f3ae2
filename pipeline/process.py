"""Settings of the whole process, which only the command may change, and never the library."""

from __future__ import annotations

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as glibc's mallopt numbers them


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million objects and no garbage. Searching them for some, now and at exit, takes about a second."""
    if gc.get_freeze_count() or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def reuse_memory() -> None:
    """glibc gives each large array back to the system, and faulting its pages in again takes a third of a fit."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 * 2**20)
        set_option(_TRIM_THRESHOLD, 64 * 2**20)
