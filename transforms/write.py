"""Writes snapshots to storage."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import apache_beam as beam

from sketchfit._snapshots.news import News
from sketchfit._snapshots.precision import remedy_for
from sketchfit._snapshots.store import SnapshotStore, Waiting
from transforms import metrics
from transforms.elements import Snapshot

HELD = "held"
"""The output for the snapshots that wait until their generation has caught up. Only a local stream has any."""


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

    def expand(self, snapshots: beam.PCollection) -> beam.PCollection:
        output = os.path.expanduser(self.output)
        store = SnapshotStore(output, self.save_sketch, self.avro, self._generation, self._can_wait, self._recounts)
        return snapshots | beam.ParDo(_Write(store))


class _Write(beam.DoFn):
    def __init__(self, store: SnapshotStore) -> None:
        self._store, self._news = store, News(store.root)

    def finish_bundle(self) -> None:
        self._news.tell()

    def process(self, snapshot: Snapshot) -> Iterator[dict]:
        held: list[Waiting] = []
        if document := self._store.write(snapshot.document, snapshot.sketch, self._news, held.append):
            metrics.SNAPSHOTS.inc()
            metrics.ROWS.inc(document["rows"])
            metrics.WITHOUT_MODEL.inc(document["coefficients"] is None)
            metrics.WITH_WARNINGS.inc(bool(document["warnings"]))
            metrics.IMPRECISE.inc(is_imprecise := bool(remedy_for(document)))
            metrics.LAST_IMPRECISE.extend([document] * is_imprecise)
            for warning in document["warnings"]:
                metrics.warned_of(warning["code"]).inc()
                metrics.WARNED[warning["code"]] = warning["message"]
            yield document
        else:
            metrics.NOT_WRITTEN.inc()
        aside: list[Any] = [beam.pvalue.TaggedOutput(HELD, each) for each in held]
        yield from aside
