"""Cuts a batch into one part for each key and pane."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from sketchfit._base.errors import OptionError
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows
from transforms.windowing.parts import BEHIND, OPENING, Part


def split_panes(batch: EventBatch, windows: Windows | None) -> Iterator[tuple[str | None, Part]]:
    """Its rejected events come in parts of their own."""
    marks = BEHIND * batch.behind | OPENING * batch.opening
    for key, pane_start, rows, events in _split_rows(batch, windows):
        yield key, Part(rows, len(rows), events, pane_start, marks)
    counts: dict[tuple[str | None, int], Counter[str]] = defaultdict(Counter)
    for (key, time), code, events in batch.lacks:
        if windows is None:
            counts[key, 0][code] += events
        elif time is not None:
            counts[key, time - time % windows.pane][code] += events
    for (key, pane_start), rejected in counts.items():
        yield key, Part(batch.rows[:0], 0, 0, pane_start, marks, dict(rejected))


def _split_rows(batch: EventBatch, windows: Windows | None) -> Iterator[tuple[str | None, int, Rows, int]]:
    if not len(batch):
        return
    first_pane, groups = 0, np.zeros(len(batch), np.int64)
    panes = np.zeros(1, np.int64)
    if windows:
        if batch.times is None:
            raise OptionError("windows need each event's time: name its field with --time_field")
        numbers = batch.times // windows.pane
        first_pane = int(numbers.min())
        if numbers.max() > first_pane:
            panes, groups = np.unique(numbers - first_pane, return_inverse=True)
    if batch.key_codes is not None:
        groups = groups + batch.key_codes.astype(np.int64) * len(panes)

    rows, firsts = batch.rows, batch.first_rows()
    if np.any(groups[1:] < groups[:-1]):  # input in time order, with one key, needs no copy
        order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
        rows, firsts, groups = rows[order], firsts[order], groups[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    events = np.add.reduceat(firsts, starts, dtype=np.int64)
    for start, end, count in zip(starts.tolist(), [*starts[1:].tolist(), len(rows)], events.tolist(), strict=True):
        code, pane = divmod(int(groups[start]), len(panes))
        key = None if batch.key_codes is None else batch.keys[code]
        yield key, (first_pane + int(panes[pane])) * windows.pane if windows else 0, rows[start:end], count
