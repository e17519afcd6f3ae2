"""What the streaming steps need to know."""

from __future__ import annotations

from dataclasses import dataclass

from sketchfit._base.times import SECOND, now
from sketchfit._base.windows import Windows


@dataclass(frozen=True)
class StreamSettings:
    """Durations are in microseconds."""

    windows: Windows
    output: str
    disorder: int = 5 * SECOND
    """How far the watermark stays behind a partition's latest event."""
    fanout: int = 8
    """Over how many workers one key's pane may spread."""
    idle_timeout: int = 15 * SECOND
    grace: int = 20 * SECOND
    """How long, by the wall clock, a final window still takes in parts that the runner's watermark overtook."""
    deduplicate: bool = False
    duplicate_horizon: int = 600 * SECOND
    carry_corrections: bool = True
    """In cumulative mode, move a correction of an expired window to the first open one, instead of rejecting it."""

    def patience(self, start: int, end: int) -> int:
        """When to stop waiting for the watermark, if no more events come, and give out what there is."""
        present = now()
        return (end if start <= present < end else present) + self.idle_timeout
