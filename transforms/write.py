"""`WriteSnapshots`, which writes snapshots to storage."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from sketchfit._base.keywords import checks_keywords
from sketchfit._snapshots.all_keys import is_of_small_key
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.fitting import is_small
from sketchfit._snapshots.merged import remove_merged
from sketchfit._snapshots.news import ChangeNotifier
from sketchfit._snapshots.precision import remedy_for
from sketchfit._snapshots.store import PendingSnapshot, SnapshotStore
from transforms import metrics
from transforms.arguments import ADVICE
from transforms.batches import Batches
from transforms.elements import Snapshot

HELD = "held"
"""The output for the snapshots that a rebuilt or restored stream holds back until it has caught up with its topic.

Only a stream on one machine has any.
"""

_MOST_SNAPSHOTS, _MOST_BYTES = 500, 2**24  # of a batch
_LONGEST_WAIT = 1.0  # seconds


@checks_keywords(ADVICE)
@dataclass(eq=False)
class WriteSnapshots(beam.PTransform):
    """Writes each `Snapshot` as a `model.json` under `output`, and passes on its fields as they were stored.

    A file is replaced atomically, and never by an older revision. Where windows merge, as sessions do, the snapshot of
    the merged window removes those of its parts.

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
    # Only the command sets the rest. `_Write` describes the last two.
    # A number that rises when a stream on one machine rebuilds or restores its state.
    _generation: int | None = field(default=None, repr=False)
    # Whether a window's first snapshot may be flushed to disk as late as the stream's next checkpoint.
    _can_wait: bool = field(default=False, repr=False)
    # Whether reading the same events again may count fewer changes, as it can under `--upsert`.
    _recounts: bool = field(default=False, repr=False)
    _one_by_one: bool = field(default=False, repr=False)
    _processes: int = field(default=0, repr=False)

    def expand(self, snapshots: beam.PCollection) -> beam.PCollection:
        output = os.path.expanduser(self.output)
        store = SnapshotStore(output, self.save_sketch, self.avro, self._generation, self._can_wait, self._recounts)
        write = _Write(store, self._one_by_one, self._processes)
        if snapshots.windowing.windowfn.is_merging():
            # A bounded run's windows are definitive, so it also removes a larger window that an earlier run left.
            write.tidy = partial(remove_merged, output, is_last_word=snapshots.is_bounded)
        return snapshots | beam.ParDo(write).with_output_types(dict)


class _Write(beam.DoFn):
    """Writes snapshots in batches.

    A batch needs only one listing of `gaps/` and one flush to disk, and its writes to a remote folder run in parallel.
    """

    def __init__(self, store: SnapshotStore, one_by_one: bool, processes: int) -> None:
        """Sets up the step. With `one_by_one`, each snapshot is stored at once, because the next fit may read it.

        `processes` is how many helper processes may write. A helper can neither hold a snapshot back nor log a warning,
        which may be needed when one is replaced. So only a run on files into a folder without results has helpers.
        """
        self._store, self._processes = store, processes
        self._most = 1 if one_by_one else _MOST_SNAPSHOTS
        self.tidy: Callable[[list[Document]], None] | None = None
        """A callback that gets each batch once it is stored."""

    def setup(self) -> None:
        self._held = list[PendingSnapshot]()
        work = partial(self._store.write_all, notifier=ChangeNotifier(self._store.root), hold=self._held.append)
        self._batches = Batches(
            work, most=self._most, most_bytes=_MOST_BYTES, longest_wait=_LONGEST_WAIT, processes=self._processes
        )

    def start_bundle(self) -> None:
        self._batches.clear()
        self._held.clear()

    def process(
        self,
        snapshot: Snapshot,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        sketch, place = snapshot.sketch, WindowedValue(None, timestamp, (window,), pane)
        item = snapshot.document, sketch if self._store.save_sketch else None
        # Only small windows go to helpers. The runner's own threads already keep the cores busy with larger ones.
        is_full = self._batches.add(place, item, sketch.nbytes, may_share=bool(self._processes) and is_small(sketch))
        if is_full or sketch.has_buckets:  # write a large window at once, as the next fit may be slow
            yield from self._write_batch(wait=sketch.has_buckets)

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._write_batch(wait=True)
        self.teardown()

    def teardown(self) -> None:
        self._batches.close()

    def _write_batch(self, wait: bool) -> Iterator[Any]:
        for places, stored in self._batches.finish(wait):
            _count(stored)
            if self.tidy:
                self.tidy([each for each in stored if each])
            yield from (place.with_value(each) for place, each in zip(places, stored, strict=True) if each)
            yield from (beam.pvalue.TaggedOutput(HELD, places[0].with_value(each)) for each in self._held)
            self._held.clear()


def _count(stored: list[Document | None]) -> None:
    """Adds a batch of snapshots to the metrics. None stands for one that was not written, as a newer one was stored."""
    written = [document for document in stored if document]
    imprecise = [document for document in written if remedy_for(document)]
    metrics.NOT_WRITTEN.inc(len(stored) - len(written))
    metrics.SNAPSHOTS.inc(len(written))
    metrics.ROWS.inc(sum(document["rows"] for document in written if not is_of_all_keys(document)))
    metrics.SMALL_KEYS.inc(sum(map(is_of_small_key, written)))
    metrics.WITHOUT_MODEL.inc(sum(document["coefficients"] is None for document in written))
    metrics.WITH_WARNINGS.inc(sum(bool(document["warnings"]) for document in written))
    metrics.IMPRECISE.inc(len(imprecise))
    metrics.LAST_IMPRECISE.extend(imprecise)
    for warning in (warning for document in written for warning in document["warnings"]):
        metrics.warned_of(warning["code"]).inc()
        metrics.WARNED[warning["code"]] = warning["message"]
