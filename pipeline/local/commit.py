"""Goes through all files of one checkpoint, even while its stream goes on and replaces them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.index import ShelfIndex
from pipeline.local.upsert import row_files
from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, GONE, BrokenState
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import CHECKPOINT, ROWS
from sketchfit._upsert.disk import name_and_checksum

Visitor = Callable[[str], int]
"""Reads the file of that name, and returns its checksum."""


def visit_state(files: Folder, upserts: bool, visit: Visitor) -> tuple[bytes, Checkpoint, set[str]]:
    """Returns a checkpoint whose files have all been found whole, as bytes and as read, and their names.

    Files are never changed, so when the stream has moved on, only its new ones are left to visit.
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


def _named_by(checkpoint: Checkpoint, output: str, upserts: bool) -> Iterator[tuple[str, int | None]]:
    """With their checksums, and the oldest first, since those last longest."""
    for name, checksum in map(name_and_checksum, row_files(checkpoint.position) if upserts else ()):
        yield f"{ROWS}/{name}", checksum
    yield from ((entry.name, entry.checksum) for entry in ShelfIndex(output, checkpoint).files)


def _visit(files: Folder, name: str, visit: Visitor) -> int:
    try:
        return visit(name)
    except SketchfitError:
        if files.exists(name):
            raise
        raise BrokenState.at(files.path(name), GONE) from None
