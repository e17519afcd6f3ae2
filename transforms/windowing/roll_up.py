"""Adds up the sums of panes into fixed, sliding and cumulative windows.

A pane is the slice of event time that is sketched as a unit. A group is the panes that are added up together: those of
one window, or all of a key's panes if the windows are cumulative.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

from sketchfit._base.windows import Windows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Part, WindowSum
from transforms.elements import WindowSketch
from transforms.sketch import SketchFn


def groups_of(pane_start: int, windows: Windows | None) -> Sequence[int]:
    """The groups that a pane is in, as the starts of its windows. Cumulative windows have the one group 0."""
    return windows.starts_around(pane_start) if windows and not windows.cumulative else [0]


def roll_up(
    combiner: SketchFn,
    windows: Windows | None,
    group: tuple[str | None, int],
    panes: Iterable[tuple[int, Sketch | Part]],
    existing: Container[int] = (),
) -> Iterator[WindowSketch]:
    """Adds up the panes of one key and group into its windows. It may change the panes' sums, unless windows overlap.

    `group` is the key and a number from `groups_of`. `panes` has pairs of a pane's start and some of its events, as a
    sketch or as rows. They must be sorted by start if the windows are cumulative. A window that has only rejected
    events is left out, unless its start is among the `existing`.
    """
    (key, start), total, before = group, combiner.create_accumulator(), 0
    is_cumulative, may_change = windows and windows.cumulative, not windows or windows.slide == windows.size
    for last, sums in groupby(panes, itemgetter(0)) if is_cumulative else [(start, panes)]:
        for _, each in sums:
            if may_change and isinstance(each, WindowSum) and each.has_buckets and not total.has_buckets:
                total, each = each, total  # spares a copy of what may be very large
            total = combiner.add_input(total, each)
        if total.counts.changes > before or last in existing:
            sketch, before = total.copy() if is_cumulative else total, total.counts.changes
            window = windows.starting_at(last) if windows else None
            yield WindowSketch(key, window, sketch, rejected=total.counts.rejected)
