"""Turns a Pub/Sub subscription into batches and a watermark, on one machine.

Pub/Sub keeps no order, so older messages may still follow a new one. But each message has the time at which it was
published. If none that was published before some moment has arrived lately, all of those count as delivered, and the
watermark that the events suggested at that moment is safe to use. While a backlog is read, that moment is long ago.

## Pub/Sub

On one machine, a message is acknowledged once a checkpoint holds it. A subscription with message ordering delivers no
more messages of an ordering key until the earlier ones are acknowledged. The run must then write a checkpoint after
every batch, which is slow, so leave ordering off.

Pub/Sub keeps no order, so the watermark lags by 3 seconds of wall time, and waits while older messages keep arriving.
After a restart it also waits for redeliveries, for the subscription's acknowledgement deadline plus 15 seconds. A
message that Pub/Sub holds back for longer can be late.
"""

from __future__ import annotations

from collections import deque

import msgspec
import numpy as np

from sketchfit._base.times import BEGINNING, SECOND, now
from sketchfit._events.batch import EventBatch, Messages
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.ids import hash_ids
from sketchfit._stream.settings import StreamSettings
from transforms import metrics
from transforms.io.address import PubSubAddress
from transforms.io.history import HistoryPosition, HistoryReader, resumed_history
from transforms.io.intake import Intake, report
from transforms.io.pubsub.reader import LEASE_SECONDS, PubSubReader
from transforms.lateness.watermark import Front
from transforms.rejections.files import sequence_after
from transforms.windowing.duplicates import Ids, contains, merge_runs

SETTLE = 3 * SECOND
"""The messages that were published before some moment count as delivered once none has arrived for this long."""
_RUN_SPAN = 60 * SECOND  # the message ids that arrive within this time are stored, and forgotten, together


class _PubSubPosition(msgspec.Struct):
    """What a Pub/Sub feed must remember across a restart."""

    taken: int = 0
    """How many messages have been taken in. It stands in for an offset in the names of the files in `rejected/`."""
    fronts: dict[str, Front] = {}
    """The subscription's latest event time, under its name."""
    watermark: int = BEGINNING
    seen: list[bytes] = []
    """The hashed ids of recent messages, as sorted arrays."""
    history: HistoryPosition | None = None


def taken_at(position: bytes) -> int:
    """How many messages a feed had taken in at this position."""
    return msgspec.msgpack.decode(position, type=_PubSubPosition).taken


class DeliveryWatermark:
    """Holds a watermark back until the messages that were published before it was reached have arrived."""

    def __init__(self, watermark: int, hold_until: int) -> None:
        self.watermark, self.delivered = watermark, BEGINNING
        """`delivered` is the publish time before which all messages count as having arrived."""
        self._hold_until = hold_until
        self._arrivals: deque[tuple[int, int]] = deque()
        """The time of each recent poll, and the publish time of its oldest message."""
        self._candidates: deque[tuple[int, int]] = deque()
        """The watermarks that are being held back, as pairs of the time at which one was reached and its value."""

    def note(self, present: int, oldest_published: int, candidate: int) -> None:
        """Notes one poll: its time, its oldest message's publish time, and the watermark that its events suggest."""
        self._arrivals.append((present, oldest_published))
        while len(self._arrivals) > 2 and self._arrivals[1][0] < present - SETTLE:
            self._arrivals.popleft()
        if not self._candidates or candidate > self._candidates[-1][1]:
            self._candidates.append((present, candidate))
        if present >= self._hold_until:
            self.delivered = min(present - SETTLE, *(published for _, published in self._arrivals))
        while self._candidates and self._candidates[0][0] <= self.delivered:
            self.watermark = max(self.watermark, self._candidates.popleft()[1])


