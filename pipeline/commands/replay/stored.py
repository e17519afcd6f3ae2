"""A run as its output folder records it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING
from sketchfit._base.windows import Windows
from sketchfit._events.spec import EventSpec, shape_for
from sketchfit._pilots import AUTO
from sketchfit._pilots.choice import Pilots
from sketchfit._pilots.earlier import EarlierPilots
from sketchfit._pilots.given import GivenPilots
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.evaluation import saved_sketch
from sketchfit._snapshots.layout import MODEL_AVRO, RUN, SKETCH, SNAPSHOT_FILE
from sketchfit._snapshots.run_settings import read_settings
from sketchfit._snapshots.store import SnapshotStore


@dataclass(frozen=True)
class StoredRun:
    files: Folder
    input: str
    streaming: bool
    spec: EventSpec
    shape: Shape
    fit: FitOptions
    windows: Windows | None
    store: SnapshotStore
    """It saves sketches and Avro if the run did."""
    pilot: str | None

    @staticmethod
    def of(files: Folder) -> StoredRun:
        settings: dict[str, Any] = read_settings(files) or {}
        try:
            spec = EventSpec(**_chosen({"verbatim": True} | settings, EventSpec))
            shape = shape_for(spec, **{name: settings[name] for name in ("buckets", "copies", "level_ratio", "seed")})
        except (KeyError, TypeError):
            raise InputError(f"{files.path(RUN)} does not tell how events were read") from None
        windows = None
        if settings.get("window"):
            timing = {name: settings.get(name) for name in ("slide", "allowed_lateness")}
            timing["timezone"] = settings.get("window_timezone")
            windows = Windows(settings["window"], cumulative=spec.cumulative, **timing)
        leaves = {name.rpartition("/")[2] for name in files.names() if SNAPSHOT_FILE.fullmatch(name)}
        store = SnapshotStore(files.root, save_sketch=SKETCH in leaves or not leaves, avro=MODEL_AVRO in leaves)
        fit = FitOptions(**_chosen(settings, FitOptions))
        streaming = "allowed_lateness" in settings
        return StoredRun(files, settings["input"], streaming, spec, shape, fit, windows, store, settings.get("pilot"))

    def stream_pilots(self) -> Pilots | None:
        if self.pilot == AUTO and self.windows:  # what is old enough to be deleted is for the stream to say
            return EarlierPilots(self.files.root, self.shape, self.fit, self.windows, retain=-BEGINNING)
        return GivenPilots.saved(self.pilot, self.files.root) if self.pilot else None

    def saved_sketch(self, folder: str) -> Sketch | None:
        """That of a snapshot, if it was saved with it."""
        return None if (document := self.store.read(folder)) is None else saved_sketch(self.files.root, document)


def _chosen(settings: dict[str, Any], kind: Any) -> dict[str, Any]:
    return {field.name: settings[field.name] for field in fields(kind) if field.name in settings}
