"""Turns another job's records into batches of events."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.arguments import OF_EVENTS, as_arguments
from sketchfit._base.errors import InputError
from sketchfit._events.batch import Decoded, EventBatch
from sketchfit._events.paths import as_dict
from sketchfit._events.records import decode_records, is_batch
from sketchfit._events.spec import EventSpec
from transforms import metrics
from transforms.io.gather import Gather
from transforms.rejections.events import RejectedEvents, describe


@dataclass(eq=False)
class DecodeEvents(beam.PTransform):
    """Checks your job's records and turns them into batches of events, which `SketchWindows` takes.

    An element may be one record (a dict, a `beam.Row`, a named tuple or a dataclass) or a batch of them (a list, an
    Arrow table or a DataFrame). Batches are much faster. Every record needs an id.

    Args:
        spec: Says which fields are the label, the features, the time and so on.
        output: Bad events are written to `rejected/` under this folder. Without it, a bad event fails the job.

    Example:
        >>> rows = [beam.Row(id=1, price=2.5, returned=True), beam.Row(id=2, price=4.0, returned=False)]
        >>> spec = EventSpec(label="returned", features=["price"])
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = pipeline | beam.Create([rows]) | DecodeEvents(spec) | beam.Map(len) | beam.Map(print)
        2
    """

    spec: EventSpec
    output: str | os.PathLike[str] | None = None

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        self.spec.require_features()
        if self.spec.upsert:
            raise InputError("`upsert` needs events in order, which a PCollection does not keep: use the command")
        return (
            records
            | beam.WindowInto(beam.window.GlobalWindows())
            | beam.ParDo(Gather(len(self.spec.feature_names)))
            | beam.ParDo(_Decode(self.spec, self.output)).with_output_types(EventBatch)
        )


class _Decode(beam.DoFn):
    def __init__(self, spec: EventSpec, output: str | os.PathLike[str] | None) -> None:
        self._spec = spec
        self._rejected = RejectedEvents(os.path.expanduser(output)) if output else None

    def process(self, elements: list[Any]) -> Iterator[EventBatch]:
        for are_batches, run in groupby(elements, is_batch):
            for records in run if are_batches else [list(run)]:
                decoded = _for_python(decode_records(_with_dicts(records), self._spec))
                if self._rejected:
                    self._rejected.account(decoded)
                elif decoded.rejections:
                    raise InputError(f"{describe(decoded.rejections[0])} (give DecodeEvents an `output` to go on)")
                else:
                    metrics.READ.inc(decoded.read)
                    metrics.SKIPPED.inc(decoded.skipped)
                yield decoded.batch


def _with_dicts(records: Any) -> Any:
    if not isinstance(records, Sequence | np.ndarray):
        return records
    return [record if type(record) is dict else as_dict(record, _without_beam) for record in records]


def _without_beam(value: Any) -> Any:
    return value.to_utc_datetime(has_tz=True) if isinstance(value, Timestamp) else value


def _for_python(decoded: Decoded) -> Decoded:
    """The advice in its messages names the arguments of `EventSpec`."""
    rejections = [replace(each, reason=as_arguments(each.reason, OF_EVENTS)) for each in decoded.rejections]
    warnings = {code: as_arguments(message, OF_EVENTS) for code, message in decoded.warnings.items()}
    return replace(decoded, rejections=rejections, warnings=warnings)
