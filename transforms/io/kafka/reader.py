"""Reads some or all of a Kafka topic's partitions, from offsets that the caller keeps.

Partitions are assigned, not subscribed to: offsets belong in the same checkpoint as the sketches that hold their
events. They are committed to the group afterwards, only so that lag shows in the usual tools.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.times import MILLISECOND
from sketchfit._events.batch import Messages
from transforms.io.kafka.client import KafkaClient, KafkaConnection, Unreachable

BATCH = 20_000
CONNECT_SECONDS = 10.0
_PROBE_SECONDS = 2.0
_BATCH_BYTES = 8 * 2**20  # a message can hold thousands of events

_DEFAULTS = {
    "fetch.queue.backoff.ms": 10,  # the default pauses for a second whenever the queue is full
    "fetch.wait.max.ms": 100,
    "queued.max.messages.kbytes": 32_768,
    "reconnect.backoff.max.ms": 2_000,
}
_FIXED = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class KafkaSource:
    connection: KafkaConnection
    group: str
    start: str = "earliest"
    """Where a first run starts: `earliest` or `latest`. Partitions that appear later start at their beginning."""
    accept_gaps: bool = False

    def consumer(self) -> KafkaClient:
        return KafkaClient(self.connection, "Consumer", _DEFAULTS, _FIXED | {"group.id": self.group})

    def first_offsets(self) -> dict[int, int]:
        """Where each partition starts. It fails quickly, because a first run's address may be misspelt."""
        kafka = self.consumer()
        try:
            return {number: _bounds(kafka, number)[self.start == "latest"] for number in kafka.leaders(CONNECT_SECONDS)}
        except Unreachable as error:
            kafka.client.poll(0)
            raise InputError(kafka.unreachable(error)) from None
        finally:
            kafka.client.close()


