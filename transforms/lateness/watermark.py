"""Computes a stream's watermark from the event times of its partitions.

A partition's front is its latest event time, not counting times that look like wrong dates, and its watermark is the
front minus `--disorder`. A leap is a jump of the event time far beyond the front. Times are in microseconds.

## The watermark

The watermark is the event time up to which the stream is assumed to be complete. A **pane** is the slice of time that
is sketched as a unit. It is as long as `--slide`, or else as the window: with `--window 1h --slide 5m`, a window is the
sum of 12 panes.

- **Each partition has its own watermark,** its latest event time minus `--disorder`. An event is late if its window
  ended before the watermark of its own partition. Other partitions have no say, so reading a partition again finds the
  same events late. A window closes when the slowest partition's watermark passes it.
- **One wrong date does not close every window.** An event's time is doubted if it is in the future, or is ahead of its
  partition by over two panes and over a minute. The watermark normally follows only after five such events in a row.
  While the stream is reading old events, it ignores future dates altogether. A doubted event is still added to the
  window of its own time.
- **An idle partition follows the others.** It is idle once it has been read to its end and been silent for
  `--idle_timeout`, but not while the broker is unreachable or a transaction on it is open.
- **When all partitions are idle,** the watermark advances as fast as the wall clock, so that the last windows close,
  except with `--cumulative`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchfit._base.times import BEGINNING, SECOND
from sketchfit._stream.settings import StreamSettings

IN_A_ROW = 5
"""How many events in a row must leap far ahead before the front follows. Fewer may just have wrong dates."""
_SHORTEST_LEAP = 60 * SECOND
_LONGEST_TICK = 2 * SECOND  # a longer pause means that this process stalled, and not that the topic was silent


class Front(msgspec.Struct):
    """A partition's latest event time, not counting times that look like wrong dates."""

    time: int = BEGINNING
    doubted: list[int] = []
    """The times of the latest events in a row that leapt far ahead, or were dated in the future."""
    shown: int | None = None
    """The time of the partition's latest event, if `time` has moved beyond that while the partition was idle."""

    def advance(self, times: list[int], leap: int, present: int) -> list[int]:
        """Advances the front over these event times, and returns where it stood before each of them.

        A time is doubted if it is more than `leap` beyond the front, or after the wall clock's `present`.
        """
        met = []
        for time in times:
            met.append(front := self.time)
            if time <= front or (time - front <= leap and time <= present):
                if time > front:
                    self.time = time
                if self.doubted:
                    self.doubted = []
            elif time <= present or time - front <= leap or not BEGINNING < front <= present:
                self._doubt(time, present)
            # An event dated in the future does not advance the front of a stream that is still reading history.
        return met

    def _doubt(self, time: int, present: int) -> None:
        """Notes a doubted time. After enough in a row, the front moves to their median. A new front needs only two."""
        self.doubted = doubted = sorted([*self.doubted, time])
        if len(doubted) == IN_A_ROW:
            self.advance_to(doubted[IN_A_ROW // 2])
        elif self.time == BEGINNING and len(doubted) > 1 and doubted[0] <= present:
            self.advance_to(doubted[0])

    def advance_to(self, time: int) -> None:
        """Advances the front to this time, without checking for a leap."""
        self.time = max(self.time, time)
        self.doubted = [other for other in self.doubted if other > self.time]


class Peer(NamedTuple):
    """A partition that another worker reads."""

    front: Front
    idle: bool


class Watermark:
    """The fronts of the partitions that one reader has, and the rules for those that fall silent."""

    def __init__(self, settings: StreamSettings, fronts: dict[str, Front]) -> None:
        self.fronts = fronts
        self.history_front = BEGINNING
        """The event time reached by `--history`, the files that are read before the topic.

        It advances the watermark only once the topic is idle, since the topic may hold earlier events.
        """
        self._settings = settings
        self.leap = max(_SHORTEST_LEAP, 2 * settings.windows.pane)
        """How far an event may be beyond the front before its time is doubted."""
        self._silence: dict[str, int] = {}
        self._last_tick: int | None = None
        self._topic_idle = False
        self._slowest = min((front.time for front in fronts.values()), default=BEGINNING)

    @property
    def value(self) -> int:
        """The reader's watermark at the last `tick`. It never goes back."""
        return self._slowest - self._settings.disorder

    def is_idle(self, partition: str) -> bool:
        return self._silence.get(partition, 0) >= self._settings.idle_timeout

    def of(self, partition: str) -> int:
        """One partition's own watermark."""
        return self._front(partition).time - self._settings.disorder

    def before_gap(self, partitions: Iterable[str]) -> int:
        """The earliest time that these partitions' unread events can have, which is where a gap of lost events begins.

        For a partition that has been idle, it is the latest time that any partition has shown.
        """
        shown = [front.time if front.shown is None else front.shown for front in self.fronts.values()]
        own = map(self._front, partitions)
        return min(front.time if front.shown is None else max(shown) for front in own)

    def without_silence(self, partition: str, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """An upper bound on the watermark that each of these events would meet, had the partition never been idle."""
        if (shown := self._front(partition).shown) is None:
            return np.full(len(times), -BEGINNING)
        return np.maximum.accumulate(np.append(shown, times))[:-1] - self._settings.disorder

    def observe(self, partition: str, times: NDArray[np.int64], present: int) -> NDArray[np.int64]:
        """Advances a partition's front over these event times, and returns the watermark that each event meets."""
        self._silence[partition] = 0
        met = (front := self._front(partition)).advance(times.tolist(), self.leap, present)
        if front.shown is not None:
            shown = int(times[times <= front.time].max(initial=front.shown))
            front.shown = shown if shown < front.time else None
        return np.array(met, np.int64) - self._settings.disorder

    def tick(self, caught_up: Mapping[str, bool], present: int, peers: Sequence[Peer] = ()) -> None:
        """Counts each partition's silence, moves the idle ones' fronts on, and updates the watermark.

        `caught_up` says whether each partition has been read to its end, and `present` is the wall clock's time.
        """
        elapsed = 0 if self._last_tick is None else min(max(present - self._last_tick, 0), _LONGEST_TICK)
        self._last_tick = present
        for partition, at_end in caught_up.items():
            self._front(partition)
            self._silence[partition] = self._silence.get(partition, 0) + elapsed if at_end else 0

        own = [Peer(front, self.is_idle(partition)) for partition, front in self.fronts.items()]
        busy = [peer.front.time for peer in (*own, *peers) if not peer.idle]
        was_idle, self._topic_idle = self._topic_idle, not busy
        if busy and was_idle:
            self._silence.clear()  # a burst reaches the partitions one after another, so none is idle yet
        elif own:
            target = min(busy) if busy else self._while_idle(own, peers, elapsed, present)
            for front, idle in own:
                if idle:
                    if front.shown is None and target > front.time:
                        front.shown = front.time
                    front.advance_to(target)
        self._slowest = min((front.time for front, _ in own), default=BEGINNING)

    def _front(self, partition: str) -> Front:
        """A partition's front. A new partition's starts at the earliest other front, as earlier windows are closed."""
        return self.fronts.setdefault(partition, Front(self._slowest))

    def _while_idle(self, own: Sequence[Peer], peers: Sequence[Peer], elapsed: int, present: int) -> int:
        """The time to which the fronts advance when all partitions are idle.

        It moves as fast as the wall clock, so that the last windows close.
        """
        fronts = [peer.front for peer in (*own, *peers)]
        doubted = sorted(time for front in fronts for time in front.doubted if time <= present)
        target = max([front.time for front in fronts] + doubted[-2:-1])  # the latest alone could be a wrong date
        target = max(target, self.history_front)
        reached = max(peer.front.time for peer in own)
        # Not for cumulative windows, whose next event would then be late only because the topic had paused.
        if reached > BEGINNING and not self._settings.windows.cumulative:
            target = max(target, reached + elapsed)
        return target
