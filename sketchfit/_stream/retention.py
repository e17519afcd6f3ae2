"""Schedules the checks of whether a window has gone unchanged for `--retain`, which is measured on the wall clock.

The timer for a check is on the watermark, and looks at the wall clock when it fires. A wall-clock timer of months would
hold the step's own watermark back for as long, and with it every later step.
"""

from __future__ import annotations

from sketchfit._base.times import MILLISECOND, SECOND, now

_DRAINING = 100 * 366 * 86_400 * SECOND  # only the end of a job takes the watermark this far ahead of the wall clock


def next_check(fired_at: int, end: int, left: int) -> int | None:
    """The watermark at which to check a window's retention again, or None if the job is ending.

    `fired_at` is the watermark of this check, `end` is the window's end, and `left` is the wall time that remains of
    its retention.
    """
    if fired_at >= (present := now()) + _DRAINING:
        return None
    # The watermark may be years further on, so the steps double. In a live stream they stop at the right moment.
    again = fired_at + max(left, fired_at - end)
    again = min(again, present + left) if fired_at < present else again
    return -(-again // MILLISECOND) * MILLISECOND  # a runner would round down, and then find nothing due
