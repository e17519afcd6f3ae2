"""Writes snapshots so that an older revision never replaces a newer one."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, BrokenState
from sketchfit._base.reminders import Reminders
from sketchfit._base.storage import Folder
from sketchfit._base.times import MILLISECOND, now
from sketchfit._events.terms.reading import TermReading
from sketchfit._sketch.storage import to_avro
from sketchfit._snapshots.checksums import has_changed, with_checksum, without_checksum
from sketchfit._snapshots.document import (
    FORMAT_VERSION,
    Document,
    about_sketch,
    gaps_in,
    is_partial,
    least_sketch_format,
    reading_of,
    window_of,
    with_reading,
    with_rejected,
)
from sketchfit._snapshots.gaps import with_recorded_gaps
from sketchfit._snapshots.layout import MODEL, MODEL_AVRO, SKETCH, SNAPSHOT_FILE, folder_of
from sketchfit._snapshots.news import News
from sketchfit._snapshots.run_record import read_columns, read_reading

if TYPE_CHECKING:
    from sketchfit._sketch.sketch import Sketch

_LOG = logging.getLogger(__name__)
_REMINDERS = Reminders()
_TRIES = 5
_REPLAYED = "replayed"
"""Marks a held snapshot that takes the stored one's place only if that still has the revision which it names."""


class Waiting(NamedTuple):
    """A snapshot on its way into the store."""

    document: Document
    sketch: bytes | None
    """Its `sketch.avro`."""
    avro: bool


