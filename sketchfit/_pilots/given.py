"""Makes the pilots for `--pilot PATH`, by fitting an earlier run's sketches.

A pilot is an earlier model, by which a large window's sketch decides which rows to sample.

## Pilots from an earlier run

In `--pilot PATH`, the path is the output of a run with `--save_sketch`, or one snapshot in it. That run must have the
same features, in any order. Both runs or neither must have logistic loss, and likewise `--trials_field`.

Each key's pilot comes from its latest window with at least a quarter of the rows of its largest. One snapshot, or an
output without keys, gives every key the same pilot. A stream copies the pilots into `.pilots/`, and resumes with that
copy.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import msgspec

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._losses import losses_for
from sketchfit._pilots.files import contents_of, write_file
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import read_sketch
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.layout import MODEL, PILOTS, SKETCH, SNAPSHOT_FILE
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._values.faults import listing

_STORED = f"{PILOTS}/given"
_Stored = tuple[str, list[tuple[str | None, bytes]]]  # the path of `--pilot`, and each key with its encoded pilot

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class GivenPilots:
    """A fixed pilot for each key, which serves all of the key's windows."""

    path: str
    by_key: Mapping[str | None, Pilot]
    """The pilots by key. The one under None serves every key that has none of its own."""

    @property
    def why_none(self) -> str:
        """The reason to give the user when a key has no pilot."""
        return f"{self.path} has no model for this key"

    def of_key(self, key: str | None) -> tuple[Pilot, ...]:
        """The key's pilot as a tuple of one, or an empty tuple if it has none."""
        pilot = self.by_key.get(key) or self.by_key.get(None)
        return (pilot,) if pilot else ()

    def of_windows(self, key: str | None, starts: Sequence[int], rows: Callable[[], Rows]) -> Sequence[Pilot]:
        """The key's pilot, whatever the windows and rows. The `Pilots` protocol requires the other arguments."""
        return self.of_key(key)

    def learn(self, key: str | None, start: int, analysis: Analysis) -> None:
        """Does nothing, since given pilots never change."""

    def save(self, output: str) -> None:
        """Stores the pilots in the output folder: a resumed stream needs the same ones even if `path` has changed."""
        stored: _Stored = self.path, [(key, pilot.encode()) for key, pilot in self.by_key.items()]
        write_file(Folder(output, durable=True), _STORED, msgspec.msgpack.encode(stored))

    @staticmethod
    def saved(path: str, output: str) -> GivenPilots | None:
        """The pilots that `save` stored, or None if they are absent, damaged or from another `path`."""
        if (data := (files := Folder(output)).read(_STORED)) is None:
            return None
        try:
            source, pilots = msgspec.msgpack.decode(contents_of(data), type=_Stored)
            return GivenPilots(path, {key: Pilot.decode(each) for key, each in pilots}) if source == path else None
        except (InputError, msgspec.DecodeError, UnicodeDecodeError):
            _LOG.warning("%s is damaged, so the pilots are made from %s again", files.path(_STORED), path)
            return None

    @staticmethod
    def read(path: str, shape: Shape, options: FitOptions, keyed: bool) -> GivenPilots:
        """Makes pilots by fitting saved sketches. `path` is an output folder, a snapshot's folder or a file in one."""
        files = _sketch_files(path)
        if not keyed and None not in files:
            if len(files) > 1:
                raise InputError(
                    f"--pilot {path} has a model for each key, and this run has no keys: name one snapshot"
                )
            files = {None: files.popitem()[1]}
        pilots = {key: pilot for key, file in files.items() if (pilot := _pilot_in(file, shape, options))}
        if not pilots:
            raise InputError(f"--pilot {path} holds no model")
        return GivenPilots(path, pilots)


def _sketch_files(path: str) -> dict[str | None, str]:
    """The sketch file under `path` that each key's pilot is to be fitted from."""
    if path.endswith(".avro") and not path.endswith("/model.avro"):
        return {None: path}
    files = Folder(path.removesuffix(f"/{MODEL}").removesuffix("/model.avro"))
    names = set(files.names())
    if SKETCH in names:
        return {None: files.path(SKETCH)}
    folders = sorted({found[1] for name in names if (found := SNAPSHOT_FILE.fullmatch(name))})
    if not folders and MODEL not in names:
        raise InputError(f"--pilot {path} holds no snapshots: name an earlier --output, or one snapshot in it")
    if not (folders := [folder for folder in folders if f"{folder}/{SKETCH}" in names]):
        raise InputError(f"--pilot {path} holds no {SKETCH}: make it with --save_sketch")
    by_key: dict[str | None, list[tuple[Document, str]]] = {}
    for folder in folders:
        if (document := SnapshotStore(files.root).read(folder)) and document["coefficients"] is not None:
            by_key.setdefault(document["key"], []).append((document, files.path(f"{folder}/{SKETCH}")))
    if not by_key:
        raise InputError(f"--pilot {path} holds no model")
    return {key: _last_large(snapshots) for key, snapshots in by_key.items()}


def _last_large(snapshots: Sequence[tuple[Document, str]]) -> str:
    """The file of the last window that is not much smaller than the largest. The very last is often incomplete."""
    most = max(document["rows"] for document, _ in snapshots)
    return [file for document, file in snapshots if document["rows"] >= most / 4][-1]


def _pilot_in(file: str, shape: Shape, options: FitOptions) -> Pilot | None:
    """Fits the sketch in a file with this run's options, and makes a pilot of it. None if it gives no model."""
    sketch, _ = read_sketch(file)
    require_alike(sketch.shape, shape, f"--pilot {file}", "this run")
    pilot = pilot_of(analyse(sketch, options), file.removesuffix(f"/{SKETCH}"), shape=shape)
    return pilot and in_order_of(shape, pilot, sketch.shape)


def require_alike(theirs: Shape, ours: Shape, they: str, we: str) -> None:
    """Raises `InputError` unless a pilot from a sketch of the shape `theirs` suits sketches of the shape `ours`.

    `they` and `we` are the names of the two in the message.
    """
    lacks, extra = sorted({*ours.features} - {*theirs.features}), sorted({*theirs.features} - {*ours.features})
    if differences := [
        f"it {verb} {listing(names)}" for verb, names in (("lacks", lacks), ("also has", extra)) if names
    ]:
        raise InputError(f"{they} has other features than {we}: {', and '.join(differences)}")
    if theirs.has_trials != ours.has_trials:
        raise InputError(f"{they} and {we} must both have a field of trials, or neither")
    if theirs.logistic != ours.logistic:
        raise InputError(
            f"{they} was made for {losses_for(theirs.logistic)}, and {we} is for {losses_for(ours.logistic)}"
        )


def in_order_of(ours: Shape, pilot: Pilot, theirs: Shape) -> Pilot:
    """Reorders a pilot's terms from the features of the shape `theirs` to those of `ours`."""
    return replace(pilot, terms=pilot.terms[[0, *(1 + theirs.features.index(name) for name in ours.features)]])
