"""The last stage of a stream, which takes each window through its phases: open, closed, final, and at last freed.

The stage is a table, with one entry for each key and window (`table.py`). A part is some of a window's events, its
marks are bit flags (`parts.py`), and a pile is the parts that wait to be added up. To emit a window is to send it on to
be fitted. To amend a final window is to add late events and emit it again, and to free it is to delete its sketch. A
job is drained when a runner stops it after letting it finish the events that it has read. A window's retention is the
time for which its sketch is kept after its last change (`--retain`).

## When a snapshot is written

With `final: false`:

- When the run has first read to the end of the topic, for the window that contains the present time.
- With `--early`, at that interval, if the window has had new events.
- Without `--early`, within a minute of a new event, if the window already has a snapshot.
- When the window has had no event for `--idle_timeout`. For the window that contains the present time, this happens
  only with `--cumulative` and without `--allowed_lateness`.
- At the window's end and after late events, while `--allowed_lateness` keeps it from being final.

With `final: true`:

- When the watermark passes the window's end, plus any `--allowed_lateness`.
- When a later event amends the window, with `amended: true`.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.times import SECOND, now, parse_instant
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.fitting import ReadyWindow
from sketchfit._snapshots.layout import CLOSED, folder_of
from sketchfit._stream.drained import DrainedWindows
from sketchfit._stream.pace import FOLLOWING, ROUTINE, end_of_burst, first_model_due
from sketchfit._stream.parts import AMENDED, HURRY, ON_ROUTINE, RESTORES, fold, sum_of, without_deleted
from sketchfit._stream.retention import next_check
from sketchfit._stream.table import OVERTAKEN, RECOUNTED, Key, Table, Transfer

_LOG = logging.getLogger(__name__)

# A window's phases. A window without state is OPEN too. A CLOSED one has ended, but is within its allowed lateness.
# A CLOSING one has outlived --retain: sources now reject its events, and it waits for the parts that were on their way.
_OPEN, _CLOSED, _FINAL, FREED, _CLOSING = range(5)
# A freed window that cannot be amended is remembered for this many further windows, but at most for ten years.
_REMEMBERED_WINDOWS = 1_000
_LONGEST_MEMORY = 10 * 366 * 86_400 * SECOND
_LONGEST_DRAIN = 3600 * SECOND  # a final window that changed this recently is saved for the next job too
END_OF_JOB = parse_instant("9500-01-01")
"""A watermark that is after every event."""


class WindowEntry(msgspec.Struct, array_like=True, gc=False):
    """The phase and the timers of one key's window."""

    phase: int = _OPEN
    due: int = 0
    """The wall-clock time by which the window must be emitted, or 0 if it has not changed since it last was."""
    written: bool | None = None
    """Whether the window has had a snapshot while it was open."""
    changed_at: int | None = None
    """The wall-clock time of a final window's last change, from which `--retain` counts."""
    next_phase: int | None = None
    """A timer: the watermark at which the phase changes."""
    clock: int | None = None
    """A timer: the wall-clock time at which to emit or free the window."""
    retention: int | None = None
    """A timer: the watermark at which to check whether `--retain` is over."""


