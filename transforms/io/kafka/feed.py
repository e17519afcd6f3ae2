"""Turns a Kafka topic into batches and a watermark. This is the whole source, on one machine and on a cluster.

On a cluster, each reader has a share of the partitions, and the other readers are its peers. A front is the latest
event time that a partition has shown, and a gap is a stretch of messages that could not be read. A note is the text
that Kafka stores beside a committed offset, and an inbox is a folder in which `replay` leaves rejected events for a
partition's reader. A local stream is one that runs on one machine, and "history" is the files of past events that
`--history` names, which are read before the topic.
"""

from __future__ import annotations

import logging
import time

import msgspec

from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, now
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._snapshots.history import HistoryEnd
from sketchfit._stream.settings import StreamSettings
from transforms import metrics
from transforms.io.history import HistoryPosition, HistoryReader, resumed_history
from transforms.io.intake import Intake, report
from transforms.io.kafka.inbox import Inbox
from transforms.io.kafka.passed_over import times_passed_over
from transforms.io.kafka.position import OpenGap, Position, partition_in, precedes
from transforms.io.kafka.reader import KafkaReader, MessageParts, OffsetJump
from transforms.io.kafka.source import KafkaSource
from transforms.io.lost_events import mark_gap, time_after_gap
from transforms.lateness.watermark import Front, Peer

_LOG = logging.getLogger(__name__)
_PEER_SECONDS, _INBOX_SECONDS = 1.0, 5.0  # how often a reader looks at its peers, and into its inboxes
_SAVED_AT = "checkpoint of "  # the start of a local stream's note, which goes on with the checkpoint's time


class _Note(msgspec.Struct):
    """A reader's front, committed beside its offset, so that the reader of an idle partition can follow the others."""

    job: str
    front: Front
    idle: bool


