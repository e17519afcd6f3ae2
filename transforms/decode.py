"""Turns another job's records into batches of events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import apache_beam as beam

from transforms import metrics
from transforms.errors import InputError
from transforms.events.batch import EventBatch
from transforms.events.records import decode_records
from transforms.events.spec import EventSpec
from transforms.rejected import RejectedEvents, describe
from transforms.sketch.shape import Shape


def shape_for(spec: EventSpec, **options: Any) -> Shape:
    """The shape of a sketch for these events. `options` are `Shape`'s own, such as `buckets` and `seed`."""
    weighted = spec.weight_field is not None
    return Shape(spec.feature_names, logistic=spec.logistic, weighted=weighted, encoding=spec.encoding, **options)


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


class Gather(beam.DoFn):
    """Gathers a bundle's elements into lists. Unlike `BatchElements`, it keeps the oldest element's timestamp."""

    SIZE = 20_000

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._oldest = beam.utils.timestamp.MAX_TIMESTAMP
        self._count = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._elements.append(element)
        self._oldest = min(self._oldest, timestamp)
        self._count += 1 if isinstance(element, dict) or not hasattr(element, "__len__") else len(element)
        if self._count >= self.SIZE:
            yield self._take()

    def finish_bundle(self) -> Iterator[Any]:
        if self._elements:
            yield self._take()

    def _take(self) -> Any:
        gathered = beam.window.GlobalWindows.windowed_value(self._elements, self._oldest)
        self.start_bundle()
        return gathered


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
