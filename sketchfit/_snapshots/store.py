"""Writes snapshots so that an older revision never replaces a newer one.

A snapshot's revision is a number that rises each time the snapshot changes. Of two snapshots of a stream's window, the
one with more `changes` is normally the newer. That count is None in a run on files. A stream on one machine also has a
generation, a number that rises when its state is rebuilt or restored from a backup.

A replay here is a stream reading its events again after it has gone back to its checkpoint. A gap is a span of time
whose events may have been lost. To sync a file is to flush it to disk.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, BrokenState
from sketchfit._base.messages import counted
from sketchfit._base.reminders import Reminders
from sketchfit._base.storage import Folder
from sketchfit._base.times import MILLISECOND, now
from sketchfit._snapshots.checksums import as_json, has_changed, loaded, with_checksum, without_checksum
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
from sketchfit._snapshots.gaps import Gap, read_gaps, with_recorded_gaps
from sketchfit._snapshots.layout import MODEL, MODEL_AVRO, SKETCH, SNAPSHOT_FILE, folder_of
from sketchfit._snapshots.news import ChangeNotifier
from sketchfit._snapshots.run_record import read_columns, read_reading, read_run
from sketchfit._terms.reading import TermReading

if TYPE_CHECKING:
    from sketchfit._sketch.sketch import Sketch

_LOG = logging.getLogger(__name__)
_REMINDERS = Reminders()
_TRIES = 5  # attempts to write a snapshot while another writer keeps replacing it


class PendingSnapshot(NamedTuple):
    """A snapshot that is ready to be written, with what is written beside it."""

    document: Document
    sketch: bytes | None
    """The contents of its `sketch.avro`, if that is to be saved."""
    avro: bool
    """Whether to write `model.avro` too."""
    is_replayed: bool = False
    """Whether it may replace a stored snapshot with more changes, provided that both have the same revision."""


Hold = Callable[[PendingSnapshot], None]
"""A callback that takes a snapshot which cannot be written yet, to `supersede` the stored one later."""


@dataclass(frozen=True)
class SnapshotStore:
    """The snapshots under `root`. On a file system, each key and window must have one writer at a time."""

    root: str
    save_sketch: bool = False
    avro: bool = False
    generation: int | None = None
    """The writer's generation. If it is None, each snapshot keeps the generation of the one that it replaces."""
    can_wait: bool = False
    """Whether a window's first snapshot need not be synced until the next checkpoint. A replay would rewrite it."""
    recounts: bool = False
    """Whether a replay can end with fewer changes. Under `--upsert`, the count depends on the partitions' order."""

    def write(self, document: Document, sketch: Sketch | None = None, hold: Hold | None = None) -> Document | None:
        """Writes one snapshot, as `write_all` does."""
        return self.write_all([(document, sketch)], ChangeNotifier(self.root), hold)[0]

    def write_all(
        self, snapshots: Sequence[tuple[Document, Sketch | None]], notifier: ChangeNotifier, hold: Hold | None = None
    ) -> list[Document | None]:
        """Writes snapshots, and returns each as stored, or None if a newer one was there. Writing twice is harmless.

        `hold` gets a snapshot that is to `supersede` the stored one later.
        """
        files, stored = Folder(self.root, True, self.can_wait, unsynced=[]), list[Any]([None] * len(snapshots))
        gaps = read_gaps(files) if any(document["changes"] is not None for document, _ in snapshots) else []
        places: dict[str, list[int]] = {}
        for place, (document, _) in enumerate(snapshots):
            places.setdefault(folder_of(document["key"], window_of(document)), []).append(place)

        def write_in_order(folder: str) -> None:
            for place in places[folder]:
                stored[place] = self._write(folder, self._prepared(*snapshots[place], gaps), files, hold)

        files.each(write_in_order, list(places))
        files.sync()
        for folder, own in places.items():
            if any(stored[place] and stored[place]["changes"] is not None for place in own):
                notifier.add(folder)
        notifier.flush()
        return stored

    def _prepared(self, document: Document, sketch: Sketch | None, gaps: list[Gap]) -> PendingSnapshot:
        """Prepares a snapshot for writing: adds the run's id, gaps and input columns, and encodes its sketch."""
        document = self._with_run(document)
        if document["changes"] is not None:
            document = with_recorded_gaps(document, gaps)
        elif self._columns:
            document = document | {"columns": self._columns}
        if "columns" in document or ("reading" in document and self._reading):
            document = with_reading(document, self._reading or reading_of(document))
        if not self.save_sketch or sketch is None:
            return PendingSnapshot(document, None, self.avro)
        from sketchfit._sketch.storage import to_avro  # imports Numba, which is not needed otherwise

        return PendingSnapshot(
            document, to_avro(sketch, about_sketch(document), least_sketch_format(document)), self.avro
        )

    def _with_run(self, document: Document) -> Document:
        return document | {"run": self._run} if self._run else document

    @cached_property
    def _run(self) -> str | None:
        return read_run(Folder(self.root))

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return read_columns(Folder(self.root))

    @cached_property
    def _reading(self) -> TermReading | None:
        return read_reading(Folder(self.root))

    def supersede(self, waiting: PendingSnapshot, notifier: ChangeNotifier) -> Document | None:
        """Writes a snapshot in the place of an earlier generation's, even if it has fewer changes."""
        store, document = replace(self, save_sketch=bool(waiting.sketch)), waiting.document
        folder = folder_of(document["key"], window_of(document))
        if stored := store._write(folder, waiting, Folder(self.root, durable=True), None, supersedes=True):
            notifier.add(folder)
        return stored

    def _write(
        self, folder: str, waiting: PendingSnapshot, sync_deferred: Folder, hold: Hold | None, supersedes: bool = False
    ) -> Document | None:
        """Writes one snapshot unless the stored one is newer, and tries again if another writer comes in between.

        A window's first snapshot goes through `sync_deferred`, since a replay would write it again if it were lost.
        """
        (document, sketch, avro, is_replayed), name = waiting, f"{folder}/{MODEL}"
        document, of_stream = without_checksum(document), document["changes"] is not None
        # A stream commits its input once its snapshots are stored; files can be read again.
        at_once, path = Folder(self.root, durable=of_stream), sync_deferred.path(name)
        # Most snapshots are new. If an object store can refuse to replace a file, the first try skips reading it.
        absent = None if sketch or avro or document.get("amended") else at_once.absent_version
        for attempt in range(_TRIES):
            data, version = at_once.read_version(name) if attempt or absent is None else (None, absent)
            stored = _parsed(data, path)
            own = self._in_generation(document, stored, path)
            if hold and self.recounts and stored and _is_replayed(own, stored):
                hold(PendingSnapshot(own | {"revision": stored["revision"]}, sketch, avro, is_replayed=True))
                if _changes(own) < _changes(stored):
                    return None
            ends_replay = is_replayed and stored and own["revision"] == stored["revision"]
            # A held snapshot outranks only an earlier generation's, since its own generation may have written a newer.
            outranks = supersedes and _generation_of(document) > _generation_of(stored)
            if stored and not ends_replay and _is_older(own, stored, outranks):
                if hold and _may_follow(own, stored):
                    hold(PendingSnapshot(own, sketch, avro))
                elif not supersedes:  # it is no fault if a held snapshot has been overtaken
                    _warn_of_discarded(own, stored, at_once.path(folder), self.root)
                return None
            # If the stored file is damaged or lost, its revision is unknown. The time in milliseconds is surely higher.
            if is_lost := of_stream and not stored and bool(own.get("amended") or (data and has_changed(data))):
                own = own | {"revision": now() // MILLISECOND}
            own, files = _revised(own, stored), sync_deferred if of_stream and not (stored or is_lost) else at_once
            if data and own != stored:
                unwanted = [SKETCH] * (not self.save_sketch) + [MODEL_AVRO] * (not avro)
                files.delete(filter(files.exists, (f"{folder}/{leaf}" for leaf in unwanted)))
            # model.json goes last, so that a reader who sees it also finds the other files.
            if sketch:
                files.write(f"{folder}/{SKETCH}", sketch)
            if avro:
                _write_avro(files, folder, own)
            if own == stored and of_stream:  # a run that was killed may have left it unsynced
                sync_deferred.sync_later(name)
            checked = with_checksum(own)
            if own == stored or files.write_over(name, as_json(checked), version):
                return checked
        raise SketchfitError(f"another run keeps writing {path}: stop one of the two")

    def _in_generation(self, document: Document, stored: Document | None, path: str) -> Document:
        """The snapshot with the writer's generation. Raises `BrokenState` if the stored one's is later."""
        theirs = _generation_of(stored) if document["changes"] is not None else 0
        if (ours := theirs if self.generation is None else self.generation) < theirs:
            raise BrokenState.at(path, "was written by a later run than this one's state, which may still be going")
        return document | {"generation": ours} if ours else document

    def read(self, folder: str) -> Document | None:
        """The snapshot in a folder, or None if it is absent or damaged."""
        return _parsed((files := Folder(self.root)).read(name := f"{folder}/{MODEL}"), files.path(name))

    def recount(self, folder: str, rejected: Mapping[str, int] | None = None) -> Document | None:
        """Updates a snapshot's gaps and `rejected` counts without fitting it again. Returns it, if there is one."""
        files = Folder(self.root, durable=True)
        data, version = files.read_version(name := f"{folder}/{MODEL}")
        if (stored := _parsed(data, files.path(name))) is None:
            return None
        earlier = stored.get("rejected", {})
        document = with_recorded_gaps(
            with_rejected(stored, earlier if rejected is None else rejected), read_gaps(files)
        )
        if (document["rejected"], document["warnings"]) == (earlier, stored["warnings"]):
            return with_checksum(stored)
        document = self._with_run(document)
        document["revision"] = max(stored["revision"] + 1, self.generation or 0)
        if files.exists(f"{folder}/{MODEL_AVRO}"):
            _write_avro(files, folder, document)
        if not files.write_over(name, as_json(document := with_checksum(document)), version):
            return self.recount(folder, rejected)
        if document["changes"] is not None:
            ChangeNotifier(self.root).add(folder).flush()
        return document

    def folders(self) -> list[str]:
        """The folders of all stored snapshots, relative to `root`."""
        found = map(SNAPSHOT_FILE.fullmatch, Folder(self.root).names())
        return [ours[1] for ours in found if ours and ours[0].endswith(MODEL)]

    def remove_all_but(self, folders: Container[str]) -> int:
        """Deletes every snapshot that is not in one of these folders, and returns how many it deleted."""
        files = Folder(self.root)
        names = [name for name in files.names() if (ours := SNAPSHOT_FILE.fullmatch(name)) and ours[1] not in folders]
        files.delete(names)
        return sum(name.endswith(MODEL) for name in names)


def _write_avro(files: Folder, folder: str, document: Document) -> None:
    from sketchfit._snapshots.avro import snapshot_to_avro

    files.write(f"{folder}/{MODEL_AVRO}", snapshot_to_avro(document))


def _parsed(data: bytes | None, path: str) -> Document | None:
    """Parses a stored snapshot, without its checksum. None if the file is absent, empty or fails its checksum.

    Raises `SketchfitError` if the file is not a snapshot, or is of a newer format.
    """
    if not data or not data.lstrip(b"\0"):  # what a loss of power leaves of a new file that was not yet synced
        return None
    if has_changed(data):
        if _REMINDERS.is_due(path):
            _LOG.warning("%s %s, so it is not used. Any later fit of its window replaces it", path, CHANGED)
        return None
    try:
        stored = loaded(data)
        version = stored["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise SketchfitError(f"{path} is not a snapshot: move it away") from error
    if version > FORMAT_VERSION:
        raise SketchfitError(f"{path} has format {version}, from a newer sketchfit: upgrade to replace it")
    return without_checksum(stored)


def _generation_of(document: Document | None) -> int:
    return document.get("generation", 0) if document else 0


def _changes(document: Document) -> int:
    return document["changes"] or 0


def _is_older(new: Document, stored: Document, outranks: bool) -> bool:
    """Whether the stored snapshot must stay: it has more changes, or is final while the new one is still open.

    With `outranks`, the numbers of changes are not compared.
    """
    if new["changes"] is None or stored["changes"] is None:
        return False  # a bounded run has read all of its input, so its snapshot always wins
    has_fewer = not outranks and new["changes"] < stored["changes"]
    return has_fewer or (stored["final"] and not new["final"] and not is_partial(new))


def _revised(new: Document, stored: Document | None) -> Document:
    """The new snapshot with its revision: the stored one's if nothing has changed, and otherwise a higher one.

    A generation's revisions start at its number.
    """
    if stored is None:
        return new | {"revision": max(new["revision"], _generation_of(new))}
    new = new | {"revision": stored["revision"]}
    if new.get("amended") is False and stored["final"] and stored["changes"] is not None:
        # The stream forgets an amendment if it goes back to a checkpoint, so the stored snapshot decides.
        new["amended"] = bool(stored.get("amended")) or _changes(new) > _changes(stored)
    return new if new == stored else new | {"revision": max(stored["revision"] + 1, _generation_of(new))}


def _is_replayed(new: Document, stored: Document) -> bool:
    """Whether a stream that has gone back to its checkpoint has come no further than it had before."""
    if stored["changes"] is None or _generation_of(new) != _generation_of(stored):
        return False
    is_as_whole = gaps_in(new) <= gaps_in(stored) and (new["final"] or not stored["final"])
    return is_as_whole and (_changes(new) < _changes(stored) or _revised(new, stored) == stored)


def _may_follow(new: Document, stored: Document) -> bool:
    """Whether a snapshot may supersede the stored one: it is of a later generation, and no less complete."""
    is_as_whole = gaps_in(new) <= gaps_in(stored) and (new["final"] or not stored["final"])
    return _generation_of(new) > _generation_of(stored) and is_as_whole


def _warn_of_discarded(new: Document, stored: Document, path: str, root: str) -> None:
    """Warns that a snapshot was not written, because the stored one is newer.

    A window's last snapshot always gets the warning. Others only do now and then, since they usually catch up.
    """
    if (new["final"] and new.get("amended") is None) or _REMINDERS.is_due(root):
        counts = counted(_changes(stored), "change"), "final" if stored["final"] else "open", new["changes"]
        _LOG.warning("kept %s, which holds %s and is %s, and did not write one of %d", path, *counts)