class PubSubFeed:
    """Polls a subscription for batches of events, and drops redeliveries.

    It follows the `Feed` protocol in `pipeline/local/feed.py`, which describes its members.
    """

    reads_again, has_caught_up = False, True

    def __init__(
        self, address: PubSubAddress, spec: EventSpec, settings: StreamSettings, position: bytes | None
    ) -> None:
        start = msgspec.msgpack.decode(position, type=_PubSubPosition) if position else None
        start = start or _PubSubPosition(sequence_after(settings.output, address.path))
        if settings.has_lost_events:  # the lost messages will not be rejected again, so keep their files in rejected/
            start.taken = max(start.taken, sequence_after(settings.output, address.path))
        self._intake = Intake(spec, settings, start.fronts)
        files = settings.history_files
        history = HistoryPosition(files) if files and not position else resumed_history(start.history, files)
        self._history = HistoryReader(history, spec, settings.output, self._intake) if history else None
        self._reader = PubSubReader(address, patient=position is not None)
        self.received = 0
        self._taken, self._horizon = start.taken, settings.duplicate_horizon
        # The last run's unacknowledged messages come again only when their leases end, so the watermark waits for that.
        # Their ids are remembered for a whole `--duplicate_horizon` from now.
        lapse = (self._reader.first_lease + LEASE_SECONDS + 5) * SECOND if position else 0
        self._deliveries = DeliveryWatermark(start.watermark, now() + lapse)
        self._seen: list[tuple[int, Ids]] = [(now(), np.frombuffer(run, "<u8")) for run in start.seen]
        self._intake.rejected.of(self._reader.name).rewind(start.taken)

    @property
    def watermark(self) -> int:
        return self._deliveries.watermark

    @property
    def wants_commit(self) -> bool:
        return self._reader.holds_ordered

    def poll(self, timeout: float) -> list[EventBatch]:
        if self._history and not self._history.position.is_read:
            self.received += 1
            return self._history.poll()
        arrived, batches = self._reader.poll(timeout), []
        assert arrived.times is not None
        self.received += len(arrived.values)
        oldest = int(arrived.times.min(initial=now())) if self._reader.reachable else BEGINNING
        if arrived.values and (fresh := self._without_redeliveries(arrived)).values:
            batches.append(self._intake.take(fresh, self._taken, self.watermark))
            self._taken += len(fresh.values)
        self._intake.watermark.tick({self._reader.name: self._reader.reachable}, now())
        self._deliveries.note(now(), oldest, self._intake.watermark.value)
        self._seen = [run for run in self._seen if run[0] + _RUN_SPAN + self._horizon > self._deliveries.delivered]
        report(self.watermark, self._reader.reachable)
        behind = oldest < now() - SETTLE
        return self._intake.paced(batches, behind, at_end=now() - self._deliveries.delivered < 2 * SETTLE)

    def position(self) -> bytes:
        seen = [ids.astype("<u8", copy=False).tobytes() for _, ids in self._seen]
        fronts, history = self._intake.watermark.fronts, self._history.position if self._history else None
        return msgspec.msgpack.encode(_PubSubPosition(self._taken, fronts, self.watermark, seen, history))

    def has_gone_back(self, saved_at: int) -> bool:
        """Always False, because Pub/Sub cannot tell whether an older checkpoint has been restored."""
        return False

    def erase(self) -> None:
        """Does nothing, because this feed keeps no rows."""

    def commit(self, position: bytes, saved_at: int = 0) -> None:
        """Acknowledges the messages. Call it once the latest `position` is safely stored, before the next poll."""
        self._reader.acknowledge()
        self._intake.rejected.of(self._reader.name).roll(self._taken)

    def close(self) -> None:
        self._reader.close()

    def _without_redeliveries(self, arrived: Messages) -> Messages:
        """Drops the messages whose ids have been seen, and remembers the ids of the others."""
        ids, where = np.unique(hash_ids(arrived.positions), return_index=True)
        new = ~contains((run for _, run in self._seen), ids)
        if self._seen and now() - self._seen[-1][0] < _RUN_SPAN:
            self._seen[-1] = self._seen[-1][0], merge_runs([self._seen[-1][1], ids[new]])
        else:
            self._seen.append((now(), ids[new]))

        keep = np.sort(where[new]).tolist()
        metrics.READ.inc(len(arrived.values) - len(keep))
        metrics.SKIPPED.inc(len(arrived.values) - len(keep))
        assert arrived.times is not None
        names = [str(arrived.positions[index]) for index in keep]
        return Messages(arrived.source, [arrived.values[index] for index in keep], names, arrived.times[keep])
