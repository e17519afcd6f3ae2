"""The last stateful step: adds up a window's parts, and emits its sketch on time, early, revised and final."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND, now
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import to_avro
from sketchfit._snapshots.layout import REJECTED
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.streaming.parts import Part, Pile, sketch_of
from transforms.windowing.settings import StreamSettings

OVERTAKEN = "overtaken"
"""The output for parts that come after their window's state was freed."""

WindowKey = tuple[str | None, int]
"""A model's key and a window's start."""

# A window's phases, in order. The first is also the absence of state.
_OPEN, _CLOSED, _FINAL, _FREED = range(4)
_REMEMBERED_WINDOWS = 1_000
_LONGEST_MEMORY = 10 * 366 * 86_400 * SECOND

_LOG = logging.getLogger(__name__)


class EmitWindows(beam.DoFn):
    """One timer follows the watermark from phase to phase. Another, on the wall clock, emits in between."""

    STATUS = ReadModifyWriteStateSpec("status", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2))
    """The phase, and by when on the wall clock its new parts must be emitted (0 if it has none)."""
    NEXT_PHASE = TimerSpec("next_phase", beam.TimeDomain.WATERMARK)
    CLOCK = TimerSpec("clock", beam.TimeDomain.REAL_TIME)

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    def process(
        self,
        element: tuple[WindowKey, Part],
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        status: Any = beam.DoFn.StateParam(STATUS),
        next_phase: Any = beam.DoFn.TimerParam(NEXT_PHASE),
        clock: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[Any]:
        (_, start), part = element
        phase, due = status.read() or (_OPEN, 0)
        if phase == _FREED:
            yield beam.pvalue.TaggedOutput(OVERTAKEN, element)
            return
        Pile(parts, sizes, self._shape).add(part)
        end = start + self._settings.windows.size
        if phase == _OPEN:
            next_phase.set(Timestamp(micros=end))
        if not (due and due <= now()):  # never put off an emission that is already due
            due = now() if part.hurry or phase != _OPEN else self._settings.patience(start, end)
            clock.set(Timestamp(micros=due))
        status.write((phase, due))

    @on_timer(NEXT_PHASE)
    def on_next_phase(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        status: Any = beam.DoFn.StateParam(STATUS),
        next_phase: Any = beam.DoFn.TimerParam(NEXT_PHASE),
        clock: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[WindowSketch]:
        phase, due = status.read() or (_OPEN, 0)
        expiry = self._expiry(key)
        if timestamp.micros > expiry:
            status.clear()
        elif timestamp.micros < expiry:
            status.write((_CLOSED, 0))
            next_phase.set(Timestamp(micros=expiry))
            clock.clear()
            if due:
                yield from self._emit(key, Pile(parts, sizes, self._shape), final=False)
        elif phase < _FINAL:
            status.write((_FINAL, 0))
            clock.set(Timestamp(micros=now() + self._settings.grace))
            yield from self._emit(key, Pile(parts, sizes, self._shape), final=True)

    @on_timer(CLOCK)
    def on_clock(
        self,
        key: Any = beam.DoFn.KeyParam,
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        status: Any = beam.DoFn.StateParam(STATUS),
        next_phase: Any = beam.DoFn.TimerParam(NEXT_PHASE),
        clock: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[WindowSketch]:
        phase, due = status.read() or (_OPEN, 0)
        pile = Pile(parts, sizes, self._shape)
        if due:
            status.write((phase, 0))
            if phase == _FINAL:
                clock.set(Timestamp(micros=now() + self._settings.grace))
            yield from self._emit(key, pile, final=phase == _FINAL)
        elif phase == _FINAL:
            pile.clear()
            if self._settings.grace:
                # A few bytes stay, so that a part that comes later still is not taken for the whole window.
                status.write((_FREED, 0))
                memory = _REMEMBERED_WINDOWS * self._settings.windows.slide
                next_phase.set(Timestamp(micros=self._expiry(key) + min(memory, _LONGEST_MEMORY)))
            else:
                status.clear()

    def _emit(self, key: WindowKey, pile: Pile, final: bool) -> Iterator[WindowSketch]:
        if total := pile.total():
            window = self._settings.windows.starting_at(key[1])
            yield WindowSketch(key[0], window, sketch_of([total], self._shape), final, total.changes)

    def _expiry(self, key: WindowKey) -> int:
        return key[1] + self._settings.windows.size + self._settings.windows.allowed_lateness


def keep_overtaken(element: tuple[WindowKey, Part], shape: Shape, settings: StreamSettings) -> None:
    """The last resort: stores the part as a sketch under `rejected/`, where nothing is lost and somebody looks."""
    (key, start), part = element
    sketch, window = sketch_of([part], shape), settings.windows.starting_at(start).to_dict()
    name = f"{REJECTED}/overtaken-{start}-{sketch.digest[-16:]}.avro"
    Folder(settings.output, durable=True).write(name, to_avro(sketch, {"key": key, "window": window, "final": True}))
    metrics.OVERTAKEN.inc(part.changes)
    _LOG.error(
        "the runner delivered %d changes after the window from %s was freed, so its snapshot lacks them. "
        "They are in %s; raise --grace",
        *(part.changes, window["start"], name),
    )
