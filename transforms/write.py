"""Writes snapshots to storage."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.news import News
from sketchfit._snapshots.precision import remedy_for
from sketchfit._snapshots.store import SnapshotStore, Waiting
from transforms import metrics
from transforms.elements import Snapshot

HELD = "held"
"""The output for the snapshots that wait until their generation has caught up. Only a local stream has any."""

_LONGEST_WAIT = 1.0  # seconds


@dataclass(eq=False)
class WriteSnapshots(beam.PTransform):
    """Writes each `Snapshot` as a `model.json` under `output`, and passes on its fields as they were stored.

    A file is replaced atomically, and never by an older revision.

    Args:
        output: A folder on any of Beam's file systems.
        save_sketch: Whether to write `sketch.avro` too, which `merge` and `sketchfit.Sketch.load` read.
        avro: Whether to write the snapshot as `model.avro` too.

    Example:
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     snapshots = pipeline | beam.Create([WindowSketch("north", None, Sketch(Shape(["x"])))]) | FitModels()
        ...     _ = snapshots | WriteSnapshots("models") | beam.Map(lambda stored: print(stored["revision"]))
        1
    """

    output: str | os.PathLike[str]
    _: KW_ONLY
    save_sketch: bool = False
    avro: bool = False
    _generation: int | None = field(default=None, repr=False)
    _can_wait: bool = field(default=False, repr=False)
    _recounts: bool = field(default=False, repr=False)
    _one_by_one: bool = field(default=False, repr=False)

    def expand(self, snapshots: beam.PCollection) -> beam.PCollection:
        output = os.path.expanduser(self.output)
        store = SnapshotStore(output, self.save_sketch, self.avro, self._generation, self._can_wait, self._recounts)
        return snapshots | beam.ParDo(_Write(store, self._one_by_one)).with_output_types(dict)


class _Write(beam.DoFn):
    """Gathers a bundle's snapshots, since the store lists, syncs and waits for an object store once for many."""

    MOST, MOST_BYTES = 500, 2**24

    def __init__(self, store: SnapshotStore, one_by_one: bool) -> None:
        self._store, self._news, self._most = store, News(store.root), 1 if one_by_one else self.MOST

    def start_bundle(self) -> None:
        self._gathered: list[tuple[Document, Sketch | None]] = []
        self._places: list[tuple[Any, ...]] = []
        self._bytes, self._since = 0, 0.0

    def process(
        self,
        snapshot: Snapshot,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        self._since = self._since or time.monotonic()
        self._gathered.append((snapshot.document, snapshot.sketch if self._store.save_sketch else None))
        self._places.append((timestamp, (window,), pane))
        self._bytes += snapshot.sketch.nbytes
        is_late = snapshot.sketch.has_buckets or time.monotonic() > self._since + _LONGEST_WAIT  # the next may be slow
        if len(self._gathered) >= self._most or self._bytes > self.MOST_BYTES or is_late:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        gathered, places, held = self._gathered, self._places, list[Waiting]()
        if not gathered:
            return
        self.start_bundle()
        stored = self._store.write_all(gathered, self._news, held.append)
        _count(stored)
        yield from (WindowedValue(each, *place) for each, place in zip(stored, places, strict=True) if each)
        yield from (beam.pvalue.TaggedOutput(HELD, WindowedValue(each, *places[0])) for each in held)


def _count(stored: list[Document | None]) -> None:
    written = [document for document in stored if document]
    imprecise = [document for document in written if remedy_for(document)]
    metrics.NOT_WRITTEN.inc(len(stored) - len(written))
    metrics.SNAPSHOTS.inc(len(written))
    metrics.ROWS.inc(sum(document["rows"] for document in written))
    metrics.WITHOUT_MODEL.inc(sum(document["coefficients"] is None for document in written))
    metrics.WITH_WARNINGS.inc(sum(bool(document["warnings"]) for document in written))
    metrics.IMPRECISE.inc(len(imprecise))
    metrics.LAST_IMPRECISE.extend(imprecise)
    for warning in (warning for document in written for warning in document["warnings"]):
        metrics.warned_of(warning["code"]).inc()
        metrics.WARNED[warning["code"]] = warning["message"]
