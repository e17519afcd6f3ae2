"""The settings that the steps of a stream share. Times and durations are in microseconds.

A pane is a slice of event time. A job is drained when a runner stops it after letting it finish the events that it has
read. A local stream is one that runs on one machine. A window is final once its `allowed_lateness` has passed too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sketchfit._base.times import BEGINNING, SECOND, now
from sketchfit._base.windows import Windows
from sketchfit._input.files.history import HistoryFiles
from sketchfit._pilots.choice import Chooser, Pilots, no_pilots
from sketchfit._snapshots.history import LastJob, ShardLayout
from sketchfit._snapshots.run_record import RunRecord, Timing

_LONGEST_STALENESS = 30 * SECOND


@dataclass(frozen=True)
class StreamSettings(Timing):
    """The options of a stream, and what its steps must know of earlier jobs on the same folder."""

    windows: Windows
    output: str
    fanout: int = 8
    """Over how many workers one key's pane may spread."""
    deduplicate: bool = False
    upserts: bool = False
    all_keys: bool = False
    """Whether each window also gets one sketch of all its keys' rows together, under the key None."""
    carry_corrections: bool = True
    """Whether a cumulative stream moves a correction of an expired window to the first open one, or rejects it."""
    pilots: Pilots | None = None
    """The source of pilots, which are earlier models of similar data that make a large window's fit more precise."""
    max_rejected_share: float | None = None
    local: bool = False
    """Whether the state is in this process, where reading it costs nothing."""
    history: LastJob = field(default_factory=LastJob)
    """The record that this job leaves for the next job on the same folder."""
    continues: bool = False
    """Whether this job reads on from where a drained job stopped, so that a window must add up both jobs' events."""
    generation: int | None = None
    """A local stream's generation, a number that rises when its state is rebuilt or restored.

    It is None on a cluster, where a job keeps the generation of the snapshots that it finds.
    """
    history_files: HistoryFiles | None = None
    """The files of `--history`. A stream that resumes takes them from its stored position instead."""
    has_lost_events: bool = False
    """Whether the restored state is older than the source's position, so that the events in between are lost."""
    layout: ShardLayout | None = field(default_factory=ShardLayout)
    """How small windows are grouped, so that many share one key of Beam's state (`shard.py`).

    It is None for a savepoint of release 0.3 or earlier.
    """
    of_state: dict[str, Any] = field(default_factory=dict)
    """The run's settings that the state depends on. A job on a cluster stores them, and cannot resume with others."""

    @staticmethod
    def of(run: RunRecord, output: str, local: bool, **more: Any) -> StreamSettings:
        """The settings for a run. `more` gives further fields."""
        assert run.spec is not None and run.windows is not None
        # Without a time field, a correction is dated by when it was made, so it must not move to another window.
        more |= {"carry_corrections": run.spec.time_field is not None, "deduplicate": run.spec.deduplicates}
        more |= {"fanout": 1, "grace": 0} if local else {}  # one thread keeps everything in order
        more["all_keys"] = run.fit.shrink_keys
        more["layout"] = ShardLayout.for_new_stream(bool(run.spec.key_field), local)
        return StreamSettings(run.windows, output, upserts=run.spec.upsert, local=local, **vars(run.timing) | more)

    def cut(self, watermark: Any) -> Any:
        """The time by which a window must end to be final at this watermark. It also takes an array of watermarks."""
        floor = BEGINNING if self.keeps_windows else self.history.closed_until
        return np.maximum(watermark - self.windows.allowed_lateness, floor)

    def keys_of(self, key: str | None) -> list[str | None]:
        """The keys whose sketches get an event of this key: itself, and under `--shrink_keys` also None."""
        return [key, None] if self.all_keys else [key]

    def chooser(self, key: str | None, starts: Sequence[int]) -> Chooser:
        """The function that picks the pilots for a key's rows in the windows with these starts."""
        return partial(self.pilots.of_windows, key, starts) if self.pilots else no_pilots

    @property
    def keeps_windows(self) -> bool:
        """Whether a final window's sketch is kept to be amended. Late events of a cumulative one enter a later one."""
        return self.windows.amends and not self.windows.cumulative

    @property
    def staleness(self) -> int:
        """For how long the list of windows that can no longer be amended may be cached before it is read again."""
        return min(self.retain // 10, _LONGEST_STALENESS)

    def patience(self, start: int, end: int) -> int:
        """The wall-clock time at which to write the window from `start` to `end` if no more events come.

        The snapshot then has the events so far, and does not wait for the watermark.
        """
        present = now()
        # A window that has only just begun would give a poor model, unless it holds all earlier events too.
        waits = start <= present < end and not (self.windows.cumulative and self.windows.amends)
        return (end if waits else present) + self.idle_timeout
