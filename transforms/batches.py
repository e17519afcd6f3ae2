"""Gathers a bundle's small elements into batches, for a step that is much faster with many at a time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from apache_beam.utils.windowed_value import WindowedValue

from sketchfit._base.processes import Helpers, Work

MANY = 25
"""The fewest elements that one helper process is given at a time, unless fewer are left."""

_SECONDS_ALONE = 0.25  # how long this process works alone before it starts helper processes

Finished = Iterator[tuple[list[WindowedValue], list[Any]]]
"""The elements of each finished batch with their results, in the order in which they were added."""


@dataclass(eq=False)
class Batches:
    """Does a step's work on batches: at first in this process, and after a while in helper processes too."""

    work: Work
    """The function from a list of items to the list of their results."""
    _: KW_ONLY
    most: int
    most_bytes: int
    """A batch is full when it has this many bytes, or `most` elements."""
    longest_wait: float = math.inf
    """The age in seconds at which a batch counts as full. It is checked only when an element is added."""
    processes: int = 0
    """How many helper processes may be started."""
    least_seconds: float = 0.0
    """Helpers are not started for work that takes fewer seconds for each element."""
    note_time: Callable[[float], None] = lambda _: None
    """A callback that gets the seconds per element of each batch that is done in this process."""
    _elements: list[WindowedValue] = field(default_factory=list, init=False)
    _items: list[Any] = field(default_factory=list, init=False)
    _bytes: int = field(default=0, init=False)
    _since: float = field(default=0.0, init=False)
    _may_share: bool = field(default=True, init=False)
    _seconds: float = field(default=0.0, init=False)
    _helpers: Helpers | None = field(default=None, init=False)

    def add(self, element: WindowedValue, item: Any, nbytes: int, may_share: bool = True) -> bool:
        """Adds an element and its `item`, which is what `work` needs of it. Returns whether the batch is full.

        One element that is added with `may_share=False` makes its whole batch run in this process.
        """
        self._may_share &= may_share
        self._elements.append(element)
        self._items.append(item)
        self._bytes, self._since = self._bytes + nbytes, self._since or time.monotonic()
        is_late = time.monotonic() > self._since + self.longest_wait
        return len(self._items) >= self.most or self._bytes >= self.most_bytes or is_late

    def finish(self, wait: bool) -> Finished:
        """Runs the current batch or hands it to the helpers, and yields the batches that are finished.

        With `wait`, it yields all outstanding batches. Otherwise a later call yields the rest.
        """
        elements, items, may_share = self._elements, self._items, self._may_share
        self.clear()
        if self._helpers and may_share:
            # With `wait`, the batch is cut into pieces so that all helpers work on it at once.
            size = max(len(items) // (1 + self.processes * wait) + 1, MANY)
            for at in range(0, len(items), size):
                self._helpers.give(elements[at : at + size], items[at : at + size])
            items = []
        if self._helpers:
            yield from self._helpers.finished(wait or not may_share)
        if items:
            started, busy, results = time.perf_counter(), time.thread_time(), self.work(items)
            self.note_time((time.perf_counter() - started) / len(items))
            if (busy := time.thread_time() - busy) >= self.least_seconds * len(items) and may_share:
                self._seconds += busy
            if self.processes and not self._helpers and self._seconds > _SECONDS_ALONE:
                self._helpers = Helpers(self.work, self.processes)
            yield elements, results

    def clear(self) -> None:
        """Drops the elements of the current batch."""
        self._elements, self._items, self._bytes, self._since, self._may_share = [], [], 0, 0.0, True

    def close(self) -> None:
        """Ends the helpers. Later batches may start new ones."""
        if self._helpers:
            self._helpers.close()
        self._helpers, self._seconds = None, 0.0