@dataclass(frozen=True)
class SnapshotStore:
    """The snapshots under `root`. On a file system, each key and window must have one writer at a time."""

    root: str
    save_sketch: bool = False
    avro: bool = False
    generation: int | None = None
    """Of the writer's history. Without one, it goes on with that of the stored snapshot."""
    can_wait: bool = False
    """Whether a window's first snapshot may be synced with the next checkpoint. Until then, a replay would write it."""
    recounts: bool = False
    """Whether a replay can end in fewer changes, as under `--upsert`, where that depends on the partitions' order."""

    def write(
        self,
        document: Document,
        sketch: Sketch | None = None,
        news: News | None = None,
        hold: Callable[[Waiting], None] | None = None,
    ) -> Document | None:
        """Returns the snapshot as stored, or None if a newer one was there. Writing one twice is harmless.

        A caller that gives `news` tells them later. `hold` gets a snapshot that is to `supersede` the stored one later.
        """
        if document["changes"] is not None:
            document = with_recorded_gaps(document, Folder(self.root))
        elif self._columns:
            document = document | {"columns": self._columns}
        if "columns" in document or (self._reading and "reading" in document):  # a sketch's shape tells neither
            document = with_reading(document, self._reading or reading_of(document))
        least = least_sketch_format(document)
        saved = to_avro(sketch, about_sketch(document), least) if self.save_sketch and sketch is not None else None
        return self._write(document, saved, news, hold, supersedes=False)

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return read_columns(Folder(self.root))

    @cached_property
    def _reading(self) -> TermReading | None:
        return read_reading(Folder(self.root))

    def supersede(self, waiting: Waiting, news: News) -> Document | None:
        """It takes the place of an earlier generation's, even with fewer changes."""
        store = replace(self, save_sketch=bool(waiting.sketch), avro=waiting.avro)
        return store._write(waiting.document, waiting.sketch, news, None, supersedes=True)

    def _write(
        self,
        document: Document,
        sketch: bytes | None,
        news: News | None,
        hold: Callable[[Waiting], None] | None,
        supersedes: bool,
    ) -> Document | None:
        document = without_checksum(document)
        folder, of_stream = folder_of(document["key"], window_of(document)), document["changes"] is not None
        # A stream commits its input once this returns; files can be read again.
        files, name = Folder(self.root, durable=of_stream), f"{folder}/{MODEL}"
        for _ in range(_TRIES):
            data, version = files.read_version(name)
            stored = _parsed(data, files.path(name))
            own = self._in_generation(document, stored, files.path(name))
            if hold and self.recounts and stored and _is_replayed(own, stored):
                hold(Waiting(own | {"revision": stored["revision"], _REPLAYED: True}, sketch, self.avro))
                if own["changes"] < stored["changes"]:
                    return None
            is_last_word = own.pop(_REPLAYED, False) and stored and own["revision"] == stored["revision"]
            if stored and not is_last_word and _is_older(own, stored, supersedes):
                if hold and _may_follow(own, stored):
                    hold(Waiting(own, sketch, self.avro))
                elif not supersedes:  # or else its own generation has written a later one since
                    _tell_of_discarded(own, stored, files.path(folder), self.root)
                return None
            # The last revision is unknown if its file is damaged or lost. The clock gives one that is higher.
            if is_lost := of_stream and not stored and bool(own.get("amended") or (data and has_changed(data))):
                own = own | {"revision": now() // MILLISECOND}
            own, files = _revised(own, stored), Folder(self.root, of_stream, self.can_wait and not (stored or is_lost))
            if data and own != stored:
                unwanted = [SKETCH] * (not self.save_sketch) + [MODEL_AVRO] * (not self.avro)
                files.delete(filter(files.exists, (f"{folder}/{leaf}" for leaf in unwanted)))
            # model.json goes last: whoever sees it finds the rest in place.
            if sketch:
                files.write(f"{folder}/{SKETCH}", sketch)
            if self.avro:
                _write_avro(files, folder, own)
            if own == stored and self.can_wait:  # a run that was killed may have left it unsynced
                files.sync_later(name)
            checked = with_checksum(own)
            if own == stored or files.write_over(name, _as_json(checked), version):
                if of_stream and news:
                    news.add(folder)
                elif of_stream:
                    News(self.root).add(folder).tell()
                return checked
        raise SketchfitError(f"another run keeps writing {files.path(name)}: stop one of the two")

    def _in_generation(self, document: Document, stored: Document | None, path: str) -> Document:
        theirs = _generation_of(stored) if document["changes"] is not None else 0
        if (ours := theirs if self.generation is None else self.generation) < theirs:
            raise BrokenState.at(path, "was written by a later run than this one's state, which may still be going")
        return document | {"generation": ours} if ours else document

    def read(self, folder: str) -> Document | None:
        """The snapshot in a folder, or None if it is absent or damaged."""
        return _parsed((files := Folder(self.root)).read(name := f"{folder}/{MODEL}"), files.path(name))

    def recount(self, folder: str, rejected: Mapping[str, int] | None = None) -> Document | None:
        """Tells a snapshot whose sketch is gone of its gaps and `rejected` events. Returns it, if there is one."""
        files = Folder(self.root, durable=True)
        data, version = files.read_version(name := f"{folder}/{MODEL}")
        if (stored := _parsed(data, files.path(name))) is None:
            return None
        counted = stored.get("rejected", {})
        document = with_recorded_gaps(with_rejected(stored, counted if rejected is None else rejected), files)
        if (document["rejected"], document["warnings"]) == (counted, stored["warnings"]):
            return with_checksum(stored)
        document["revision"] = max(stored["revision"] + 1, self.generation or 0)
        if files.exists(f"{folder}/{MODEL_AVRO}"):
            _write_avro(files, folder, document)
        if not files.write_over(name, _as_json(document := with_checksum(document)), version):
            return self.recount(folder, rejected)
        if document["changes"] is not None:
            News(self.root).add(folder).tell()
        return document

    def folders(self) -> list[str]:
        found = map(SNAPSHOT_FILE.fullmatch, Folder(self.root).names())
        return [ours[1] for ours in found if ours and ours[0].endswith(MODEL)]

    def remove_all_but(self, folders: Container[str]) -> int:
        """Returns how many snapshots went."""
        files = Folder(self.root)
        names = [name for name in files.names() if (ours := SNAPSHOT_FILE.fullmatch(name)) and ours[1] not in folders]
        files.delete(names)
        return sum(name.endswith(MODEL) for name in names)


def _as_json(document: Document) -> bytes:
    """It is ASCII, so that it can be read in any locale. Python's own encoder is slower than a small fit's solver."""
    with suppress(TypeError, UnicodeEncodeError):  # a number of NumPy's, or a name that is not Unicode
        if (text := msgspec.json.encode(document)).isascii():
            return msgspec.json.format(text, indent=2) + b"\n"
    return json.dumps(document, indent=2, allow_nan=False).encode() + b"\n"


def _write_avro(files: Folder, folder: str, document: Document) -> None:
    from sketchfit._snapshots.avro import snapshot_to_avro

    files.write(f"{folder}/{MODEL_AVRO}", snapshot_to_avro(document))


def _parsed(data: bytes | None, path: str) -> Document | None:
    if not data or not data.strip(b"\0"):  # what a loss of power leaves of a new file that was not yet synced
        return None
    if has_changed(data):
        if _REMINDERS.is_due(path):
            _LOG.warning("%s %s, so it is not used. Any later fit of its window replaces it", path, CHANGED)
        return None
    try:
        stored = json.loads(data)
        version = stored["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise SketchfitError(f"{path} is not a snapshot: move it away") from error
    if version > FORMAT_VERSION:
        raise SketchfitError(f"{path} has format {version}, from a newer sketchfit: upgrade to replace it")
    return without_checksum(stored)


def _generation_of(document: Document | None) -> int:
    return (document or {}).get("generation", 0)


def _is_older(new: Document, stored: Document, supersedes: bool) -> bool:
    if new["changes"] is None or stored["changes"] is None:
        return False  # a bounded run has read all of its input, so it is the newest word
    counts_compare = not supersedes or _generation_of(new) == _generation_of(stored)
    has_fewer = counts_compare and new["changes"] < stored["changes"]
    return has_fewer or (stored["final"] and not new["final"] and not is_partial(new))


def _revised(new: Document, stored: Document | None) -> Document:
    """A generation's revisions start at its number."""
    if stored is None:
        return new | {"revision": max(new["revision"], _generation_of(new))}
    new = new | {"revision": stored["revision"]}
    if new.get("amended") is False and stored["final"] and stored["changes"] is not None:
        # The step's own memory of an amendment rolls back with a checkpoint.
        new["amended"] = bool(stored.get("amended")) or new["changes"] > stored["changes"]
    return new if new == stored else new | {"revision": max(stored["revision"] + 1, _generation_of(new))}


def _is_replayed(new: Document, stored: Document) -> bool:
    """Whether a stream that has gone back to its checkpoint has come no further than it had before."""
    if stored["changes"] is None or _generation_of(new) != _generation_of(stored):
        return False
    is_as_whole = gaps_in(new) <= gaps_in(stored) and (new["final"] or not stored["final"])
    return is_as_whole and (new["changes"] < stored["changes"] or _revised(new, stored) == stored)


def _may_follow(new: Document, stored: Document) -> bool:
    is_as_whole = gaps_in(new) <= gaps_in(stored) and (new["final"] or not stored["final"])
    return _generation_of(new) > _generation_of(stored) and is_as_whole


def _tell_of_discarded(new: Document, stored: Document, path: str, root: str) -> None:
    """The last word on a window is always told. Others usually catch up, as after a restart."""
    if (new["final"] and new.get("amended") is None) or _REMINDERS.is_due(root):
        counts = stored["changes"], "final" if stored["final"] else "open", new["changes"]
        _LOG.warning("kept %s, which holds %d changes and is %s, and did not write one of %d", path, *counts)
