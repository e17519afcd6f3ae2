"""Cuts a batch into one part for each key and pane.

A pane is a slice of event time that is sketched as a unit, and a part is some of its rows with their counts.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import OptionError
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch import loose
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._stream.parts import BEHIND, OPENING

MAX_WINDOWS = 100_000
"""How many windows of time a bounded input may fill. Keys do not count."""


class WindowCount:
    """Counts the windows that a bounded input fills, and raises an error beyond `MAX_WINDOWS`."""

    def __init__(self, windows: Windows | None) -> None:
        self._windows, self._panes, self._starts = windows, set[int](), set[int]()

    def add(self, pane_starts: set[int]) -> None:
        if windows := self._windows:
            for pane_start in pane_starts - self._panes:
                self._starts.update(windows.starts_around(pane_start))
                if len(self._starts) > MAX_WINDOWS:
                    count = f"more than {MAX_WINDOWS:,} windows, one every {windows.settings()['slide']}"
                    template = "the input fills {}: choose a longer {window} or {slide}, or check {time_unit}"
                    raise OptionError.of(template, count).on_a_worker()
            self._panes |= pane_starts


class Group(NamedTuple):
    """The rows of one key and pane, which lie from `start` to `end` once a batch is sorted by key and pane."""

    key: str | None
    pane_start: int
    start: int
    end: int


def split_panes(
    batch: EventBatch, windows: Windows | None, shape: Shape | None = None, packed_below: int = 0
) -> Iterator[tuple[str | None, Part]]:
    """Cuts a batch into `(key, part)` pairs. Counts of rejected events come in parts of their own.

    A part with fewer than `packed_below` rows is packed into bytes, with the columns of the sketch's `shape`.
    """
    marks, (order, groups) = BEHIND * batch.behind | OPENING * batch.opening, group_rows(batch, windows)
    starts = np.array([group.start for group in groups], np.intp)
    firsts, sizes = batch.first_rows(), np.diff(starts, append=len(batch))
    events = np.add.reduceat(firsts if order is None else firsts[order], starts, dtype=np.int64).tolist()
    rows, packed, size, used = batch.rows, b"", 0, 0
    if shape and (is_small := np.repeat(sizes < packed_below, sizes)).any():
        size, chosen = loose.record_type(shape).itemsize, np.flatnonzero(is_small) if order is None else order[is_small]
        is_most = 2 * len(chosen) > len(batch)
        packed = loose.records_of(rows, shape).take(chosen).tobytes() if is_most else loose.pack(rows[chosen], shape)
    for (key, pane_start, start, end), count in zip(groups, events, strict=True):
        data: Rows | bytes
        if end - start < packed_below:
            data = packed[used : (used := used + (end - start) * size)]
        else:
            data = rows[start:end] if order is None else rows[order[start:end]]
        yield key, Part(data, Counts(end - start, count), pane_start, marks)
    for (key, pane_start), rejected in group_rejected(batch, windows).items():
        yield key, Part(b"" if packed_below else rows[:0], Counts(rejected=dict(rejected)), pane_start, marks)


def group_rejected(batch: EventBatch, windows: Windows | None) -> dict[tuple[str | None, int], Counter[str]]:
    """The counts of rejected events, by key and pane."""
    counts: dict[tuple[str | None, int], Counter[str]] = defaultdict(Counter)
    for (key, time), code, events in batch.rejected:
        if windows is None:
            counts[key, 0][code] += events
        elif time is not None:
            counts[key, windows.pane_start(time)][code] += events
    return counts


def group_rows(batch: EventBatch, windows: Windows | None) -> tuple[NDArray[np.intp] | None, list[Group]]:
    """Groups a batch's rows by key and pane. Returns the order that sorts them, or None if sorted, and the groups."""
    if not len(batch):
        return None, []
    panes, numbers = np.zeros(1, np.int64), None
    if windows:
        if batch.times is None:
            raise OptionError.of("windows need each event's time: name its field with {time_field}")
        times = windows.even(batch.times)  # on a scale where all days, or all months, are equally long
        first, last = (int(time) // windows.pane for time in (times.min(), times.max()))
        if last - first < len(batch):  # then counting from the first is faster than sorting
            panes, numbers = np.arange(first, last + 1), times // windows.pane - first if last > first else None
        else:
            panes, numbers = np.unique(times // windows.pane, return_inverse=True)
        panes = windows.real(panes * windows.pane)
    if batch.key_codes is not None:
        numbers = batch.key_codes.astype(np.int64) * len(panes) + (0 if numbers is None else numbers)
    if numbers is None:
        return None, [Group(None, int(panes[0]), 0, len(batch))]

    order = None
    if np.any(numbers[1:] < numbers[:-1]):
        order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
        numbers = numbers[order]
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    codes, places = np.divmod(numbers[starts], len(panes))
    keys = [None] * len(starts) if batch.key_codes is None else [batch.keys[code] for code in codes.tolist()]
    return order, list(map(Group, keys, panes[places].tolist(), starts.tolist(), [*starts[1:].tolist(), len(batch)]))
