"""Numba decorators for the kernels, which are the compiled inner loops. Kernels run without the GIL.

## Compiled code

Numba compiles sketchfit's inner loops on first use. It caches them in the first of these places that it can write to:
`NUMBA_CACHE_DIR`, the package's own `__pycache__`, the user's cache folder, or a private folder under the temporary
one.
"""

from __future__ import annotations

import inspect
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike, NDArray

# Kernels allocate nothing, so they go without Numba's reference counts, which cost time to compile and to run.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

helper: Callable[[Callable[..., Any]], Any] = numba.njit(**_OPTIONS | _INLINED)
"""Decorates a function that only kernels call. It is inlined into them, and cached with them."""

summing_helper: Callable[[Callable[..., Any]], Any] = numba.njit(
    **_OPTIONS | _INLINED, fastmath={"reassoc", "contract"}
)
"""Like `helper`, but sums may be reordered so that they vectorise. Their last bits then depend on the processor."""

intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic
"""Decorates a function that writes a kernel's LLVM instructions. Its callers leave out the first argument."""


class _QuickCache(FunctionCache):
    """A cache that loads compiled code without importing Numba's compiler, which would take half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # these are Numba's private names, so its own way stays as the fallback
            if loaded := self._load_overload(signature, context):
                return loaded
        return super().load_overload(signature, context)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches it on disk if any suitable folder is writable."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _QuickCache(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        if folder := _private_folder():
            configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder  # type: ignore[attr-defined]
            try:
                compiled._cache = _QuickCache(function)
            finally:
                numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]
    return compiled


@cache
def kernel_with(body: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Compiles `body` as a kernel whose first argument is fixed to `function`. Both must be plain Python functions."""

    def bound(*arguments: Any) -> Any:
        return body(function, *arguments)

    # Numba caches code under a function's name, and notices changes only in that function's own file. So the name gets
    # a checksum of all the source files that are involved.
    sources = b"".join(Path(each.__code__.co_filename).read_bytes() for each in (*_inlined(body), *_inlined(function)))
    bound.__qualname__ = f"{body.__name__}.{function.__qualname__}.{zlib.crc32(sources):x}"
    return kernel(bound)


@cache
def _inlined(function: Callable[..., Any]) -> list[Callable[..., Any]]:
    """Lets kernels call this plain function, and the plain functions that it calls. Returns them all."""
    numba.extending.register_jitable(**_OPTIONS | _INLINED)(function)
    called = filter(inspect.isfunction, map(function.__globals__.get, function.__code__.co_names))
    return [function, *(each for own in called for each in _inlined(own))]


@contextmanager
def on_first_compile(tell: Callable[[], None]) -> Iterator[None]:
    """Calls `tell` once if any kernel is not in the cache."""
    waiting = [tell]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None: ...

    with event.install_listener("numba:compile", Listener()):
        yield


def read_only(array: Any, dtype: DTypeLike) -> NDArray[Any]:
    """A contiguous, read-only view of an array.

    Without it, Numba would compile a kernel again for each mix of writable and read-only arguments.
    """
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


def _private_folder() -> str:
    """A temporary folder that only this user can write to, or "" if there is none.

    It must be private because the cache holds code that will be run.
    """
    try:
        folder = Path(tempfile.gettempdir(), f"sketchfit-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except (OSError, AttributeError):  # Windows has no getuid
        return ""
    private = found.st_uid == os.getuid() and not found.st_mode & 0o077
    return str(folder) if private and os.access(folder, os.W_OK) else ""
