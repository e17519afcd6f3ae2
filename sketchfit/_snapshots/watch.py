"""Finds the snapshots that are new or revised, at a cost that depends on their number and not on the folder's size.

A file's stamp is its size, modification time and inode. A note is a file in which a stream lists its new snapshots.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

from sketchfit._base.storage import Folder, Stamp
from sketchfit._base.times import SECOND
from sketchfit._snapshots.layout import MODEL, ending_of, is_model, model_names
from sketchfit._snapshots.news import LIFETIME, folders_in, notes_in

_STAMP_SECONDS = 2.0  # on an object store, two revisions of one second can have the same stamp
_REST_PER_LISTING = 20  # the pause after a full listing, as a multiple of the time that the listing took
_READ_AT_FIRST = 1000  # how many of the latest files `skip_existing` reads, since their stamps may not show a revision


class _Seen(NamedTuple):
    """What a watcher knows of one snapshot's file."""

    content: int | None
    """A hash of the file's contents, or None if it was never read."""
    stamp: Stamp | None = None
    since: float = 0
    """When the file was first listed with this `stamp`, by the monotonic clock."""
    settled: bool = False
    """Whether the stamp is old enough that any later revision must have a different one."""


class SnapshotWatcher:
    """Follows an output folder's snapshots through the notes that a stream leaves in `.news/`.

    Other writers leave no notes, so now and then it also lists all snapshots.
    """

    def __init__(self, files: Folder, under: str) -> None:
        self._files, self._under = files, under
        self._seen: dict[str, _Seen] = {}
        self._notes: set[str] = set()
        # Notes expire, so a watcher that has not looked by `_notes_last_until` may have missed some, and must list.
        self._next_listing = self._notes_last_until = 0.0

    def skip_existing(self) -> None:
        """Marks the present snapshots as seen, so that `look` gives only later changes."""
        self._new_notes()
        stamps = sorted(self._stamps().items(), key=lambda each: each[1].written)
        self._seen = {name: _Seen(None, stamp, 0, True) for name, stamp in stamps[:-_READ_AT_FIRST]}
        for name, stamp in stamps[-_READ_AT_FIRST:]:
            self._read(name, stamp)

    def look(self, thoroughly: bool = False) -> Iterator[tuple[str, bytes]]:
        """The name and contents of each changed snapshot, oldest window first. `thoroughly` forces a listing."""
        thoroughly |= time.monotonic() >= min(self._next_listing, self._notes_last_until)
        notes = self._new_notes()
        changed: dict[str, Stamp | None] = {}
        if thoroughly:
            stamps, unseen = self._stamps(), _Seen(None)
            known = ((name, stamp, self._seen.get(name, unseen)) for name, stamp in stamps.items())
            changed = {name: stamp for name, stamp, old in known if not (old.stamp == stamp and old.settled)}
        else:
            names = (f"{folder}/{MODEL}" for note in notes for folder in folders_in(self._files, note))
            prefix = self._under and f"{self._under}/"
            changed = {name: None for name in names if name.startswith(prefix) and is_model(name)}
        for name in sorted(changed, key=lambda name: (ending_of(name), name)):
            if data := self._read(name, changed[name]):
                yield name, data

    def _new_notes(self) -> set[str]:
        """The notes that have appeared since the last call."""
        before, self._notes = self._notes, set(notes_in(self._files))
        self._notes_last_until = time.monotonic() + LIFETIME / SECOND / 2
        return self._notes - before

    def _stamps(self) -> dict[str, Stamp]:
        """Lists the stamps of all snapshots, and schedules the next such listing."""
        started, files = time.monotonic(), self._files
        if files.is_local:
            stamps = files.stamps(model_names(files, self._under))
        else:
            stamps = {name: stamp for name, stamp in files.listing(self._under).items() if is_model(name)}
        self._next_listing = time.monotonic() + _REST_PER_LISTING * (time.monotonic() - started)
        return stamps

    def _read(self, name: str, stamp: Stamp | None) -> bytes | None:
        """A snapshot's contents, or None if they have not changed since they were last read."""
        old, present = self._seen.get(name), time.monotonic()
        if (data := self._files.read(name)) is None:  # a rerun may have removed it since
            return None
        since = old.since if old and old.stamp == stamp else present
        self._seen[name] = _Seen(hash(data), stamp, since, self._files.is_local or present - since >= _STAMP_SECONDS)
        return None if old and old.content == hash(data) else data
