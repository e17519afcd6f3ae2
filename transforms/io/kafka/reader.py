"""Reads some or all of a Kafka topic's partitions, from offsets that the caller keeps.

Partitions are assigned, not subscribed to: offsets belong in the same checkpoint as the sketches that hold their
events. They are committed to the group afterwards, only so that lag shows in the usual tools.

The caller keeps the offsets in a `Position`, along with the topic's id and each partition's leader epoch (a number that
rises when its leader changes). By those the reader notices that the log is no longer the one that it was reading, and
then stops or jumps over the gap.

## Gaps

A **gap** is a stretch of [lost events](docs/guides/operating.md#kafka-has-lost-events). The run notices one even if a
truncated log has grown again. Before Kafka 2.8, a topic that was created again is noticed only if it is shorter than
the saved offset.

A gap's file in `gaps/` has its cause and the event times on either side. If no event follows, the gap extends to the
present. After a partition's offsets have moved backwards, rejections name it as `orders#2/0`, to tell them from earlier
ones at the same offsets.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.errors import SketchfitError
from sketchfit._base.reminders import Reminders
from sketchfit._base.times import MILLISECOND, SECOND
from sketchfit._events.batch import Messages
from sketchfit._formats.confluent import with_header_schema_id
from transforms.io.kafka.client import NoTopic, Unreachable
from transforms.io.kafka.position import Position
from transforms.io.kafka.source import CONNECT_SECONDS, KafkaSource, bounds_of
from transforms.io.stalls import Stalls

BATCH = 20_000  # the most messages in one poll
_PROBE_SECONDS = 2.0  # how often the broker is asked about the topic, and how long it may take to answer
_BATCH_BYTES = 8 * 2**20  # a message can hold thousands of events
# After a full poll, a partition that gave nothing may only be awaiting its turn. So only this share of the time counts
# towards reporting it as stalled.
_WHILE_BUSY = 0.1

_LOG = logging.getLogger(__name__)


class OffsetJump(NamedTuple):
    """A break in some partitions' offsets. It keeps their earlier names, since a jump back renames a partition."""

    old_names: dict[int, str]
    cause: str


class MessageParts(NamedTuple):
    """Which parts of a message to read beside its value. Each costs one more Python call for every message."""

    times: bool = False
    keys: bool = False
    headers: bool = False


