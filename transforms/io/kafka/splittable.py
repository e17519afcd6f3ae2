"""Reads Kafka with a splittable DoFn, for Flink and Dataflow.

A share is the partitions that one reader has, and a turn is one call of `process`. A feed is the object that polls a
share and decodes its messages. Its position is its offsets and all else that it needs to resume. The DoFn's restriction
(Beam's record of the work that remains) is that position, as JSON.

## Kafka on a cluster

A job has one reader for each partition that the topic has when the job first starts, up to 64. Further partitions are
shared among those readers. Offsets are stored in the runner's checkpoint. The readers also use the consumer group, so
that an idle partition can follow the others.

Dataflow adds workers by the backlog that the readers report. A job that is given state made with other settings fails
with a message that names them. To read Pub/Sub on Flink, copy the subscription into Kafka.
"""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp

from sketchfit._base.errors import InputError
from sketchfit._base.times import MILLISECOND
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._snapshots.admission import Admission, enter
from sketchfit._snapshots.differences import difference
from sketchfit._stream.settings import StreamSettings
from transforms.io.history import why_other_history
from transforms.io.kafka.feed import KafkaFeed
from transforms.io.kafka.position import Position
from transforms.io.kafka.source import KafkaSource
from transforms.io.kafka.start import first_position

MAX_READERS = 64
_DONE = b""  # the restriction of a call that has handed its position back to the runner
_POLL_SECONDS = 0.05
_REST_SECONDS = 0.2  # the pause after a turn whose last poll found nothing
_ABANDONED_SECONDS = 120.0  # a feed that has had no turn for this long is closed
# A turn that begins within this time of the last may make twice as many polls as that one. A later turn may make half.
_ROUND_SECONDS = 3.0
_MOST_POLLS = 16  # in one turn


@dataclass(eq=False)
class ReadKafka(beam.PTransform):
    """Reads a topic into batches of events that are not too late, with a watermark on the events' own time."""

    source: KafkaSource
    spec: EventSpec
    settings: StreamSettings

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        batches = (
            begin
            | beam.Impulse()
            | "SharePartitions" >> beam.FlatMap(_first_positions, self.source, self.settings).with_output_types(bytes)
            | "Read" >> beam.ParDo(ReadShare(self.source, self.spec, self.settings)).with_output_types(EventBatch)
        )
        batches.is_bounded = False
        return batches


def _first_positions(_: bytes, source: KafkaSource, settings: StreamSettings) -> Iterator[bytes]:
    """Divides the topic's partitions among the readers, and yields the position at which each starts."""
    whole, job = first_position(source, settings), uuid.uuid4().hex
    whole.settings, whole.has_shards = settings.of_state, settings.layout is not None
    shares = min(len(whole.offsets), MAX_READERS)
    for share in range(shares):
        own = {partition: offset for partition, offset in whole.offsets.items() if partition % shares == share}
        position = msgspec.structs.replace(whole, offsets=own, share=share, shares=shares, job=job)
        position.gaps = [gap for gap in whole.gaps if gap.partitions[0] in own]
        yield msgspec.json.encode(position)


def _backlog(position: bytes) -> int:
    """About how many bytes wait to be read after a position. Dataflow adds workers by it."""
    return 0 if position == _DONE else msgspec.json.decode(position, type=Position).backlog


class _Tracker(RestrictionTracker):
    """Tracks a reader's position. Claiming a position says that all messages before it are being emitted.

    The rest of the topic can be handed back to the runner, but not split in two.
    """

    def __init__(self, position: bytes) -> None:
        self._position = position

    def current_restriction(self) -> bytes:
        return self._position

    def try_claim(self, position: bytes) -> bool:
        if self._position == _DONE:
            return False
        self._position = position
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[bytes, bytes] | None:
        if fraction_of_remainder or self._position == _DONE:
            return None
        rest, self._position = self._position, _DONE
        return _DONE, rest

    def check_done(self) -> None:
        if self._position != _DONE:
            raise ValueError("a topic has no end, but its reader stopped without handing back its position")

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=max(_backlog(self._position), 1))

    def is_bounded(self) -> bool:
        return False


class _Positions(beam.RestrictionProvider):
    def initial_restriction(self, start: bytes) -> bytes:
        return start

    def create_tracker(self, position: bytes) -> _Tracker:
        return _Tracker(position)

    def restriction_coder(self) -> beam.coders.Coder:
        return beam.coders.BytesCoder()

    def restriction_size(self, start: bytes, position: bytes) -> int:
        return _backlog(position)


_POSITIONS = _Positions()


