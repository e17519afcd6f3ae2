"""The life of one window in a stream: open, closed, final, amended, and at last freed."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.errors import SketchfitError
from sketchfit._base.times import SECOND, now, parse_instant
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.layout import CLOSED, folder_of
from transforms.elements import WindowSketch
from transforms.streaming.cells import PartValue
from transforms.streaming.drained import Drained
from transforms.streaming.pace import FOLLOWING, ROUTINE, end_of_burst, first_model_due
from transforms.streaming.pile import Pile
from transforms.streaming.retention import Retention
from transforms.windowing.parts import AMENDED, HURRY, ON_ROUTINE, RESTORES, fold, sum_of, without_deleted
from transforms.windowing.settings import StreamSettings

_LOG = logging.getLogger(__name__)

OVERTAKEN = "overtaken"
"""The output for parts that come after their window's sketch was freed."""
RECOUNTED = "recounted"
"""The output for the folder and the rejected events of a window that has no sketch."""

WindowKey = tuple[str | None, int]
"""A model's key and a window's start."""

# A window's phases. The first is also the absence of state. A closing window is one that readers have been told not to
# amend; it waits for the parts that were already on their way.
_OPEN, _CLOSED, _FINAL, FREED, _CLOSING = range(5)
_REMEMBERED_WINDOWS = 1_000
_LONGEST_MEMORY = 10 * 366 * 86_400 * SECOND
_LONGEST_DRAIN = 3600 * SECOND
_END_OF_JOB = parse_instant("9500-01-01")  # after every event


