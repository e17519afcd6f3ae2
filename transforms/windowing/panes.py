"""Cuts a batch into one piece for each key and pane."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchfit._base.errors import OptionError
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows


class Piece(NamedTuple):
    key: str | None
    pane_start: int
    rows: Rows
    events: int
    """An update whose rows part ways counts where its `before` goes."""


def split_panes(batch: EventBatch, windows: Windows | None) -> Iterator[Piece]:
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
        yield Piece(key, (first_pane + int(panes[pane])) * windows.pane if windows else 0, rows[start:end], count)
