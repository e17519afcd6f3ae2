"""Reads the state that earlier releases stored for a stream on one machine.

The other modules of this folder know only today's format. The shelf is the folder `.retained/`, which holds the state
of closed windows on disk so that late events can amend them.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator

import msgspec

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.slots import decode_slots
from pipeline.local.state import OWN_WINDOWS
from sketchfit import SnapshotFolder
from sketchfit._base.integrity import GONE, BrokenState
from sketchfit._base.storage import UNFINISHED, Folder
from sketchfit._base.times import BEGINNING
from sketchfit._base.windows import Windows
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.layout import RETAINED, window_in
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.table import Key

# Release 0.1


def watermark_of_0_1(checkpoint: Checkpoint, output: str, windows: Windows) -> int:
    """Estimates the watermark, which 0.1 did not record: after every final window, and before every timer."""
    ends = [window.end for each in SnapshotFolder(output) if each.final and (window := window_of(each.fields))]
    timers = (each for state in checkpoint.states.values() for each in state.timers.items())
    set_for = [at - 1 for (_, name), at in timers if name in ("ts-pane_end", "ts-next_phase")]
    return min([max(ends, default=BEGINNING) + windows.allowed_lateness, *set_for])


# Release 0.2


def shelf_of_0_2(files: Folder, folder: str) -> Iterator[tuple[tuple[str, bytes], tuple[str, int, int, int]]]:
    """Indexes the files in `.retained/`, of which 0.2 kept no index.

    Yields the Beam step and key whose state a file holds, with the file's name, size, checksum and time of writing.
    """
    for name, stamp in files.listing(folder).items():
        if not name.endswith(UNFINISHED) and len(name.rpartition("-")[2]) == 32:
            data = files.read(name) or b""
            for step, state in decode_slots(data, files.path(name))[0].items():
                yield (step, next(iter(state.cells))[0]), (name, len(data), zlib.crc32(data), stamp.written)


def require_shelf_of_0_2(checkpoint: Checkpoint, output: str, has_window: Callable[[Key], bool]) -> None:
    """Raises an error if a window that can still be amended has a final snapshot, but no state in `.retained/`.

    A checkpoint of 0.2 does not list the files in that folder, so only the snapshots can show that some are lost.
    """
    store, closed = SnapshotStore(output), ClosedWindows(output)
    for folder in store.folders():
        stored, window = store.read(folder), window_in(folder)
        if not (stored and window and window.end <= (checkpoint.watermark or BEGINNING)) or folder in closed:
            continue
        if stored["final"] and not has_window((stored["key"], window.start)):
            raise BrokenState.at(Folder(output).path(RETAINED), GONE)


# Release 0.3


def unsharded_of_0_3(checkpoint: Checkpoint, shelved: Iterable[tuple[str, bytes]]) -> tuple[list[Key], list[Key]]:
    """Lists the open windows and the cumulative totals in a state of release 0.3 or earlier.

    In those releases each had a key of Beam's state to itself, and it keeps that key, whereas new small ones share a
    key. `shelved` lists the keys that are on disk, in `.retained/`.
    """
    keys = {*shelved, *((step, key) for step, state in checkpoint.states.items() for key, _ in state.cells)}
    windows = (msgspec.json.decode(key, type=Key) for step, key in keys if step == OWN_WINDOWS)
    later = [key for key in windows if checkpoint.watermark is None or key[1] > checkpoint.watermark]
    return later, [(msgspec.json.decode(key), 0) for step, key in keys if step == "Accumulate"]