class WindowState:
    """What `EmitWindows` does, over the state and timers that Beam hands it for one window."""

    def __init__(self, key: WindowKey, shape: Shape, settings: StreamSettings, state: Any) -> None:
        self.key, self.shape, self.settings = key, shape, settings
        self.pile = Pile(state, shape, self._chooser)
        """All parts while the window is open, and after that those that `kept` does not hold yet."""
        self.kept = PartValue(state.kept, state.kept_rest)
        """A final window's total. It is read only to write a snapshot."""
        self.status = state.status
        """The phase, and by when on the wall clock the pile must be emitted (0 if it has no news)."""
        self.written = state.written
        """Whether it has had a snapshot while it was open."""
        self.next_phase, self.clock = state.next_phase, state.clock
        self.retention = Retention(state.changed_at, state.retention, settings.retain, self._end)

    def add(self, part: Part) -> Iterator[Any]:
        phase, due = self._status()
        if part.marks & RESTORES:
            counted = self.kept.read()
            counts = Counts(part.changes, 0, counted.counts.rejected if counted else {})
            self.kept.write(replace(part, counts=counts, marks=AMENDED))
            self._enter(_FINAL, clock=now())
            return
        if phase == FREED and part.changes:
            self._require_mark()
            yield beam.pvalue.TaggedOutput(OVERTAKEN, (self.key, part))
            if not part.counts.rejected:
                return
            part = self._only_counts(part)
        self.pile.add(part)
        if phase == _OPEN:
            self.next_phase.set(Timestamp(micros=self._end))
        due = self._due(part, phase, due)
        self._enter(phase, clock=due, due=due)

    def on_next_phase(self, fired_at: int) -> Iterator[Any]:
        phase, due = self._status()
        if fired_at >= _END_OF_JOB:
            if due:
                yield from self._emit_final(phase)
            yield from self._leave_for_next_job()
            self.clock.clear()
            self.next_phase.clear()
        elif fired_at > self._expiry and phase != _CLOSED:  # or else the allowed lateness has been lowered
            if not self.kept.read() and not due:
                self.status.clear()
        elif fired_at < self._expiry:
            self._enter(_CLOSED)
            self.next_phase.set(Timestamp(micros=self._expiry))
            self.clock.clear()
            if due:
                yield from self._emit(self.pile.total(), final=False)
        elif phase < _FINAL:
            yield from self._emit_final(_FINAL)

    def on_clock(self) -> Iterator[Any]:
        phase, due = self._status()
        if due and phase < _FINAL:
            self._enter(phase)
            self.written.write(True)
            yield from self._emit(self.pile.total(), final=False)
        elif due:
            yield from self._emit_final(phase)
        elif phase == _FINAL and self.settings.keeps_windows:
            self.retention.renew()
        elif phase in (_FINAL, _CLOSING):
            self._free()

    def on_retention(self, fired_at: int) -> None:
        phase, due = self._status()
        if not self.retention.is_over(fired_at) or phase != _FINAL or due:
            return  # the emission that is due starts the retention again
        if (total := self._settle()) and total.changes:
            ClosedWindows(self.settings.output).close(self._folder)
            self._enter(_CLOSING, clock=now() + self.settings.staleness + self.settings.grace)

    def _due(self, part: Part, phase: int, due: int) -> int:
        if phase >= _FINAL and (self.settings.keeps_windows or not part.changes):
            if not due:
                self.retention.renew()
            return end_of_burst(part, since=self.retention.changed_at.read() or now())
        if due and due <= now():
            return due  # never put off an emission that is already due
        if part.marks & HURRY or phase != _OPEN:
            return now()
        patience = first_model_due(part, self.key[1], self._end) or self.settings.patience(self.key[1], self._end)
        if self.written.read() and not self.settings.windows.early:
            return min(patience, due or patience, now() + FOLLOWING)
        return patience + 2 * ROUTINE * bool(part.marks & ON_ROUTINE)

    def _emit_final(self, phase: int) -> Iterator[Any]:
        total = self._settle()
        self.written.clear()
        if phase == _FINAL and self.settings.keeps_windows:
            self._enter(phase)
            self.clock.clear()
            self.retention.renew()
            self._await_end_of_job()
        elif total and total.changes:
            self._enter(phase, clock=now() + self.settings.grace + self.settings.staleness * (phase == _CLOSING))
        else:
            self._enter(phase)
        yield from self._emit(total, final=True)

    def _leave_for_next_job(self) -> Iterator[Any]:
        """A drain moves the watermark past every window. Only now does it show that this closed the last ones."""
        is_cut_short = now() < self._expiry
        is_recent = now() - (self.retention.changed_at.read() or now()) < _LONGEST_DRAIN
        if (is_cut_short or (is_recent and self.settings.continues)) and (total := self.kept.read()) and total.changes:
            if self.settings.continues:
                self._drained.leave(self._folder, sum_of([total], self.shape, self._chooser))
            if is_cut_short:
                yield from (replace(each, final=False, partial=True) for each in self._emit(total, final=True))

    def _settle(self) -> Part | None:
        """Adds the pile to the total that is kept, and returns that."""
        kept, news = self.kept.read(), self.pile.take()
        if news is None:
            return kept
        amended = kept is not None and bool(kept.marks & AMENDED or (kept.changes and news.changes))
        total = replace(fold([kept, news], self.shape, self._chooser) if kept else news, marks=AMENDED * amended)
        self.kept.write(total := without_deleted(total, self.shape, self._chooser))  # it may be kept for months
        return total

    def _emit(self, total: Part | None, final: bool) -> Iterator[Any]:
        if total is None:
            return
        key, window = self.key[0], self.settings.windows.starting_at(self.key[1])
        if self.settings.continues and (earlier := self._drained.left_by_others(self._folder, self.key[1])):
            total = replace(fold([*earlier, total], self.shape, self._chooser), marks=total.marks)
        if not total.changes:
            yield beam.pvalue.TaggedOutput(RECOUNTED, (self._folder, dict(total.counts.rejected)))
            return
        amended = bool(total.marks & AMENDED) if self.settings.keeps_windows or total.marks & AMENDED else None
        sketch = sum_of([total], self.shape, self._chooser)
        yield WindowSketch(key, window, sketch, final, total.changes, amended, total.counts.rejected)

    def _free(self) -> None:
        """Only the counts of rejected events stay, since more may come."""
        total = self._settle()
        needs_mark = self.settings.keeps_windows or (total and total.marks & AMENDED)  # its snapshot does not tell
        if needs_mark and not (closed := ClosedWindows(self.settings.output)).has_mark(self._folder):
            closed.close(self._folder)
        if total and total.counts.rejected:
            self.kept.write(self._only_counts(total))
        else:
            self.kept.clear()
        # A few bytes say that it was freed, so that a part which comes later still is not taken for the whole window.
        if self.settings.keeps_windows or self.settings.grace:
            self._enter(FREED)
            if not self.settings.keeps_windows:
                memory = min(_REMEMBERED_WINDOWS * self.settings.windows.slide, _LONGEST_MEMORY)
                self.next_phase.set(Timestamp(micros=self._expiry + memory))
        elif not (total and total.counts.rejected):
            self.status.clear()

    def _require_mark(self) -> None:
        """Readers let an expired window's events pass if its file in `.closed/` is lost."""
        if self.settings.keeps_windows and self._folder not in (closed := ClosedWindows(self.settings.output)):
            closed.close(self._folder, again=True)
            lost = f"{self.settings.output}/{CLOSED} had lost the file of {self._folder}, and it is back"
            if self.settings.local:
                raise SketchfitError(f"{lost}: run the same command again, which rejects that window's late events")
            _LOG.error("%s", lost)

    def _only_counts(self, part: Part) -> Part:
        return Part(Sketch(self.shape), Counts(rejected=part.counts.rejected), part.pane_start)

    def _status(self) -> tuple[int, int]:
        return self.status.read() or (_OPEN, 0)

    def _enter(self, phase: int, clock: int | None = None, due: int = 0) -> None:
        self.status.write((phase, due))
        if clock is not None:
            self.clock.set(Timestamp(micros=clock))
            if phase >= _FINAL:  # a cluster that drains would wait for that timer in vain
                self._await_end_of_job()

    def _await_end_of_job(self) -> None:
        if self.settings.grace:
            self.next_phase.set(Timestamp(micros=_END_OF_JOB))

    @property
    def _chooser(self) -> Chooser:
        return self.settings.chooser(self.key[0], [self.key[1]])

    @property
    def _drained(self) -> Drained:
        return Drained(self.settings.output, self.settings.history.name)

    @property
    def _folder(self) -> str:
        return folder_of(self.key[0], self.settings.windows.starting_at(self.key[1]))

    @property
    def _end(self) -> int:
        return self.settings.windows.starting_at(self.key[1]).end

    @property
    def _expiry(self) -> int:
        return self._end + self.settings.windows.allowed_lateness