class KafkaReader:
    """Reads the partitions whose number is `share` modulo `shares`. It outlasts a broker's absence."""

    def __init__(self, source: KafkaSource, offsets: Mapping[int, int], share: int = 0, shares: int = 1) -> None:
        self.offsets = dict(offsets)
        """The next offset of each partition."""
        self.leaders: dict[int, bool] = {}
        """Every partition of the topic, and whether it answered lately."""
        self._source, self._share, self._shares = source, share, shares
        self._kafka = source.consumer()
        self._consumer, self._topic = self._kafka.client, source.connection.address.topic
        self._at_end: set[int] = set()
        self._batch = BATCH
        self._reachable, self._next_probe = True, 0.0
        self._consumer.assign([self._partition(*entry) for entry in self.offsets.items()])

    def name(self, partition: int) -> str:
        return f"{self._topic}/{partition}"

    def caught_up(self) -> dict[str, bool]:
        """An open transaction also ends what can be read, but messages wait behind it: that is no silence."""
        return {
            self.name(p): p in self._at_end and self.leaders.get(p, False) and not self._lag(p) for p in self.offsets
        }

    @property
    def at_end(self) -> bool:
        """Whether all that can be read has been, or nearly so: a busy topic never shows its end."""
        return all(p in self._at_end or (self._high(p) >= 0 and self._lag(p) < self._backlog) for p in self.offsets)

    @property
    def behind(self) -> bool:
        return sum(self._lag(p) for p in self.offsets if p not in self._at_end) >= self._backlog

    def poll(self, timeout: float, *, times: bool) -> list[Messages]:
        """Each partition's new messages, with their own `times` if those are needed."""
        if time.monotonic() >= self._next_probe:
            self._probe()
        runs: dict[int, list[Any]] = {}
        signals = []
        for message in self._consumer.consume(self._batch, timeout):
            if message.error() is None:
                runs.setdefault(message.partition(), []).append(message)
            else:
                signals.append(message)
        for partition, run in runs.items():
            self.offsets[partition] = run[-1].offset() + 1
            self._at_end.discard(partition)
        if sizes := [len(message) for run in runs.values() for message in run[:: len(run) // 8 + 1]]:
            self._batch = min(BATCH, 1 + _BATCH_BYTES * len(sizes) // max(sum(sizes), 1))
        for signal in signals:
            self._handle(signal)
        return [
            Messages(
                self.name(partition),
                [message.value() for message in run],
                [message.offset() for message in run],
                np.array([message.timestamp()[1] for message in run], np.int64) * MILLISECOND if times else None,
            )
            for partition, run in runs.items()
        ]

    def commit(self, offsets: Mapping[int, int], notes: Mapping[int, str] | None = None) -> None:
        """Does not wait, and a failure costs nothing but a stale lag. `notes` are for `read_notes`."""
        partitions = [self._partition(p, offset, *([notes[p]] if notes else [])) for p, offset in offsets.items()]
        if partitions and self._reachable:
            self._consumer.commit(offsets=partitions, asynchronous=True)

    def read_notes(self) -> list[str | None]:
        """What the readers of the other partitions last committed; None for each that is unknown."""
        others = [self._partition(p) for p in self.leaders if p not in self.offsets]
        try:
            return [found.metadata for found in self._consumer.committed(others, _PROBE_SECONDS)] if others else []
        except self._kafka.library.KafkaException as error:
            _LOG.warning("cannot read the group's offsets, so idle partitions wait: %s", error.args[0].str())
            return [None] * len(others)

    def close(self) -> None:
        self._consumer.close()

    @property
    def _backlog(self) -> int:
        """In messages."""
        return max(self._batch // 4, 1)

    def _partition(self, *fields: int | str) -> Any:
        return self._kafka.library.TopicPartition(self._topic, *fields)

    def _high(self, partition: int) -> int:
        """The offset after the last, as of the latest fetch; negative before the first."""
        return self._consumer.get_watermark_offsets(self._partition(partition), cached=True)[1]

    def _lag(self, partition: int) -> int:
        return max(self._high(partition) - self.offsets[partition], 0)

    def _probe(self) -> None:
        """Finds new partitions, and tells a silent topic from a silent broker."""
        try:
            self.leaders = self._kafka.leaders(_PROBE_SECONDS)
            for partition in self.leaders:
                if partition % self._shares == self._share and partition not in self.offsets:
                    self._start_over(partition)
            if not self._reachable:
                _LOG.warning("Kafka at %s answers again", self._kafka.address.servers)
            self._reachable = True
        except Unreachable as error:
            if self._reachable:
                _LOG.warning("%s; waiting for it", self._kafka.unreachable(error))
            self.leaders, self._reachable = dict.fromkeys(self.leaders, False), False
        self._next_probe = time.monotonic() + _PROBE_SECONDS

    def _start_over(self, partition: int) -> None:
        first, _ = _bounds(self._kafka, partition)
        if partition in self.offsets:
            self._consumer.incremental_unassign([self._partition(partition)])
        self._consumer.incremental_assign([self._partition(partition, first)])
        self.offsets[partition] = first

    def _handle(self, signal: Any) -> None:
        error, partition, codes = signal.error(), signal.partition(), self._kafka.library.KafkaError
        if error.code() == codes._PARTITION_EOF:
            if signal.offset() >= self.offsets[partition]:
                self.offsets[partition] = signal.offset()  # past any transaction markers, so that lag reaches 0
                self._at_end.add(partition)
        elif error.code() == codes._AUTO_OFFSET_RESET:
            self._mind_gap(partition)
        elif error.code() in (codes.UNKNOWN_TOPIC_OR_PART, codes._UNKNOWN_TOPIC, codes._UNKNOWN_PARTITION):
            self._next_probe = 0.0  # a broker that is starting says this too
        else:
            raise SketchfitError(f"cannot read {self.name(partition)}: {self._kafka.redacted(error.str())}")

    def _mind_gap(self, partition: int) -> None:
        wanted, (first, end) = self.offsets[partition], _bounds(self._kafka, partition)
        if wanted < first:
            gap = f"offsets {wanted} to {first - 1} of {self.name(partition)} were lost to retention unread"
        else:
            gap = f"{self.name(partition)} ends at offset {end}, but {wanted} is next: it was cut or created again"
        if not self._source.accept_gaps:
            raise SketchfitError(f"{gap}. Pass --accept_gaps to go on from offset {first}")
        _LOG.warning("%s. Going on from offset %d", gap, first)
        self._start_over(partition)


def _bounds(kafka: KafkaClient, partition: int) -> tuple[int, int]:
    """A partition's first offset, and the one after its last."""
    try:
        where = kafka.library.TopicPartition(kafka.address.topic, partition)
        return kafka.client.get_watermark_offsets(where, CONNECT_SECONDS)
    except kafka.library.KafkaException as error:
        raise Unreachable(kafka.redacted(error.args[0].str())) from None
