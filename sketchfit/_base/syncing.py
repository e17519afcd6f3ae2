"""Syncs local files: flushes them to disk, so that they survive a loss of power.

Syncing is slow, so it can be deferred, and done once for a batch of files or for a stream's checkpoint.
"""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Up to this many files are synced one by one. Syncing the whole file system also waits for other programs' writes.
_FEW = 16
_DEFERRED: dict[str, list[str]] = {}  # the paths that still need a sync, by output folder


@contextmanager
def deferring_syncs(root: str) -> Iterator[None]:
    """Within the block, defers the syncs of each `Folder` at `root` that was opened with `can_wait=True`.

    The caller must call `Folder.sync` before it stores anything that relies on those files.
    """
    _DEFERRED[root] = []
    try:
        yield
    finally:
        _DEFERRED.pop(root, None)


def deferred_paths(root: str) -> list[str] | None:
    """The paths whose sync is deferred, to which a writer adds its own. It is None outside `deferring_syncs`."""
    return _DEFERRED.get(root)


def sync_files(root: str, paths: list[str]) -> None:
    """Syncs these files under `root`, and empties the list. Raises OSError."""
    if len(paths) <= _FEW or not _sync_file_system(root):
        for path in paths:
            with suppress(FileNotFoundError), open(path, "r+b") as file:
                os.fsync(file.fileno())
        folders = {os.path.dirname(path) for path in paths}
        for folder in folders | {os.path.dirname(each) for each in folders}:
            with suppress(FileNotFoundError):
                sync_folder(folder)
    paths.clear()


def sync_folder(folder: str) -> None:
    """Flushes a folder's entries to disk, so that the names of its files survive a loss of power."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(folder, os.O_DIRECTORY)
        with suppress(OSError):  # not every file system can sync a folder
            os.fsync(descriptor)
        os.close(descriptor)


def _sync_file_system(folder: str) -> bool:
    """Flushes the whole file system that holds a folder, which only Linux can. Returns whether it did."""
    if sys.platform != "linux":
        return False
    descriptor = os.open(folder, os.O_DIRECTORY)
    try:
        return ctypes.CDLL(None).syncfs(descriptor) == 0
    finally:
        os.close(descriptor)