class KafkaReader:
    """Reads the partitions that one worker is given, and advances its position. It waits for an unreachable broker."""

    def __init__(self, source: KafkaSource, position: Position) -> None:
        self.offsets = position.offsets
        self.leaders: dict[int, bool] = {}
        """Every partition of the topic, and whether it answered lately."""
        self.reachable = False
        self.jumps: list[OffsetJump] = []
        """The jumps that the caller has yet to take."""
        self._source, self._position = source, position
        self._kafka, self._admin = source.consumer(), source.admin()
        self._consumer, self._topic = self._kafka.client, source.connection.address.topic
        self._codes = self._kafka.library.KafkaError
        self._at_end, self._moved, self._out_of_range = set[int](), set[int](), set[int]()
        self._first_ends: dict[int, int] = {}
        self._repeats = Reminders(10 * SECOND)
        self._last_commit: tuple[Mapping[int, int], Mapping[int, str] | None] = {}, None
        self._batch, self._message_bytes = BATCH, 1
        self._reminders, self._next_probe = Reminders(), 0.0
        self._stalls, self._failed_checks = Stalls(), dict[int, str]()
        self._consumer.assign([self._partition(*entry) for entry in self.offsets.items()])

    def name(self, partition: int) -> str:
        """A partition's name, such as `orders/0`, or `orders#2/0` once its offsets have gone back."""
        return self._position.name(self._topic, partition)

    def caught_up(self) -> dict[str, bool]:
        """Whether each partition has been read to its end, by its name.

        Kafka also reports the end of a partition at an open transaction. Messages wait behind that, so such a partition
        is not caught up.
        """
        return {
            self.name(p): self._is_gone(p) or (p in self._at_end and self.leaders.get(p, False) and not self.lag(p))
            for p in self.offsets
        }

    @property
    def at_end(self) -> bool:
        """Whether every partition has been read nearly to its end. A busy topic never shows its very end."""
        waiting = (p for p in self.offsets if p not in self._at_end and not self._is_gone(p))
        return all(self._end_offset(p) >= 0 and self.lag(p) < self._backlog for p in waiting)

    @property
    def has_caught_up(self) -> bool:
        """Whether each partition has been read to where it ended when this was first asked."""
        for partition in self.offsets.keys() - self._first_ends.keys():
            if (end := 0 if self._is_gone(partition) else self._end_offset(partition)) >= 0:
                self._first_ends[partition] = end
        return all(p in self._at_end or at >= self._first_ends.get(p, at + 1) for p, at in self.offsets.items())

    @property
    def behind(self) -> bool:
        """Whether so many messages wait that the reader is working through a backlog."""
        return sum(self.lag(p) for p in self.offsets if p not in self._at_end) >= self._backlog

    def lag(self, partition: int) -> int:
        """How many offsets of a partition have yet to be read."""
        return 0 if self._is_gone(partition) else max(self._end_offset(partition) - self.offsets[partition], 0)

    def poll(self, timeout: float, needs: MessageParts) -> list[Messages]:
        """Fetches each partition's new messages. The caller must handle `jumps` first, as the messages follow them."""
        self._moved.clear()
        if time.monotonic() >= self._next_probe:
            self._probe()
        while self._out_of_range:
            self._verify(self._out_of_range.pop(), out_of_range=True)
        runs: dict[int, list[Any]] = {}
        signals, before, most = [], dict(self.offsets), self._batch
        for message in (fetched := self._consumer.consume(most, timeout)):
            if message.error() is None:
                runs.setdefault(message.partition(), []).append(message)
            else:
                signals.append(message)
        if sizes := [len(message) for run in runs.values() for message in run[:: len(run) // 8 + 1]]:
            self._message_bytes = max(sum(sizes) // len(sizes), 1)
            self._batch = min(BATCH, 1 + _BATCH_BYTES // self._message_bytes)
        self._moved.clear()  # from here on, a seek makes the messages just fetched from that partition void
        for partition, run in runs.items():
            if partition not in self._moved and self._is_in_doubt(partition, run[0]):
                self._verify(partition, out_of_range=False)
        for signal in signals:
            if signal.partition() not in self._moved:
                self._handle(signal, has_messages=signal.partition() in runs)
        taken = [self._take(partition, run, needs) for partition, run in runs.items() if partition not in self._moved]
        for signal in signals:
            if signal.partition() not in self._moved and signal.error().code() == self._codes._PARTITION_EOF:
                self._reach_end(signal.partition(), signal.offset())
        self._position.backlog = sum(map(self.lag, self.offsets)) * self._message_bytes
        self._stalls.note(self._stuck(before), _WHILE_BUSY if len(fetched) >= most else 1)
        return taken

    def commit(self, offsets: Mapping[int, int], notes: Mapping[int, str] | None = None) -> None:
        """Commits offsets to the consumer group without waiting. A failure only leaves the group's lag out of date.

        `notes` are texts that Kafka stores as each offset's metadata, where other readers find them with `read_notes`.
        """
        self._last_commit = dict(offsets), notes
        partitions = [self._partition(p, at, *([notes[p]] if notes else [])) for p, at in offsets.items()]
        if self.reachable and (partitions := [each for each in partitions if not self._is_gone(each.partition)]):
            self._consumer.commit(offsets=partitions, asynchronous=True)

    def committed(self) -> dict[int, tuple[int, str]] | None:
        """The group's offsets and notes. Empty if they may not be read, and None while the broker does not answer."""
        if time.monotonic() >= self._next_probe:
            self._probe()
        if not self.reachable:
            return None
        try:
            found = self._consumer.committed([self._partition(p) for p in self.offsets], CONNECT_SECONDS)
        except self._kafka.library.KafkaException as error:
            _LOG.warning(
                "cannot read the offsets of --group %s, so a restored folder may go unnoticed: %s",
                self._source.group,
                error.args[0].str(),
            )
            return {}
        return {each.partition: (each.offset, each.metadata or "") for each in found}

    def read_notes(self) -> list[str | None]:
        """The notes that the readers of the other partitions last committed, with None for each that is unknown."""
        others = [self._partition(p) for p in self.leaders if p not in self.offsets]
        try:
            return [found.metadata for found in self._consumer.committed(others, _PROBE_SECONDS)] if others else []
        except self._kafka.library.KafkaException as error:
            if self._reminders.is_due("notes"):
                message = "cannot read the offsets of --group %s, so idle partitions hold windows open: %s"
                _LOG.warning(message, self._source.group, error.args[0].str())
            return [None] * len(others)

    def close(self) -> None:
        self._consumer.close()

    @property
    def _backlog(self) -> int:
        """How many messages must wait for the reader to count as behind."""
        return max(self._batch // 4, 1)

    def _partition(self, *fields: int | str) -> Any:
        return self._kafka.library.TopicPartition(self._topic, *fields)

    def _end_offset(self, partition: int) -> int:
        """The offset after a partition's last message, as of the latest fetch. Before any fetch it is negative."""
        return self._consumer.get_watermark_offsets(self._partition(partition), cached=True)[1]

    def _is_gone(self, partition: int) -> bool:
        """Whether a partition no longer exists. A topic that is created again may have fewer."""
        return self.reachable and partition not in self.leaders

    def _stuck(self, before: Mapping[int, int]) -> dict[str, str]:
        """The likely cause for each partition that is not at its end, yet has not moved from its offset in `before`."""
        stuck, caught_up = {}, self.caught_up()
        for partition, offset in self.offsets.items():
            if offset != before.get(partition) or caught_up[name := self.name(partition)] or not self.reachable:
                self._failed_checks.pop(partition, None)
                continue
            if not self.leaders[partition]:
                cause = "it has no leader"
            elif failure := self._failed_checks.get(partition):
                cause = f"its log cannot be compared with what was read before ({failure})"
            elif partition in self._at_end:
                cause = "a producer has left a transaction open there"
            else:
                cause = "its leader sends nothing"
            stuck[name] = f"{self.lag(partition):,} or more messages wait at offset {offset}, but {cause}"
        return stuck

    def _take(self, partition: int, run: list[Any], needs: MessageParts) -> Messages:
        """Advances a partition's offset over a `run` of its messages, and returns the parts of them that are needed."""
        self.offsets[partition] = run[-1].offset() + 1
        if (epoch := run[-1].leader_epoch()) is not None:
            self._position.epochs[partition] = epoch
        self._at_end.discard(partition)
        sent = np.array([message.timestamp()[1] for message in run], np.int64) * MILLISECOND if needs.times else None
        values, keys = [each.value() for each in run], [each.key() for each in run] if needs.keys else None
        for place, headers in enumerate(each.headers() for each in run) if needs.headers else ():
            values[place] = with_header_schema_id(values[place], headers, "value")
            if keys:
                keys[place] = with_header_schema_id(keys[place], headers, "key")
        return Messages(self.name(partition), values, [each.offset() for each in run], sent, keys=keys)

    def _probe(self) -> None:
        """Asks whether the broker answers, and notices new partitions and a topic that was created again."""
        position = self._position
        try:
            self.leaders = self._kafka.leaders(_PROBE_SECONDS)
            topic_id = self._admin.topic_id(_PROBE_SECONDS) if self._kafka.has_controller else ""
            if topic_id and position.topic_id not in ("", topic_id):
                firsts = {p: bounds_of(self._kafka, p)[0] if p in self.leaders else 0 for p in self.offsets}
                self._jump(firsts, f"the topic {self._topic} was created again, with the id {topic_id}", anew=True)
            position.topic_id = topic_id or position.topic_id
            for partition in self.leaders:
                if partition % position.shares == position.share and partition not in self.offsets:
                    self._seek(partition, bounds_of(self._kafka, partition)[0])
            if self._reminders.forget("away"):
                _LOG.warning("Kafka at %s answers again", self._kafka.address.servers)
            self.reachable = True
            if self._repeats.is_due("commit"):  # repeats it, or a failed commit would leave a quiet topic lagging
                self.commit(*self._last_commit)
        except (Unreachable, NoTopic) as error:
            if self._reminders.is_due("away"):
                why = self._kafka.unreachable(error) if isinstance(error, Unreachable) else error
                _LOG.warning("%s; waiting for it", why)
            self.leaders, self.reachable = dict.fromkeys(self.leaders, False), False
        self._next_probe = time.monotonic() + _PROBE_SECONDS

    def _is_in_doubt(self, partition: int, message: Any) -> bool:
        """Whether a message may belong to another log than the one read so far, as after a change of leader."""
        known = self._position.epochs.get(partition)
        return not self.reachable or (known is not None and message.leader_epoch() not in (known, None))

    def _verify(self, partition: int, out_of_range: bool) -> None:
        """Checks that a partition's log continues what was read, and jumps if messages have expired or been cut."""
        wanted, name = self.offsets[partition], self.name(partition)
        self._probe()  # the topic may have been created again
        if partition in self._moved:
            return
        try:
            if not self.reachable:
                raise Unreachable
            first = bounds_of(self._kafka, partition)[0] if out_of_range else wanted
            shared = self._source.shared_until(partition, wanted, self._position.epochs.get(partition))
        except Unreachable as error:
            self._failed_checks[partition] = str(error) or "the broker does not answer"
            self._seek(partition, wanted)
            return
        if wanted < first:
            self._jump({partition: first}, f"offsets {wanted} to {first - 1} of {name} were lost to retention unread")
        elif shared < wanted:
            cause = f"Kafka cut {name} back to offset {shared}, after it had been read up to {wanted}"
            self._jump({partition: shared}, cause, anew=True)
        elif out_of_range:
            self._seek(partition, wanted)

    def _jump(self, offsets: dict[int, int], cause: str, anew: bool = False) -> None:
        """Moves some partitions across a gap.

        `anew` says that offsets which have been read will come again, with other messages.
        """
        where = f"offset {max(offsets.values())}" if len(offsets) == 1 else "its beginning"
        if not self._source.accept_gaps:
            raise SketchfitError(f"{cause}. Pass --accept_gaps to go on from {where}, and mark the snapshots")
        _LOG.warning("%s. Going on from %s", cause, where)
        self.jumps.append(OffsetJump({partition: self.name(partition) for partition in offsets}, cause))
        for partition, offset in offsets.items():
            if anew:
                self._position.restarts[partition] = self._position.restarts.get(partition, 0) + 1
            self._position.epochs.pop(partition, None)
            self._seek(partition, offset)

    def _seek(self, partition: int, offset: int) -> None:
        if partition in self.offsets:
            self._consumer.incremental_unassign([self._partition(partition)])
        self._consumer.incremental_assign([self._partition(partition, offset)])
        self.offsets[partition] = offset
        self._at_end.discard(partition)
        self._moved.add(partition)

    def _reach_end(self, partition: int, end: int) -> None:
        if end >= self.offsets[partition]:
            self.offsets[partition] = end  # past any transaction markers, so that lag reaches 0
            self._at_end.add(partition)

    def _handle(self, signal: Any, has_messages: bool) -> None:
        """Deals with an error that the consumer has returned in the place of a message."""
        error, partition, codes = signal.error(), signal.partition(), self._codes
        if error.code() in (codes._AUTO_OFFSET_RESET, codes._LOG_TRUNCATION):
            if has_messages:  # the messages fetched before the error are returned first, and the next poll checks
                self._out_of_range.add(partition)
            else:
                self._verify(partition, out_of_range=True)
        elif error.code() in (codes.UNKNOWN_TOPIC_OR_PART, codes._UNKNOWN_TOPIC, codes._UNKNOWN_PARTITION):
            self._next_probe = 0.0  # a broker that is starting says this too
        elif error.code() == codes.GROUP_AUTHORIZATION_FAILED:
            if self._reminders.is_due("group"):
                message = "no permission for the group %s, so it shows no lag: allow it, or name another with --group"
                _LOG.warning(message, self._source.group)
        elif error.code() != codes._PARTITION_EOF:
            where = self._topic if partition is None else self.name(partition)
            raise SketchfitError(f"cannot read {where}: {self._kafka.redacted(error.str())}")
