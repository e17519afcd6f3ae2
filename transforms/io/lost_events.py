"""Marks the output folder of a stream that goes on without some of its events, under `--accept_gaps`.

A gap is a span of event time whose events may have been lost. Its windows get the warning `input_gap`. A window is
final once the watermark has passed its end plus any allowed lateness. To close it for good is to record that it can no
longer be amended.
"""

from __future__ import annotations

import logging
from collections.abc import Container

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.times import BEGINNING, format_instant, now
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._changes.upsert.version_kinds import CHANGE
from sketchfit._events.batch import EventBatch, Place
from sketchfit._sketch.rows import INSERT
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.gaps import Gap
from sketchfit._snapshots.layout import window_in
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.settings import StreamSettings
from transforms import metrics

_LOG = logging.getLogger(__name__)
_FIRST_EVENTS = 9  # a gap ends at the median time of this many events after it, since one alone may be of an old row
_MOST_EVENTS = 100  # how many of the first events after a gap are looked at


def time_after_gap(after: EventBatch | None) -> int:
    """The event time at which a gap ends, given the first events after it. If there are none, that is the present.

    New rows tell it best, because an update or a delete has the time of the row that it changes.
    """
    if after is None or (times := after.times if after.own_times is None else after.own_times) is None:
        return now()
    timed, is_new = times != NO_TIME, after.first_rows() & (after.rows.signs == INSERT)
    if after.versioning:
        is_new &= after.versioning.marks & CHANGE == 0
    if not len(firsts := times[timed & is_new if (timed & is_new).any() else timed][:_MOST_EVENTS]):
        return now()
    usual = int(np.median(firsts[:_FIRST_EVENTS]))
    # Where rows come in no order of time, as in a table's snapshot, the lost ones may be as recent as any of these.
    mixed = np.sort(firsts[: np.flatnonzero(firsts <= usual)[-1]])
    return max([usual, *mixed[-2:-1].tolist()])  # the latest alone could be a wrong date


def mark_gap(cause: str, before: int, after: int, settings: StreamSettings) -> list[Place]:
    """Records a gap between two event times. Returns the key and start of each snapshot that it touches."""
    since, until = sorted([before, after])
    gap, store = Gap(cause, since - settings.disorder, until + settings.disorder), SnapshotStore(settings.output)
    gap.record(settings.output)
    touched = ((folder, window) for folder in store.folders() if (window := window_in(folder)) and gap.touches(window))
    return [Place(stored["key"], window.start) for folder, window in touched if (stored := store.read(folder))]


def refusal(settings: StreamSettings, why: str) -> InputError:
    """The error for a run that has no state, and cannot rebuild the folder's snapshots."""
    state = "no .checkpoint" if settings.local else "the job starts without a savepoint"
    return InputError(
        f"{settings.output} holds snapshots but {state}, and {why}, so they cannot be built again. "
        "Restore that state, or choose another --output. With --accept_gaps the run goes on all the same, "
        "and marks the snapshots that lack events"
    )


def go_on_without_state(settings: StreamSettings, why: str) -> None:
    """Accepts the loss of a stream's state: closes the final windows, and records a gap from their end until now."""
    since, unfinished = close_final_windows(settings)
    cause = f"a run started at {format_instant(now())} without the state of the one before, and {why}"
    Gap(cause, since, now()).record(settings.output)
    for folder in unfinished:
        SnapshotStore(settings.output).recount(folder)
    metrics.GAPS.inc()
    _LOG.warning("%s", cause)


def close_final_windows(settings: StreamSettings, spared: Container[str] = ()) -> tuple[int, list[str]]:
    """Closes the final windows for good, because their sketches are gone. The `spared` folders are left open.

    Returns the end of the last final window, and the folders of the windows that are not final.
    """
    store, closed = SnapshotStore(settings.output), ClosedWindows(settings.output)
    last, unfinished = BEGINNING, []
    for folder in store.folders():
        if (stored := store.read(folder)) and stored["final"] and (window := window_in(folder)):
            last = max(last, window.end)
            if settings.keeps_windows and folder not in spared and folder not in closed:
                closed.close(folder)
        else:
            unfinished.append(folder)
    return last, unfinished
