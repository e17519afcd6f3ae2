"""Compares a local stream's two records of its expired windows, which are those that can no longer be amended.

A local stream is one that runs on one machine. Its Beam state keeps a marker for each such window, in memory or in the
archive, which is the state that has moved to disk. The folder `.closed/` has a file for each (its mark), by which the
window's late events are rejected as they are read.

Windows are named here by their snapshots' folders. A `Key` is a step's name and one encoded key of that step's state.
`OWN_WINDOWS` is the step that has a key for each window.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from pipeline.local.archive import Archive
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.index import Key
from pipeline.local.state import OWN_WINDOWS, StepState
from sketchfit._base.windows import Windows
from sketchfit._snapshots.closed import ClosedWindows, hash_of_mark
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.store import SnapshotStore
from transforms.streaming.single import FREED_CELLS


def hash_of(windows: Windows, key: Key) -> int:
    """The hash under which the archive keeps a key of the state.

    A window's hash is the name of its file in `.closed/`, so one listing of that folder shows which files are lost.
    """
    if key[0] == OWN_WINDOWS:
        return hash_of_mark(_folder_of(key, windows))
    return int.from_bytes(hashlib.sha256(key[0].encode() + key[1]).digest()[:8])


def unmarked(archive: Archive, checkpoint: Checkpoint, windows: Windows, output: str) -> Iterator[str]:
    """The folders of the expired windows that have lost their file in `.closed/`."""
    closed = ClosedWindows(output)
    return (folder for folder in _expired(archive, checkpoint, windows, closed.hashes()) if folder not in closed)


def without_snapshot(
    archive: Archive, checkpoint: Checkpoint, windows: Windows, stored: Collection[str]
) -> Iterator[str]:
    """The folders of the expired windows that are not among the `stored` ones."""
    hashes = np.array([*map(hash_of_mark, stored)], np.uint64)
    return (folder for folder in _expired(archive, checkpoint, windows, hashes) if folder not in stored)


def marked(output: str) -> Iterator[tuple[str | None, int]]:
    """The keys and starts of the windows that have a file in `.closed/`."""
    store, closed = SnapshotStore(output), ClosedWindows(output)
    for stored in (store.read(folder) for folder in store.folders() if closed.has_mark(folder)):
        if stored and (window := window_of(stored)):
            yield stored["key"], window.start


def _expired(archive: Archive, checkpoint: Checkpoint, windows: Windows, known: NDArray[np.uint64]) -> list[str]:
    """The folders of the expired windows. To save reading the archive, it skips those there with a `known` hash."""
    ((name, freed),) = FREED_CELLS.items()
    in_memory = checkpoint.states.get(OWN_WINDOWS, StepState()).cells
    keys = [(OWN_WINDOWS, key) for (key, own), values in in_memory.items() if (own, values) == (name, freed)]
    keys += [key for key, cells in archive.beyond(known) if key[0] == OWN_WINDOWS and cells.get(name) == freed]
    return [*dict.fromkeys(_folder_of(key, windows) for key in keys)]


def _folder_of(key: Key, windows: Windows) -> str:
    """The snapshot folder of a window, from the key of its state."""
    name, start = json.loads(key[1])
    return folder_of(name, windows.starting_at(start))
