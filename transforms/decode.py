"""`DecodeEvents`, which turns the records of a user's own Beam job into batches of events."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from sketchfit._base.keywords import checks_keywords
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from transforms.arguments import ADVICE, as_instance, in_global_window
from transforms.io.gather import Gather
from transforms.messages import bytes_of
from transforms.records import RecordDecoder


@checks_keywords(ADVICE)
@dataclass(eq=False)
class DecodeEvents(beam.PTransform):
    """Checks your job's records or messages and turns them into batches of events, which `SketchWindows` takes.

    An element may be one record (a dict, a `beam.Row`, a named tuple or a dataclass), a raw message (bytes, text, or
    whatever Beam's `ReadFromKafka` and `ReadFromPubSub` give), or a batch (a list of those, an Arrow table or a
    DataFrame). Batches are much faster. Every record needs an id. It reads each `format` of changes that the command
    does. A `PCollection` has no order. So with `upsert=True`, each event needs a `sequence_field`, a position in its
    database's log, or the offset that `ReadFromKafka(with_metadata=True)` gives.

    Errors name the Python argument: where the command advises `--missing zero`, a transform advises `missing="zero"`.

    Args:
        spec: Says which fields are the label, the features and so on: an `EventSpec`, or a mapping of its arguments.
        output: Bad events are written to `rejected/` under this folder. Without it, a bad event fails the job.

    Example:
        >>> rows = [beam.Row(id=1, price=2.5, returned=True), beam.Row(id=2, price=4.0, returned=False)]
        >>> spec = EventSpec(label="returned", features=["price"])
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = pipeline | beam.Create([rows]) | DecodeEvents(spec) | beam.Map(len) | beam.Map(print)
        2
    """

    spec: EventSpec | Mapping[str, Any]
    output: str | os.PathLike[str] | None = None

    @property
    def _decoder(self) -> RecordDecoder:
        """The decoder for the spec. `SketchWindows` finds it by this name, through `upstream`."""
        return RecordDecoder(as_instance(EventSpec, self.spec, "the spec of DecodeEvents"), self.output)

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        decoder = self._decoder
        return (
            in_global_window(records)
            | beam.ParDo(Gather(len(decoder.spec.feature_names), bytes_of))
            | "ParDo(_Decode)" >> beam.FlatMap(decoder.batches).with_output_types(EventBatch)
        )
