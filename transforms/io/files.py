"""Reads files in splits, which the workers share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from sketchfit._events.batch import EventBatch
from sketchfit._events.files import FilePlan, read_split
from sketchfit._events.spec import EventSpec
from transforms.io.rejected import RejectedEvents


@dataclass(eq=False)
class ReadFiles(beam.PTransform):
    """Batches of events. Bad events go to `rejected/` under `output`."""

    plan: FilePlan
    output: str

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        return (
            begin
            | "Splits" >> beam.Create(self.plan.splits).with_output_types(Any)
            | "Read" >> beam.ParDo(_Read(self.plan.spec, self.output)).with_output_types(EventBatch)
        )


class _Read(beam.DoFn):
    def __init__(self, spec: EventSpec, output: str) -> None:
        self._spec, self._rejected = spec, RejectedEvents(output)

    def process(self, split: Any) -> Iterator[EventBatch]:
        for decoded in read_split(split, self._spec):
            self._rejected.account(decoded)
            yield replace(decoded.batch, origin=None)
