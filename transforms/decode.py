"""Turns another job's records into batches of events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._events.batch import EventBatch
from sketchfit._events.records import decode_records
from sketchfit._events.spec import EventSpec
from transforms import metrics
from transforms.io.gather import Gather
from transforms.io.rejected import RejectedEvents, describe


@dataclass(eq=False)
class DecodeEvents(beam.PTransform):
    """From dicts, or batches of them (lists, Arrow tables or record batches, DataFrames), to batches of events.

    Args:
        spec: Which fields mean what. Rows need an id, because an element has no position to be known by.
        output: The folder under which bad events go to `rejected/`. Without one, a bad event fails the job.
    """

    spec: EventSpec
    output: str | None = None

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        return (
            records
            | beam.WindowInto(beam.window.GlobalWindows())
            | beam.ParDo(Gather())
            | beam.ParDo(_Decode(self.spec, self.output)).with_output_types(EventBatch)
        )


class _Decode(beam.DoFn):
    def __init__(self, spec: EventSpec, output: str | None) -> None:
        self._spec = spec
        self._rejected = RejectedEvents(output) if output else None

    def process(self, elements: list[Any]) -> Iterator[EventBatch]:
        for are_dicts, run in groupby(elements, lambda element: isinstance(element, dict)):
            for records in [list(run)] if are_dicts else run:
                decoded = decode_records(records, self._spec)
                if self._rejected:
                    self._rejected.account(decoded)
                elif decoded.rejections:
                    raise InputError(f"{describe(decoded.rejections[0])} (give DecodeEvents an output to go on)")
                else:
                    metrics.READ.inc(decoded.read)
                    metrics.SKIPPED.inc(decoded.skipped)
                yield decoded.batch
