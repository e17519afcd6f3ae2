"""Keeps a key's state until it has had no change for `--retain` of wall time.

The timer is on the watermark, and looks at the wall clock when it fires. A wall-clock timer of months would hold the
step's own watermark back for as long, and with it every later step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import SECOND, now

TIMER = "retention"
"""The name of that timer. The local engine moves a key to disk once it has no other, and fires this one from there."""
CHANGED_AT = ReadModifyWriteStateSpec("changed_at", beam.coders.VarIntCoder())

_DRAINING = 100 * 366 * 86_400 * SECOND  # only the end of a job takes the watermark this far ahead of the wall clock


@dataclass
class Retention:
    changed_at: Any
    timer: Any
    retain: int
    end: int
    """Of the window or pane that the state belongs to."""

    def renew(self) -> None:
        if self.changed_at.read() is None:
            self.timer.set(Timestamp(micros=self.end + self.retain))
        self.changed_at.write(now())

    def is_over(self, fired_at: int) -> bool:
        """To be called when the timer fires. If it is too early, it sets the timer again."""
        present = now()
        if (left := (self.changed_at.read() or 0) + self.retain - present) <= 0:
            self.changed_at.clear()
            return True
        # The watermark may be years further on, so the steps double. In a live stream they stop at the right moment.
        again = fired_at + max(left, fired_at - self.end)
        if fired_at < present + _DRAINING:
            self.timer.set(Timestamp(micros=min(again, present + left) if fired_at < present else again))
        return False
