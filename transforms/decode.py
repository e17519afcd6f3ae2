"""Turns another job's records into batches of events."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from transforms.arguments import in_global_window, made
from transforms.io.gather import Gather
from transforms.records import RecordDecoder


@dataclass(eq=False)
class DecodeEvents(beam.PTransform):
    """Checks your job's records and turns them into batches of events, which `SketchWindows` takes.

    An element may be one record (a dict, a `beam.Row`, a named tuple or a dataclass) or a batch of them (a list, an
    Arrow table or a DataFrame). Batches are much faster. Every record needs an id.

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

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        decoder = RecordDecoder(spec := made(EventSpec, self.spec), self.output)
        return (
            in_global_window(records)
            | beam.ParDo(Gather(len(spec.feature_names)))
            | "ParDo(_Decode)" >> beam.FlatMap(decoder.batches).with_output_types(EventBatch)
        )
