"""Decides when to write a snapshot before the watermark asks for one. Times are on the wall clock, in microseconds.

A fit costs far more than adding events to a sketch, so it waits for the end of a burst of events. Events arrive here in
parts, each of which holds some events of one pane (a slice of event time).
"""

from __future__ import annotations

from sketchfit._base.times import SECOND, now
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import BEHIND, OPENING

# Each pair has the silence that ends a burst, and the longest wait after a burst's first part.
_LIVE_WAITS = SECOND // 2, 2 * SECOND
_BACKLOG_WAITS = 3 * SECOND, 300 * SECOND

ROUTINE, FOLLOWING = 25 * SECOND, 20 * SECOND
"""The longest that events wait before their pane passes them to its window (ROUTINE), and then before a window that
already has a snapshot is written again (FOLLOWING). Together they are under a minute."""


def end_of_burst(part: Part, since: int) -> int:
    """When to write a window that has had unwritten changes `since` that time, unless another part follows this one."""
    quiet, longest = _BACKLOG_WAITS if part.marks & BEHIND else _LIVE_WAITS  # BEHIND: read from a backlog
    return min(now() + quiet, since + longest)


def first_model_due(part: Part, start: int, end: int) -> int | None:
    """When to write the window from `start` to `end` for a run that has just caught up with the present.

    Such a run gives its first model at once, and does not wait for the window's end. The result is None for any other
    run, and for a window that does not hold the present.
    """
    return end_of_burst(part, now()) if part.marks & OPENING and start <= now() < end else None
