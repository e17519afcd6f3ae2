"""From a Kafka topic to batches and a watermark: the whole of the source, on one machine and on a cluster."""

from __future__ import annotations

import time

import msgspec

from sketchfit._base.storage import Folder
from sketchfit._base.times import now
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from transforms.io.intake import Intake, report_lag
from transforms.io.kafka.inbox import Inbox
from transforms.io.kafka.reader import KafkaReader, KafkaSource
from transforms.io.watermark import Front, Peer
from transforms.windowing.settings import StreamSettings

_PEER_SECONDS, _INBOX_SECONDS = 1.0, 5.0


class Position(msgspec.Struct):
    """All that a feed resumes from. Checkpoints hold it as JSON."""

    offsets: dict[int, int]
    fronts: dict[str, Front] = {}
    share: int = 0
    shares: int = 1
    job: str = ""
    """Tells this job's notes in the group from those of an earlier job. It is empty on one machine."""
    letters: dict[int, int] = {}
    """How many of each partition's have been read from the inbox."""


class _Note(msgspec.Struct):
    """Committed beside an offset, so that the reader of an idle partition can follow the others."""

    job: str
    front: Front
    idle: bool


class KafkaFeed:
    def __init__(self, source: KafkaSource, spec: EventSpec, settings: StreamSettings, position: bytes) -> None:
        self._start = start = msgspec.json.decode(position, type=Position)
        self._needs_times = spec.time_field is None
        self._intake = Intake(spec, settings, start.fronts)
        self._reader = KafkaReader(source, start.offsets, start.share, start.shares)
        self.received = 0
        self._rewound: set[str] = set()
        self._peers, self._peers_due = [Peer(Front(), idle=False)] * (start.shares > 1), 0.0
        self._files, self._letters, self._inbox_due = Folder(settings.output, durable=True), dict(start.letters), 0.0
        self._untold = dict(start.offsets)
        """For each partition, the offset after its last rejection, until the inbox knows that it is checkpointed."""
        self._rewind(start.offsets)

    @property
    def watermark(self) -> int:
        return self._intake.watermark.value

    def poll(self, timeout: float) -> list[EventBatch]:
        batches = []
        for messages in self._reader.poll(timeout, times=self._needs_times):
            self._rewind({p: 0 for p in self._reader.offsets if self._reader.name(p) not in self._rewound})
            self.received += len(messages.values)
            batches.append(self._intake.take(messages, int(messages.positions[0])))
        rejecting = self._intake.rejected_from
        self._untold |= {p: offset for p, offset in self._reader.offsets.items() if self._reader.name(p) in rejecting}
        rejecting.clear()
        if self._start.job and time.monotonic() >= self._inbox_due:
            batches += self._read_letters()
        self._intake.watermark.tick(self._reader.caught_up(), now(), self._ask_peers())
        report_lag(self.watermark)
        return self._intake.paced(batches, self._reader.behind, self._reader.at_end)

    def position(self) -> bytes:
        reached = {"offsets": self._reader.offsets, "fronts": self._intake.watermark.fronts, "letters": self._letters}
        return msgspec.json.encode(msgspec.structs.replace(self._start, **reached))

    def commit(self, position: bytes) -> None:
        """Call it once everything up to `position` is safely stored."""
        stored, notes = msgspec.json.decode(position, type=Position), {}
        if stored.shares > 1:
            for partition in stored.offsets:
                name = self._reader.name(partition)
                note = _Note(stored.job, stored.fronts.get(name, Front()), self._intake.watermark.is_idle(name))
                notes[partition] = msgspec.json.encode(note).decode()
        self._reader.commit(stored.offsets, notes)
        for partition in self._untold.keys() & stored.offsets.keys() if stored.job else ():
            Inbox(self._files, partition).tell_progress(stored.job, stored.offsets[partition])
            if stored.offsets[partition] >= self._untold[partition]:
                del self._untold[partition]

    def close(self) -> None:
        self._reader.close()

    def _read_letters(self) -> list[EventBatch]:
        batches = []
        for partition, offset in self._reader.offsets.items():
            letter = Inbox(self._files, partition).read(self._start.job, number := self._letters.get(partition, 0))
            # After a restore from an older savepoint, the events must first be rejected again.
            if letter and all(int(each.position["offset"]) < offset for each in letter.rejections):
                batches.append(self._intake.take_again(letter.rejections, letter.options, number))
                self._letters[partition] = number + 1
        self._inbox_due = time.monotonic() + _INBOX_SECONDS * (not batches)
        return batches

    def _rewind(self, offsets: dict[int, int]) -> None:
        for partition, offset in offsets.items():
            self._rewound.add(name := self._reader.name(partition))
            self._intake.rejected.rewind(name, offset)

    def _ask_peers(self) -> list[Peer]:
        watermark = self._intake.watermark
        if (
            self._start.shares > 1
            and time.monotonic() >= self._peers_due
            and any(map(watermark.is_idle, watermark.fronts))
        ):
            self._peers = [self._peer(note) for note in self._reader.read_notes()] or self._peers
            self._peers_due = time.monotonic() + _PEER_SECONDS
        return self._peers

    def _peer(self, text: str | None) -> Peer:
        try:
            note = msgspec.json.decode(text or "", type=_Note)
        except msgspec.DecodeError:
            return Peer(Front(), idle=False)
        return Peer(note.front, note.idle) if note.job == self._start.job else Peer(Front(), idle=False)
