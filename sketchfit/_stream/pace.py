"""Decides when to write a snapshot before the watermark asks for one.

A fit costs far more than adding events to a sketch, so it waits for the end of a burst of events.
"""

from __future__ import annotations

from sketchfit._base.times import SECOND, now
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import BEHIND, OPENING

# How long a window must have had no part, and how long after the first one it is written whatever comes.
_LIVE = SECOND // 2, 2 * SECOND
_BACKLOG = 3 * SECOND, 300 * SECOND

ROUTINE, FOLLOWING = 25 * SECOND, 20 * SECOND
"""The longest that events wait in a pane, and then in a window that has a snapshot: under a minute in all."""


def end_of_burst(part: Part, since: int) -> int:
    """When to write a window that has had unwritten changes `since` that time, unless another part follows this one."""
    quiet, longest = _BACKLOG if part.marks & BEHIND else _LIVE
    return min(now() + quiet, since + longest)


def first_model_due(part: Part, start: int, end: int) -> int | None:
    """When to write the current window for a run that has just caught up with the present, and otherwise None.

    Such a run gives its first model at once, and does not wait for the window's end.
    """
    return end_of_burst(part, now()) if part.marks & OPENING and start <= now() < end else None
