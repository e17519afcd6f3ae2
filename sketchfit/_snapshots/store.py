"""Writes snapshots so that an older revision never replaces a newer one."""

from __future__ import annotations

import json
import logging
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._sketch.storage import to_avro
from sketchfit._snapshots.document import FORMAT_VERSION, Document, about_sketch, is_partial, window_of, with_rejected
from sketchfit._snapshots.gaps import with_recorded_gaps
from sketchfit._snapshots.layout import MODEL, MODEL_AVRO, SKETCH, SNAPSHOT_FILE, folder_of

if TYPE_CHECKING:
    from sketchfit._sketch.sketch import Sketch

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class SnapshotStore:
    """The snapshots under `root`. Each key and window must have one writer at a time."""

    root: str
    save_sketch: bool = False
    avro: bool = False

    def write(self, document: Document, sketch: Sketch | None = None) -> Document | None:
        """Returns the snapshot as stored, or None if a newer one was there. Writing one twice is harmless."""
        folder = folder_of(document["key"], window_of(document))
        # A stream commits its input once this returns; files can be read again.
        files = Folder(self.root, durable=document["changes"] is not None)
        if document["changes"] is not None:
            document = with_recorded_gaps(document, files)
        if stored := self.read(folder):
            if _is_older(document, stored):
                if document["final"] and document.get("amended") is None:  # an amended one catches up
                    _LOG.warning("kept %s, which holds more events than its replay", files.path(folder))
                return None
            document = {**document, "revision": stored["revision"]}
            if document.get("amended") is False and stored["final"] and stored["changes"] is not None:
                # The step's own memory of an amendment rolls back with a checkpoint.
                document["amended"] = bool(stored.get("amended")) or document["changes"] > stored["changes"]
            if document != stored:
                document["revision"] += 1
                unwanted = [SKETCH] * (not self.save_sketch) + [MODEL_AVRO] * (not self.avro)
                files.delete(name for leaf in unwanted if files.exists(name := f"{folder}/{leaf}"))

        # model.json goes last: whoever sees it finds the rest in place.
        if self.save_sketch and sketch is not None:
            files.write(f"{folder}/{SKETCH}", to_avro(sketch, about_sketch(document)))
        if self.avro:
            _write_avro(files, folder, document)
        if document != stored:
            _write_json(files, folder, document)
        return document

    def read(self, folder: str) -> Document | None:
        return _read(Folder(self.root), f"{folder}/{MODEL}")

    def recount(self, folder: str, rejected: Mapping[str, int] | None = None) -> Document | None:
        """Tells a snapshot whose sketch is gone of its gaps and `rejected` events. Returns it, if there is one."""
        if (stored := self.read(folder)) is None:
            return None
        files, counted = Folder(self.root, durable=True), stored.get("rejected", {})
        document = with_recorded_gaps(with_rejected(stored, counted if rejected is None else rejected), files)
        if (document["rejected"], document["warnings"]) == (counted, stored["warnings"]):
            return stored
        document["revision"] += 1
        if files.exists(f"{folder}/{MODEL_AVRO}"):
            _write_avro(files, folder, document)
        _write_json(files, folder, document)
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


def _write_json(files: Folder, folder: str, document: Document) -> None:
    try:  # Python's own indenting takes longer than a small fit
        text = msgspec.json.format(json.dumps(document, allow_nan=False).encode(), indent=2)
    except msgspec.DecodeError:  # a key or a name that is not Unicode
        text = json.dumps(document, indent=2).encode()
    files.write(f"{folder}/{MODEL}", text + b"\n")


def _write_avro(files: Folder, folder: str, document: Document) -> None:
    from sketchfit._snapshots.avro import snapshot_to_avro

    files.write(f"{folder}/{MODEL_AVRO}", snapshot_to_avro(document))


def _read(files: Folder, name: str) -> Document | None:
    if (data := files.read(name)) is None:
        return None
    try:
        stored = json.loads(data)
        version = stored["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise SketchfitError(f"{files.path(name)} is not a snapshot: move it away") from error
    if version > FORMAT_VERSION:
        raise SketchfitError(f"{files.path(name)} has format {version}, from a newer sketchfit: upgrade to replace it")
    return stored


def _is_older(new: Document, stored: Document) -> bool:
    if new["changes"] is None or stored["changes"] is None:
        return False  # a bounded run has read all of its input, so it is the newest word
    return new["changes"] < stored["changes"] or (stored["final"] and not new["final"] and not is_partial(new))