class KafkaFeed:
    """Polls a topic for batches of events, from a `Position` that the caller stores.

    It follows the `Feed` protocol of `pipeline/local/`, which describes its attributes.
    """

    def __init__(self, source: KafkaSource, spec: EventSpec, settings: StreamSettings, position: bytes) -> None:
        self._at = at = msgspec.json.decode(position, type=Position)
        at.history = resumed_history(at.history, settings.history_files)
        needs_times = spec.time_field is None or spec.upsert  # message times order upserts across partitions
        self._needs, self._settings = MessageParts(needs_times, spec.upsert, bool(spec.schema_registry)), settings
        self._intake, self._reader = Intake(spec, settings, at.fronts, at.remembered), KafkaReader(source, at)
        self._history = HistoryReader(at.history, spec, settings.output, self._intake) if at.history else None
        self._source, self._spec = source, spec
        self._has_stored_history = self._has_told_peers = False
        self.received, self.wants_commit = 0, False
        self.reads_again, at.reaches_back = at.reaches_back, True
        self._rewound: set[str] = set()
        self._peers, self._peers_due = [Peer(Front(), idle=False)] * (at.shares > 1), 0.0
        self._files, self._inbox_due = Folder(settings.output, durable=True), 0.0
        self._unreported = {self._reader.name(partition): offset for partition, offset in at.offsets.items()}
        """The offset after each partition's last rejection, kept until its inbox is told of a checkpoint that far."""
        self._rewind(at.offsets)

    @property
    def watermark(self) -> int:
        return self._intake.watermark.value

    @property
    def has_caught_up(self) -> bool:
        return not self._is_in_history and self._reader.has_caught_up

    def has_gone_back(self, saved_at: int) -> bool | None:
        """Whether the consumer group has commits newer than the checkpoint at `saved_at`. None if Kafka is down."""
        offsets, committed = dict(self._at.offsets), self._reader.committed()
        # A jump is a move of the offsets past lost messages, or back. The next position must hold its gap too.
        while self._reader.jumps:
            self._open_gap(self._reader.jumps.pop(0))
        report(self.watermark, self._reader.reachable)
        if committed is None:
            return None
        times = [note.removeprefix(_SAVED_AT) for _, note in committed.values()]
        is_ahead = any(offset > offsets.get(partition, offset) for partition, (offset, _) in committed.items())
        return is_ahead or any(each.isdigit() and int(each) > saved_at for each in times)

    def erase(self) -> None:
        """Does nothing, because this feed keeps no rows."""

    def poll(self, timeout: float) -> list[EventBatch]:
        if self._is_in_history:
            return self._poll_history()
        if self._at.history and self._has_stored_history:
            self._at.history.is_stored = True
        self._check_start()
        reader, batches = self._reader, []
        arrived = reader.poll(timeout, self._needs)
        while reader.jumps:
            self._open_gap(reader.jumps.pop(0))
        for messages in arrived:
            self._rewind({p: 0 for p in reader.offsets if reader.name(p) not in self._rewound})
            self.received += len(messages.values)
            batches.append(batch := self._intake.take(messages, int(messages.positions[0])))
            if batch.times is not None and (batch.times != NO_TIME).any():
                partition = partition_in(messages.source)
                batches += self._close_gaps([gap for gap in self._at.gaps if partition in gap.partitions], batch)
        caught_up, rejecting = reader.caught_up(), self._intake.rejected_from
        silent = [gap for gap in self._at.gaps if all(caught_up[reader.name(each)] for each in gap.partitions)]
        batches += self._close_gaps(silent, None)
        self._unreported |= {source: reader.offsets[partition_in(source)] for source in rejecting}
        rejecting.clear()
        if self._at.job and time.monotonic() >= self._inbox_due:
            batches += self._read_requests()
        self._intake.watermark.tick(caught_up, now(), self._ask_peers())
        report(self.watermark, reader.reachable)
        metrics.LAG.update({str(partition): reader.lag(partition) for partition in reader.offsets})
        return self._intake.paced(batches, reader.behind, reader.at_end)

    def position(self) -> bytes:
        return msgspec.json.encode(self._at)

    def commit(self, position: bytes, saved_at: int = 0) -> None:
        """Commits the offsets to the group. Call it once everything up to `position` is safely stored."""
        stored, notes = msgspec.json.decode(position, type=Position), {}
        if stored.history and stored.history.is_read and stored.shares > 1 and not stored.share:
            self._tell_end_of_history(stored.history)
        if stored.restarts != self._at.restarts:
            return  # the offsets have gone back since, so the stored ones no longer apply
        for partition, offset in stored.offsets.items():
            name = self._reader.name(partition)
            if saved_at:
                notes[partition] = f"{_SAVED_AT}{saved_at}"
            elif stored.shares > 1:
                note = _Note(stored.job, stored.fronts.get(name, Front()), self._intake.watermark.is_idle(name))
                notes[partition] = msgspec.json.encode(note).decode()
            if stored.job and name in self._unreported:
                Inbox(self._files, partition).tell_progress(stored.job, offset, name)
                if offset >= self._unreported[name]:
                    del self._unreported[name]
            self._intake.rejected.of(name).roll(offset)
        self._reader.commit(stored.offsets, notes)

    def close(self) -> None:
        self._reader.close()

    @property
    def _is_in_history(self) -> bool:
        return self._at.history is not None and not self._at.history.is_read

    def _poll_history(self) -> list[EventBatch]:
        """Reads `--history` in the first reader. The others wait, as their changes must come after the files' rows."""
        assert self._history is not None
        if not self._at.share:
            self.received += 1
            return self._history.poll()
        if time.monotonic() >= self._peers_due:
            self._peers_due = time.monotonic() + _PEER_SECONDS
            if (end := HistoryEnd.read(self._settings.output)).job == self._at.job:
                self._history.finish(end.latest)
        return []

    def _check_start(self) -> None:
        """Checks the possible gaps between the files of `--history` and `--start`.

        A gap is kept if the skipped messages hold rows that are newer than the files, and is otherwise dropped.
        """
        for gap in [*self._at.gaps]:
            if self._history is None or gap.unchecked_from is None:
                continue
            (partition,), first, gap.unchecked_from = gap.partitions, gap.unchecked_from, None
            skipped, since = range(first, self._at.offsets[partition]), self._intake.watermark.history_front
            if self._history.lacks(times_passed_over(self._source, partition, skipped, since, self._spec, self._needs)):
                _LOG.warning("%s, so their windows get the warning input_gap: choose an earlier --start", gap.cause)
            else:
                self._at.gaps.remove(gap)

    def _tell_end_of_history(self, stored: HistoryPosition) -> None:
        """Lets the other readers begin, once a checkpoint holds all rows of the files.

        Flink may commit a position that was reached just after its checkpoint began. So the first commit after the
        files' end does not prove that their rows are stored, and this waits for a later one.
        """
        self._has_stored_history = True
        if stored.is_stored and not self._has_told_peers:
            HistoryEnd(self._at.job, stored.latest).write(self._settings.output)
            self._has_told_peers = True

    def _open_gap(self, jump: OffsetJump) -> None:
        """Notes a jump in the offsets as a gap, whose end is not known until the next events are read."""
        at, since = self._at, self._intake.watermark.before_gap(jump.old_names.values())
        for partition, old_name in jump.old_names.items():
            at.fronts[name := self._reader.name(partition)] = at.fronts.pop(old_name, Front())
            self._unreported[name] = self._reader.offsets[partition]
        reader = f" (reader {at.share + 1} of {at.shares})" * (at.shares > 1)  # a gap's file is named by its cause
        at.gaps.append(OpenGap(list(jump.old_names), jump.cause + reader, since))
        self.received += 1
        metrics.GAPS.inc()

    def _close_gaps(self, closing: list[OpenGap], after: EventBatch | None) -> list[EventBatch]:
        """Records gaps, given the first events `after` them, if any. Returns batches that revise their snapshots."""
        self._at.gaps = [gap for gap in self._at.gaps if gap not in closing]
        reminders, until = [], time_after_gap(after) if closing else BEGINNING
        for gap in closing:
            since = self._intake.watermark.history_front if gap.is_head else gap.since
            if not (gap.is_head and until <= since):
                reminders.append(self._intake.reminder(mark_gap(gap.cause, since, until, self._settings)))
                metrics.GAPS.inc(gap.is_head)  # `_open_gap` has counted those after the stream's start
        return reminders

    def _read_requests(self) -> list[EventBatch]:
        """Takes in the rejected events that `replay` has left in the inboxes of this reader's partitions."""
        batches, counts = [], self._at.letters
        for partition, offset in self._reader.offsets.items():
            request = Inbox(self._files, partition).read(self._at.job, number := counts.get(partition, 0))
            place = self._reader.name(partition), offset
            # A job that is restored from an older savepoint waits until it has passed and rejected these events again.
            if request and all(
                precedes(each.source, int(each.position["offset"]), *place) for each in request.rejections
            ):
                batches.append(self._intake.take_again(request.rejections, request.options, number))
                counts[partition] = number + 1
        self._inbox_due = time.monotonic() + _INBOX_SECONDS * (not batches)
        return batches

    def _rewind(self, offsets: dict[int, int]) -> None:
        """Deletes each partition's rejections from this offset on, since those messages are going to be read again."""
        for partition, offset in offsets.items():
            self._rewound.add(name := self._reader.name(partition))
            self._intake.rejected.of(name).rewind(offset)

    def _ask_peers(self) -> list[Peer]:
        """The other readers' fronts. They are fetched only while one of this reader's partitions is idle."""
        watermark = self._intake.watermark
        if (
            self._at.shares > 1
            and time.monotonic() >= self._peers_due
            and any(map(watermark.is_idle, watermark.fronts))
        ):
            self._peers = [self._peer(note) for note in self._reader.read_notes()] or self._peers
            self._peers_due = time.monotonic() + _PEER_SECONDS
        return self._peers

    def _peer(self, text: str | None) -> Peer:
        """Reads a peer's note. Without a note from this job, the peer counts as not idle, and as having no events."""
        try:
            note = msgspec.json.decode(text or "", type=_Note)
        except msgspec.DecodeError:
            return Peer(Front(), idle=False)
        return Peer(note.front, note.idle) if note.job == self._at.job else Peer(Front(), idle=False)
