"""Decides what becomes of a late event: it amends its window, moves to an open one, or is rejected.

An event is late if the watermark has passed the end of its pane (the slice of time that is sketched as a unit).

## Lateness

With `--slide`, an event is rejected if any of its windows can no longer be amended, so it is in all of them or in none.
On a cluster, a job that is far behind the wall clock can keep windows for longer than `--retain`.

With `--allowed_lateness`:

- Without `--upsert`, an update is rejected as a whole if its old or its new row is too late. With `--upsert`, if only
  the old row is too late, the new row is accepted. The old row stays in its model, and its delete is rejected as
  `late`.
- With `--slide`, lateness counts from the end of the event's [pane](docs/reference/streams.md#the-watermark).
- With `--cumulative` and `--time_field`, a late update, delete or `add` enters the oldest open window, and a late
  insert is rejected. With `--upsert`, a late insert enters that window too, because it may be a correction.
- If you add the option to an existing stream, its closed windows accept no more events, but stay on disk until
  `--retain` ends. A short `--retain` frees them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import OptionError
from sketchfit._base.times import format_duration, format_instant
from sketchfit._events.batch import EventBatch, Place, Rejection, count_rejected
from sketchfit._sketch.rows import INSERT
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.layout import folder_of
from sketchfit._stream.settings import StreamSettings
from transforms import metrics

Times = NDArray[np.int64]


class Screen:
    """Checks events for lateness, and separates those that no window can take any more."""

    def __init__(self, settings: StreamSettings, counts: bool = True) -> None:
        """Sets up the check. Pass `counts=False` if an earlier step has counted the late events in the metrics."""
        self._settings, self._windows, self._counts = settings, settings.windows, counts
        self._closed = ClosedWindows(settings.output, settings.staleness)
        self._folders: dict[tuple[str | None, int], list[str]] = {}

    def __call__(
        self, batch: EventBatch, watermarks: Times | int, if_never_idle: Times | None = None
    ) -> tuple[EventBatch, list[Rejection]]:
        """Returns the batch without the events that are too late, and their rejections. An update's rows stay together.

        `watermarks` has the watermark at which each row was read. A watermark also advances while the input is silent.
        `if_never_idle` has the watermarks without that advance, so that a rejection can say if it was the cause.
        """
        windows, times, origin = self._windows, batch.times, batch.origin
        if times is None:
            raise OptionError.of("windows need each event's time: name its field with {time_field}")
        batch, watermarks = replace(batch, origin=None), np.broadcast_to(watermarks, times.shape)
        pane_ends = windows.pane_end(times)
        final_until = self._settings.cut(watermarks)  # the windows that end by then are final: they take no more events
        late = pane_ends <= np.maximum(watermarks, final_until)
        if not late.any():
            return batch, []

        expiries = pane_ends + windows.allowed_lateness
        expired = self._closed_for_good(batch, late) if self._settings.keeps_windows else pane_ends <= final_until
        if windows.cumulative:
            moves = expired & self._may_move(batch)
            batch = replace(batch, times=np.where(moves, final_until, times), own_times=times)
            expired &= ~moves

        refused, first = np.unique(batch.events[expired], return_index=True)
        keep = ~np.isin(batch.events, refused)
        metrics.LATE.inc(int(np.count_nonzero(np.diff(batch.events[late & keep], prepend=-1))) * self._counts)
        if not len(refused):
            return batch, []
        metrics.TOO_LATE.inc(len(refused))
        assert origin is not None
        rejections = []
        for event, row in zip(refused.tolist(), np.flatnonzero(expired)[first].tolist(), strict=True):
            idled = if_never_idle is not None and if_never_idle[row] < expiries[row]
            rejection = origin.rejection(event, "late", self._reason(times[row], watermarks[row], idled))
            rejections.append(replace(rejection, counted_at=batch.place_of(row)))
        return replace(batch[keep], rejected=[*batch.rejected, *count_rejected(rejections)]), rejections

    def counted(self, batch: EventBatch, watermark: int) -> EventBatch:
        """The batch with its watermark set, and its counts of rejected events placed in the right windows.

        With cumulative windows, a rejected event is counted from the oldest one that is still open.
        """
        batch = replace(batch, watermark=watermark)
        if not (batch.rejected and self._windows.cumulative):
            return batch
        oldest = int(self._settings.cut(watermark))
        moved = [
            each._replace(place=Place(each.place.key, max(each.place.time or 0, oldest))) for each in batch.rejected
        ]
        return replace(batch, rejected=moved)

    def _may_move(self, batch: EventBatch) -> NDArray[np.bool_] | bool:
        """Which rows may enter the oldest open cumulative window, if their own is final."""
        if self._windows.amends or self._settings.upserts:  # any upsert may be a correction
            return True
        if not self._settings.carry_corrections:
            return False
        return np.isin(batch.events, batch.events[batch.rows.signs != INSERT])

    def _closed_for_good(self, batch: EventBatch, late: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Marks those `late` rows of which any window can no longer be amended."""
        assert batch.times is not None
        rows, keys = np.flatnonzero(late), max(len(batch.keys), 1)
        groups = self._windows.even(batch.times[rows]) // self._windows.pane * keys
        if batch.key_codes is not None:
            groups += batch.key_codes[rows]
        _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
        closed = [any(map(self._closed.__contains__, self._folders_of(batch.place_of(row)))) for row in rows[first]]
        found = np.zeros(len(batch), np.bool_)
        found[rows] = np.array(closed)[inverse]
        return found

    def _folders_of(self, place: Place) -> list[str]:
        """The snapshot folders of an event's windows. They are cached, since formatting times is slow."""
        windows, time = self._windows, place.time or 0
        if (pane := (place.key, windows.pane_start(time))) not in self._folders:
            if len(self._folders) * windows.size // windows.slide > 100_000:
                self._folders.clear()
            starts = windows.starts_around(pane[1])
            keys = self._settings.keys_of(place.key)
            self._folders[pane] = [folder_of(key, windows.starting_at(start)) for key in keys for start in starts]
        return self._folders[pane]

    def _reason(self, time: int, watermark: int, idled: bool) -> str:
        """The sentence that says why an event is too late. `idled` says that only a silent input made it so."""
        where = f"its time {format_instant(time)} is in a window that"
        if self._windows.amends:
            retain = format_duration(self._settings.retain)
            return f"{where} is closed and whose sketch is no longer kept; --retain is {retain}"
        if self._windows.expiry(self._windows.pane_start(time)) > watermark:
            return f"{where} was final before --allowed_lateness or --disorder was raised"
        lateness = format_duration(self._windows.allowed_lateness)
        reason = f"{where} was final at the watermark {format_instant(watermark)}; --allowed_lateness is {lateness}"
        if idled:
            silence = format_duration(self._settings.idle_timeout)
            reason += f". The watermark got there only because the input was silent for --idle_timeout, {silence}"
        return reason
