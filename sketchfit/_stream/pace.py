"""When to write a snapshot that no watermark asks for. A fit costs far more than an addition, so bursts are awaited."""

from __future__ import annotations

from sketchfit._base.times import SECOND, now
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import BEHIND, OPENING

# How long a window must have had no part, and how long after the first one it is written whatever comes.
_LIVE = SECOND // 2, 2 * SECOND
_BACKLOG = 3 * SECOND, 300 * SECOND

ROUTINE, FOLLOWING = 25 * SECOND, 20 * SECOND
"""How long events wait in a pane, and then in a window that has a snapshot. That follows them within a minute."""


def end_of_burst(part: Part, since: int) -> int:
    """When to write a window that has had news `since` then, unless another part follows this one."""
    quiet, longest = _BACKLOG if part.marks & BEHIND else _LIVE
    return min(now() + quiet, since + longest)


def first_model_due(part: Part, start: int, end: int) -> int | None:
    """A run that has caught up with the present writes the window that it is in, and does not wait for its end."""
    return end_of_burst(part, now()) if part.marks & OPENING and start <= now() < end else None