class WindowTable(Table[WindowEntry]):
    """Adds up each window's parts, and outputs a `ReadyWindow` whenever its snapshot is due.

    A window's pile holds all of its parts until it is final. After that, `kept` holds its total, and the pile only what
    has come since.
    """

    ENTRY, WATERMARK_TIMER, CLOCK_TIMERS = WindowEntry, "next_phase", ("clock",)

    def add(self, key: Key, part: Part) -> None:
        entry = self.entry(key)
        if part.marks & RESTORES:  # the part is the window's whole sketch, which `replay` has read from its saved file
            counted = self._kept_total(key)
            counts = Counts(part.changes, 0, counted.counts.rejected if counted else {})
            self.kept.replace(key, [replace(part, counts=counts, marks=AMENDED)])
            self._enter(entry, _FINAL, clock=now())
            return
        if entry.phase == FREED and part.changes:
            self._restore_closed_file(key)
            self.side_outputs.append((OVERTAKEN, (key, part)))
            if not part.counts.rejected:
                return
            part = _only_counts(part)
        self.piles.add(key, part)
        if entry.phase == _OPEN:
            entry.next_phase = self._window(key[1]).end
        due = self._emission_time(key, entry, part)
        self._enter(entry, entry.phase, clock=due, due=due)

    def receive(self, key: Key, transfer: Transfer) -> None:
        came_first = [*self.piles.read(key), *self.kept.read(key)]
        self.entries[key] = WindowEntry(*transfer.entry)
        self.piles.replace(key, transfer.pile)
        self.kept.replace(key, transfer.kept)
        for part in came_first:
            self.add(key, part)

    def chooser(self, key: Key) -> Chooser:
        return self.settings.chooser(key[0], [key[1]])

    def is_done_with(self, entry: WindowEntry) -> bool:
        return entry.phase == FREED and self.settings.keeps_windows

    def on_next_phase(self, key: Key, entry: WindowEntry, fired_at: int) -> None:
        """Moves a window to its next phase. `fired_at` is a watermark, and reaches `END_OF_JOB` when a job drains."""
        expiry = self._expiry(key)
        if fired_at >= END_OF_JOB:
            if entry.due:
                self._emit_final(key, entry, entry.phase)
            self._leave_for_next_job(key, entry)
            entry.clock = entry.next_phase = None
        elif fired_at > expiry and entry.phase != _CLOSED:
            # It is time to forget a freed window. A closed one is past its expiry only if the lateness was lowered.
            if key not in self.kept and not entry.due:
                entry.phase = _OPEN
        elif fired_at < expiry:
            has_changed = entry.due
            self._enter(entry, _CLOSED)
            entry.next_phase, entry.clock = expiry, None
            if has_changed:
                self._emit(key, self.pile_total(key), final=False)
        elif entry.phase < _FINAL:
            self._emit_final(key, entry, _FINAL)

    def on_clock(self, key: Key, entry: WindowEntry, _: int) -> None:
        """Emits a window that has changed. One that has not is kept for `--retain`, or else freed."""
        if entry.due and entry.phase < _FINAL:
            entry.due, entry.written = 0, True
            self._emit(key, self.pile_total(key), final=False)
        elif entry.due:
            self._emit_final(key, entry, entry.phase)
        elif entry.phase == _FINAL and self.settings.keeps_windows:
            self._renew_retention(key, entry)
        elif entry.phase in (_FINAL, _CLOSING):
            self._free(key, entry)

    def on_retention(self, key: Key, entry: WindowEntry, fired_at: int) -> None:
        """Starts to free a final window if it has not changed for `--retain`, and otherwise plans the next check."""
        if (left := (entry.changed_at or 0) + self.settings.retain - now()) > 0:
            entry.retention = next_check(fired_at, self._window(key[1]).end, left)
            return
        entry.changed_at = None
        if entry.phase != _FINAL or entry.due:
            return  # the emission that is due starts the retention again
        if (total := self._add_pile_to_total(key)) and total.changes:
            ClosedWindows(self.settings.output).close(self._folder(key))
            self._enter(entry, _CLOSING, clock=now() + self.settings.staleness + self.settings.grace)

    def _emission_time(self, key: Key, entry: WindowEntry, part: Part) -> int:
        """The wall-clock time at which to emit a window that has just got this part."""
        phase, due, end = entry.phase, entry.due, self._window(key[1]).end
        if phase >= _FINAL and (self.settings.keeps_windows or not part.changes):
            if not due:
                self._renew_retention(key, entry)
            return end_of_burst(part, since=entry.changed_at or now())
        if due and due <= now():
            return due  # never put off an emission that is already due
        if part.marks & HURRY or phase != _OPEN:
            return now()
        patience = first_model_due(part, key[1], end) or self.settings.patience(key[1], end)
        if entry.written and not self.settings.windows.early:
            return min(patience, due or patience, now() + FOLLOWING)
        return patience + 2 * ROUTINE * bool(part.marks & ON_ROUTINE)  # that mark says that more parts will follow

    def _renew_retention(self, key: Key, entry: WindowEntry) -> None:
        """Starts a final window's `--retain` again from now."""
        if entry.changed_at is None:
            entry.retention = self._window(key[1]).end + self.settings.retain
        entry.changed_at = now()

    def _emit_final(self, key: Key, entry: WindowEntry, phase: int) -> None:
        """Emits a window as final and puts it into `phase`.

        It also starts the window's retention if it can be amended, and otherwise sets the timer that frees it.
        """
        settings, total, entry.written = self.settings, self._add_pile_to_total(key), None
        if phase == _FINAL and settings.keeps_windows:
            self._enter(entry, phase)
            entry.clock = None
            self._renew_retention(key, entry)
            self._await_end_of_job(entry)
        elif total and total.changes:
            self._enter(entry, phase, clock=now() + settings.grace + settings.staleness * (phase == _CLOSING))
        else:
            self._enter(entry, phase)
        self._emit(key, total, final=True)

    def _leave_for_next_job(self, key: Key, entry: WindowEntry) -> None:
        """When a job is drained, marks an unfinished window as partial, and saves a recent one for the next job."""
        is_cut_short, continues = now() < self._expiry(key), self.settings.continues
        is_recent = now() - (entry.changed_at or now()) < _LONGEST_DRAIN
        if (is_cut_short or (is_recent and continues)) and (total := self._kept_total(key)) and total.changes:
            if continues:
                self._drained.leave(self._folder(key), sum_of([total], self.shape, self.chooser(key)))
            if is_cut_short:
                self._emit(key, total, final=False, partial=True)

    def _add_pile_to_total(self, key: Key) -> Part | None:
        """Adds the pile to the total that is kept, and returns that."""
        kept, added = self._kept_total(key), self.take_pile(key)
        if added is None:
            return kept
        amended = kept is not None and bool(kept.marks & AMENDED or (kept.changes and added.changes))
        total = fold([kept, added], self.shape, self.chooser(key)) if kept else added
        total = Part(total.data, total.counts, total.pane_start, AMENDED * amended)
        total = without_deleted(total, self.shape, self.chooser(key))  # it may be kept for months
        self.kept.replace(key, [total])
        return total

    def _emit(self, key: Key, total: Part | None, final: bool, partial: bool = False) -> None:
        """Outputs a window to be fitted, or only its counts of rejected events if it has no changes."""
        if total is None:
            return
        if self.settings.continues and (earlier := self._drained.left_by_others(self._folder(key), key[1])):
            total = replace(fold([*earlier, total], self.shape, self.chooser(key)), marks=total.marks)
        if not total.changes:
            self.side_outputs.append((RECOUNTED, (self._folder(key), dict(total.counts.rejected))))
            return
        amended = bool(total.marks & AMENDED) if self.settings.keeps_windows or total.marks & AMENDED else None
        marks = {"final": final, "changes": total.changes, "amended": amended, "rejected": total.counts.rejected}
        sketch = sum_of([total], self.shape, self.chooser(key))
        self.outputs.append(ReadyWindow(key[0], self._window(key[1]), sketch, marks, partial))

    def _free(self, key: Key, entry: WindowEntry) -> None:
        """Deletes a window's sketch. Only the counts of rejected events stay, since more may come."""
        settings, total = self.settings, self._add_pile_to_total(key)
        # Sources need a file in .closed/ unless the snapshot shows that its window cannot be amended.
        needs_file = settings.keeps_windows or (total and total.marks & AMENDED)
        if needs_file and not (closed := ClosedWindows(settings.output)).has_mark(self._folder(key)):
            closed.close(self._folder(key))
        self.kept.replace(key, counts := [_only_counts(total)] if total and total.counts.rejected else [])
        # The entry stays to say that the window was freed, so that a later part is not taken for the whole window.
        if settings.keeps_windows or settings.grace:
            self._enter(entry, FREED)
            if not settings.keeps_windows:
                entry.next_phase = self._expiry(key) + min(
                    _REMEMBERED_WINDOWS * settings.windows.slide, _LONGEST_MEMORY
                )
        elif not counts:
            self._enter(entry, _OPEN)

    def _restore_closed_file(self, key: Key) -> None:
        """Restores an expired window's lost file in `.closed/`, without which readers let its late events pass."""
        settings, folder = self.settings, self._folder(key)
        if settings.keeps_windows and folder not in (closed := ClosedWindows(settings.output)):
            closed.close(folder, again=True)
            lost = f"{settings.output}/{CLOSED} had lost the file of {folder}, and it is back"
            if settings.local:
                raise SketchfitError(f"{lost}: run the same command again, which rejects that window's late events")
            _LOG.error("%s", lost)

    def _enter(self, entry: WindowEntry, phase: int, clock: int | None = None, due: int = 0) -> None:
        """Sets a window's phase and its due time, and its wall-clock timer if one is given."""
        entry.phase, entry.due = phase, due
        if clock is not None:
            entry.clock = clock
            if phase >= _FINAL:  # a cluster that drains would wait for that timer in vain
                self._await_end_of_job(entry)

    def _await_end_of_job(self, entry: WindowEntry) -> None:
        """On a cluster, sets a timer that fires when the job is drained."""
        if self.settings.grace:
            entry.next_phase = END_OF_JOB

    def _kept_total(self, key: Key) -> Part | None:
        return next(iter(self.kept.read(key)), None)

    @cached_property
    def _window(self) -> Any:
        """A cached function from a start to its window."""
        return cache(self.settings.windows.starting_at)

    def _expiry(self, key: Key) -> int:
        """The watermark at which a window becomes final."""
        return self._window(key[1]).end + self.settings.windows.allowed_lateness

    def _folder(self, key: Key) -> str:
        return folder_of(key[0], self._window(key[1]))

    @property
    def _drained(self) -> DrainedWindows:
        return DrainedWindows(self.settings.output, self.settings.history.name)


def _only_counts(part: Part) -> Part:
    """A part with only this one's counts of rejected events."""
    return Part(b"", Counts(rejected=part.counts.rejected), part.pane_start)
