"""Reads Pub/Sub on Dataflow with the service's own reader, which acknowledges the messages itself.

## Dataflow

Dataflow drops Pub/Sub's redeliveries by their message id, but does not promise to pass that id on. Without it,
`rejected/` shows a generated id.

Cloud Storage allows each object one write a second. If a snapshot there is amended twice within a second, the second
write is tried again, which holds up its worker for a second or two.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np

from sketchfit._events.batch import EventBatch, Messages
from sketchfit._events.spec import EventSpec
from sketchfit._input.messages import MessageDecoder
from sketchfit._stream.settings import StreamSettings
from transforms.io.address import PubSubAddress
from transforms.io.gather import Gather
from transforms.lateness.reject_late import RejectLate
from transforms.rejections.events import RejectedEvents
from transforms.rejections.share import RecentShare


@dataclass(eq=False)
class ReadPubSubOnDataflow(beam.PTransform):
    """Reads a subscription into batches of events, with Dataflow's own reader.

    The service cannot look into a message, so its watermark and duplicate ids come from attributes.
    """

    address: PubSubAddress
    spec: EventSpec
    settings: StreamSettings
    time_attribute: str | None = None
    id_attribute: str | None = None

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        read = beam.io.ReadFromPubSub(
            subscription=self.address.path,
            id_label=self.id_attribute,
            timestamp_attribute=self.time_attribute,
            with_attributes=True,
        )
        return begin | read | DecodePubSub(self.address.path, self.spec, self.settings)


@dataclass(eq=False)
class DecodePubSub(beam.PTransform):
    """Turns `PubsubMessage` elements into batches of events that are not too late."""

    source: str
    spec: EventSpec
    settings: StreamSettings

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        decode = _DecodeMessages(self.source, self.spec, self.settings)
        return (
            messages
            | "KeepTime" >> beam.Map(_with_time)
            | "Gather" >> beam.ParDo(Gather(len(self.spec.feature_names), _bytes_of))
            | "Decode" >> beam.ParDo(decode).with_output_types(EventBatch)
            | RejectLate(self.settings)
        )


def _bytes_of(message: dict[str, Any]) -> int:
    return len(message["data"])


def _with_time(message: Any, timestamp: Any = beam.DoFn.TimestampParam) -> dict[str, Any]:
    """A message's data, id and time.

    A message without an id gets a random one, since rows that have no id of their own must not all get the same.
    """
    return {"data": message.data, "id": message.message_id or f"unknown-{uuid.uuid4().hex}", "time": timestamp.micros}


class _DecodeMessages(beam.DoFn):
    def __init__(self, source: str, spec: EventSpec, settings: StreamSettings) -> None:
        self._source, self._spec, self._rejected = source, spec, RejectedEvents(settings.output)
        self._share = RecentShare(settings.max_rejected_share)

    def setup(self) -> None:
        self._decoder = MessageDecoder(self._spec)

    def process(self, gathered: list[dict[str, Any]]) -> Iterator[EventBatch]:
        values, ids, times = ([message[name] for message in gathered] for name in ("data", "id", "time"))
        decoded = self._decoder.decode(Messages(self._source, values, ids, np.array(times, np.int64)))
        self._share.check(decoded.read, decoded.rejections)
        self._rejected.account(decoded)
        yield decoded.batch