@dataclass
class _Connected:
    """A feed that stays connected between calls, which any of a worker's threads may make."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    feed: KafkaFeed | None = None
    used: float = field(default_factory=time.monotonic)
    polls: int = 0
    """How many polls the last turn made."""

    def begin_turn(self) -> int:
        """Starts a turn, and returns how many polls it may make.

        Flink gives a reader only one turn in each bundle, so a reader with a backlog polls several times in it. But a
        checkpoint must wait until all that was read has been processed. So the reader polls less if the later steps
        have delayed its turn.
        """
        waited, self.used = time.monotonic() - self.used, time.monotonic()
        most, self.polls = 2 * self.polls if waited < _ROUND_SECONDS else self.polls // 2, 0
        return min(max(most, 1), _MOST_POLLS)

    def is_own(self, position: bytes) -> bool:
        """Whether the feed stands at this position, which it does not after a start or a restored checkpoint."""
        with self.lock:
            return self.feed is not None and self.feed.position() == position

    def poll(
        self, arguments: tuple[KafkaSource, EventSpec, StreamSettings], position: bytes
    ) -> tuple[list[EventBatch], bytes, int]:
        """The batches that follow `position`, and the position and the watermark after them."""
        with self.lock:
            feed, self.feed = self.feed, None  # one that fails half-way must not be used again
            if feed is None or feed.position() != position:  # the runner has restored a checkpoint
                if feed:
                    feed.close()
                feed = KafkaFeed(*arguments, position)
            batches = feed.poll(_POLL_SECONDS)
            self.feed, self.polls = feed, self.polls + 1
            return batches, feed.position(), feed.watermark

    def commit(self, position: bytes) -> None:
        with self.lock:
            if self.feed:
                self.feed.commit(position)

    def close(self) -> None:
        if self.feed:
            self.feed.close()
        self.feed = None


_CONNECTED: dict[bytes, _Connected] = {}


def _connected(start: bytes) -> _Connected:
    """This worker's feed for the share that began at `start`. It also closes the feeds that are no longer used."""
    for other in list(_CONNECTED.values()):
        if other.feed and time.monotonic() - other.used > _ABANDONED_SECONDS:  # its share has moved to another worker
            with other.lock:
                other.close()
    return _CONNECTED.setdefault(start, _Connected())


class ReadShare(beam.DoFn):
    """The splittable DoFn that reads one share of a topic's partitions."""

    def __init__(self, source: KafkaSource, spec: EventSpec, settings: StreamSettings) -> None:
        self._arguments, self._settings = (source, spec, settings), settings.of_state
        self.admission: Admission | None = None
        """The files by which a worker tells the command that submitted the job whether the restored state fits it.

        It is None if the command does not wait for that.
        """

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        start: bytes,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # Beam passes it by position, so it must come first
        tracker: Any = beam.DoFn.RestrictionParam(_POSITIONS),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ) -> Iterator[Any]:
        if (position := tracker.current_restriction()) == _DONE:
            return
        if not (connected := _connected(start)).is_own(position):
            position = self._checked(position)
        for _ in range(connected.begin_turn()):
            batches, position, watermark = connected.poll(self._arguments, position)
            if not tracker.try_claim(position):
                return
            before = estimator.current_watermark() or MIN_TIMESTAMP
            for batch in batches:
                yield beam.window.TimestampedValue(batch, before)
            estimator.set_watermark(max(before, Timestamp(micros=watermark - watermark % MILLISECOND)))
            if not any(batch.behind for batch in batches):
                break
        finalizer.register(lambda: connected.commit(position))
        tracker.defer_remainder(Duration(0 if batches else _REST_SECONDS))

    def _checked(self, position: bytes) -> bytes:
        """The position with this job's settings. Raises an error if it was restored from a job with other settings."""
        stored, refusal = msgspec.json.decode(position, type=Position), None
        if changes := stored.settings and difference(stored.settings, self._settings):
            remedy = "resume it with those, or start a new job with another --output"
            refusal = f"the state that this job restores is of other settings ({changes}): {remedy}"
        # A job that groups small windows under shared keys of state (shards) has other steps than one that does not.
        elif stored.has_shards != (self._arguments[2].layout is not None):
            refusal = "the state that this job restores has other steps: resume it without --allow_non_restored_state"
        refusal = refusal or why_other_history(stored.history, self._arguments[2].history_files)
        if self.admission and not self.admission.is_admitted:
            self.admission.report_state(refusal, is_known=bool(stored.settings))
        if refusal:
            raise InputError(refusal)
        if self.admission:
            enter(self.admission)
        return msgspec.json.encode(msgspec.structs.replace(stored, settings=self._settings))
