"""A Kafka topic to read, and look-ups of its bounds and of where its log was truncated."""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

from sketchfit._base.errors import InputError
from sketchfit._base.times import MILLISECOND
from transforms.io.kafka.client import KafkaClient, KafkaConnection, Unreachable

CONNECT_SECONDS = 10.0
_RETRY_SECONDS = 0.5

# The consumer's settings. `--kafka_config` can override the defaults, but not the fixed ones.
_DEFAULTS = {
    "fetch.queue.backoff.ms": 10,  # the default pauses for a second whenever the queue is full
    "fetch.wait.max.ms": 100,
    "queued.max.messages.kbytes": 32_768,
    "reconnect.backoff.max.ms": 2_000,
    "session.timeout.ms": 6_000,  # no group is joined, so this is only how long a commit that fails delays a stop
}
_FIXED = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "group.protocol": "classic",
    "isolation.level": "read_committed",
}


class TopicExtent(NamedTuple):
    """A topic's id, and the first and the end offset of each partition."""

    topic_id: str
    """The topic's id, or "" if the cluster does not give one."""
    bounds: dict[int, tuple[int, int]]
    at_time: Mapping[int, int] = MappingProxyType({})
    """The offset of each partition's first message from the time of `--start` on, where there is such a message."""
    config: Mapping[str, str] = MappingProxyType({})
    """The topic's settings. They are asked for only if a partition no longer begins at offset 0."""


@dataclass(frozen=True)
class KafkaSource:
    """A topic, with the options for reading it."""

    connection: KafkaConnection
    group: str
    start: str | int = "earliest"
    """Where a first run starts: `earliest`, `latest` or a time. Partitions that appear later start at offset 0."""
    accept_gaps: bool = False

    def consumer(self, **fixed: Any) -> KafkaClient:
        return KafkaClient(self.connection, "Consumer", _DEFAULTS, _FIXED | {"group.id": self.group} | fixed)

    def admin(self) -> KafkaClient:
        return KafkaClient(self.connection, "AdminClient", {"reconnect.backoff.max.ms": 2_000}, {})

    def extent(self) -> TopicExtent:
        """Asks for the topic's id and bounds.

        It tries for about ten seconds, since a broker may be starting, and then fails, since the address may be
        misspelt.
        """
        deadline = time.monotonic() + CONNECT_SECONDS
        with closing((kafka := self.consumer()).client):
            while True:
                try:
                    bounds = {number: bounds_of(kafka, number) for number in kafka.leaders(CONNECT_SECONDS)}
                    at_time = _offsets_at(kafka, bounds, self.start) if isinstance(self.start, int) else {}
                    # The id is asked of the controller, so it stays unknown if the cluster lists no such broker.
                    if not kafka.has_controller:
                        return TopicExtent("", bounds, at_time)
                    admin, is_cut = self.admin(), any(first for first, _ in bounds.values())
                    topic_id = admin.topic_id(CONNECT_SECONDS)
                    return TopicExtent(topic_id, bounds, at_time, admin.topic_config(CONNECT_SECONDS) if is_cut else {})
                except Unreachable as error:
                    kafka.client.poll(0)
                    if time.monotonic() + _RETRY_SECONDS >= deadline:
                        raise InputError(kafka.unreachable(error)) from None
                    time.sleep(_RETRY_SECONDS)

    def first_offsets(self, extent: TopicExtent) -> dict[int, int]:
        """The offset at which a first run starts in each partition."""
        is_earliest = self.start == "earliest"
        return {p: first if is_earliest else extent.at_time.get(p, end) for p, (first, end) in extent.bounds.items()}

    def shared_until(self, partition: int, wanted: int, epoch: int | None) -> int:
        """Finds where a partition's log was truncated, by bisection. Returns `wanted` if it was not.

        The partition had been read up to the offset `wanted`, and its last message had this leader `epoch`. A log is
        cut only when its leader changes, so whatever took the place of the lost messages has a later epoch.
        """
        with closing((kafka := self.consumer(**{"queued.min.messages": 1})).client):
            first, end = bounds_of(kafka, partition)

            @cache
            def next_from(offset: int) -> tuple[int, bool]:
                """The offset of the first message from here on, and whether that is of a later epoch or is the end."""
                kafka.client.assign([kafka.library.TopicPartition(kafka.address.topic, partition, offset)])
                while (message := kafka.client.poll(CONNECT_SECONDS)) is not None:  # a tombstone is falsy
                    if message.error() is None:
                        return message.offset(), (message.leader_epoch() or 0) > (epoch or 0)
                    if message.error().code() == kafka.library.KafkaError._PARTITION_EOF:
                        return end, True
                raise Unreachable(f"no message came from offset {offset}")

            offsets = range(first, min(wanted, end))
            if epoch is None or not offsets or not next_from(offsets[-1])[1]:
                return min(wanted, end)
            parting = first + bisect_left(offsets, True, key=lambda offset: next_from(offset)[1])
            # Compaction and transactions leave offsets without a message, which prove no cut.
            return wanted if next_from(parting)[0] >= wanted else parting


def _offsets_at(kafka: KafkaClient, partitions: Iterable[int], micros: int) -> dict[int, int]:
    """The offset of each partition's first message from this time on. Partitions that have none are left out."""
    asked = [kafka.library.TopicPartition(kafka.address.topic, each, micros // MILLISECOND) for each in partitions]
    try:
        found = kafka.client.offsets_for_times(asked, CONNECT_SECONDS)
    except kafka.library.KafkaException as error:
        raise Unreachable(kafka.redacted(error.args[0].str())) from None
    if failure := next((each.error for each in found if each.error), None):
        raise Unreachable(kafka.redacted(failure.str()))
    return {each.partition: each.offset for each in found if each.offset >= 0}


def bounds_of(kafka: KafkaClient, partition: int) -> tuple[int, int]:
    """A partition's first offset, and the one after its last."""
    try:
        where = kafka.library.TopicPartition(kafka.address.topic, partition)
        return kafka.client.get_watermark_offsets(where, CONNECT_SECONDS)
    except kafka.library.KafkaException as error:
        raise Unreachable(kafka.redacted(error.args[0].str())) from None
