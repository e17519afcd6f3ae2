"""Reads all files that a checkpoint names, for `verify` and `backup`, even while the stream replaces them.

A stream on one machine moves the state of closed windows to the folder `.retained/`, which is called the shelf.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.index import ShelfIndex
from pipeline.local.slots import decode_slots
from pipeline.local.state import OWN_WINDOWS, WINDOW_SHARDS
from pipeline.local.upsert import row_files
from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, GONE, BrokenState
from sketchfit._base.storage import Folder
from sketchfit._changes.upsert.disk import name_and_checksum
from sketchfit._snapshots.layout import CHECKPOINT, ROWS
from sketchfit._stream.table import Key
from transforms.streaming.sharded import KEPT_LOGS
from transforms.windowing.parts import ChunkCoder, PartCoder

Visitor = Callable[[str], int]
"""A function that reads a file, given its name in the output folder, and returns its checksum."""


def visit_state(files: Folder, upserts: bool, visit: Visitor) -> tuple[bytes, Checkpoint, set[str]]:
    """Calls `visit` on every file that the checkpoint names, and checks its checksum.

    Returns the checkpoint's bytes, the decoded checkpoint, and the files' names. If a running stream deletes a file
    meanwhile, this starts again from the newer checkpoint. Files never change, so only the new ones are then visited.
    """
    visited: dict[str, int] = {}
    while True:
        checkpoint = Checkpoint.decode(data := files.read(CHECKPOINT) or b"", files.path(CHECKPOINT))
        try:
            named = dict(_named_by(checkpoint, files.root, upserts))
            for name, checksum in named.items():
                if name not in visited:
                    visited[name] = _visit(files, name, visit)
                if checksum not in (None, visited[name]):
                    raise BrokenState.at(files.path(name), CHANGED)
            return data, checkpoint, set(named)
        except BrokenState:
            if files.read(CHECKPOINT) == data:
                raise


def closed_on_shelf(files: Folder, checkpoint: Checkpoint) -> Iterator[tuple[Key, int]]:
    """Yields the key and start of each closed window whose state is in `.retained/`, with its count of changes."""
    for (step, key), entry in ShelfIndex(files.root, checkpoint).entries.items():
        data = files.read(entry.name) if step in (OWN_WINDOWS, WINDOW_SHARDS) else None  # a stream may have replaced it
        for (_, name), values in decode_slots(data, files.path(entry.name))[0][step].cells.items() if data else ():
            if name in KEPT_LOGS:  # many small windows that share one key of state
                kept = (each for value in values for each in ChunkCoder().decode(value))
                yield from ((own, part.changes) for own, part in kept if part.changes)
            elif name == "kept" and (changes := PartCoder().decode(values[0]).changes):  # one large window
                yield tuple(json.loads(key)), changes


def _named_by(checkpoint: Checkpoint, output: str, upserts: bool) -> Iterator[tuple[str, int | None]]:
    """The files that a checkpoint names, with their checksums. The oldest come first, since those last longest."""
    for name, checksum in map(name_and_checksum, row_files(checkpoint.position) if upserts else ()):
        yield f"{ROWS}/{name}", checksum
    yield from ((entry.name, entry.checksum) for entry in ShelfIndex(output, checkpoint).files)


def _visit(files: Folder, name: str, visit: Visitor) -> int:
    """Visits one file, and reports a missing one as `BrokenState`."""
    try:
        return visit(name)
    except SketchfitError:
        if files.exists(name):
            raise
        raise BrokenState.at(files.path(name), GONE) from None
