"""The last stateful step: adds up a window's parts, and emits its sketch early, on time, final and amended."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer

from sketchfit._base.storage import Folder
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import to_avro
from sketchfit._sketch.window_sum import Part
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.layout import REJECTED
from sketchfit._snapshots.store import SnapshotStore
from transforms import metrics
from transforms.stateful import KEY, TIMESTAMP, with_state
from transforms.streaming import retention
from transforms.streaming.cells import Arrivals
from transforms.streaming.erasing import erase_timer
from transforms.streaming.pile import Pile
from transforms.streaming.window_state import FREED, WindowKey, WindowState
from transforms.windowing.parts import PartCoder, sum_of
from transforms.windowing.settings import StreamSettings

_LOG = logging.getLogger(__name__)

_NEXT_PHASE, _CLOCK = TimerSpec("next_phase", beam.TimeDomain.WATERMARK), TimerSpec("clock", beam.TimeDomain.REAL_TIME)
_RETENTION = TimerSpec(retention.TIMER, beam.TimeDomain.WATERMARK)
_ERASE = erase_timer()
_STATUS = ReadModifyWriteStateSpec("status", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2))
FREED_CELLS = {_STATUS.name: [_STATUS.coder.encode((FREED, 0))]}
"""The state of a window that has expired, as it is stored."""
_with_state = with_state(
    written=ReadModifyWriteStateSpec("written", beam.coders.BooleanCoder()),
    kept=ReadModifyWriteStateSpec("kept", PartCoder()),
    kept_rest=BagStateSpec("kept_rest", PartCoder()),
    status=_STATUS,
    changed_at=retention.CHANGED_AT,
    next_phase=_NEXT_PHASE,
    clock=_CLOCK,
    erase=_ERASE,
    retention=_RETENTION,
    **Pile.STATE | Arrivals.STATE,
)


@dataclass(eq=False)
class EmitWindows(beam.DoFn):
    """Hands each element and timer to `WindowState`."""

    shape: Shape
    settings: StreamSettings

    @_with_state
    def process(self, element: tuple[WindowKey, Part], *, state: Any) -> Iterator[Any]:
        if part := Arrivals(state).take(element[1]):
            yield from WindowState(element[0], self.shape, self.settings, state).add(part)

    @on_timer(_NEXT_PHASE)
    @_with_state
    def on_next_phase(self, key: Any = KEY, timestamp: Any = TIMESTAMP, *, state: Any) -> Iterator[Any]:
        yield from WindowState(key, self.shape, self.settings, state).on_next_phase(timestamp.micros)

    @on_timer(_CLOCK)
    @_with_state
    def on_clock(self, key: Any = KEY, *, state: Any) -> Iterator[Any]:
        yield from WindowState(key, self.shape, self.settings, state).on_clock()

    @on_timer(_RETENTION)
    @_with_state
    def on_retention(self, key: Any = KEY, timestamp: Any = TIMESTAMP, *, state: Any) -> None:
        WindowState(key, self.shape, self.settings, state).on_retention(timestamp.micros)

    @on_timer(_ERASE)
    @_with_state
    def on_erase(self, key: Any = KEY, *, state: Any) -> None:
        WindowState(key, self.shape, self.settings, state).pile.cancel_deleted()


def recount(element: tuple[str, dict[str, int]], output: str, generation: int | None = None) -> Iterator[Document]:
    """Puts the counts of rejected events into a snapshot that cannot be fitted again."""
    if document := SnapshotStore(output, generation=generation).recount(*element):
        yield document


def keep_overtaken(element: tuple[WindowKey, Part], shape: Shape, settings: StreamSettings) -> None:
    """The last resort: stores the part as a sketch under `rejected/`, where nothing is lost and somebody looks."""
    (key, start), part = element
    sketch, window = sum_of([part], shape), settings.windows.starting_at(start).to_dict()
    name = f"{REJECTED}/overtaken-{start}-{sketch.digest[-16:]}.avro"
    Folder(settings.output, durable=True).write(name, to_avro(sketch, {"key": key, "window": window, "final": True}))
    metrics.OVERTAKEN.inc(part.changes)
    _LOG.error(
        "the runner delivered %d changes after the window from %s was freed, so its snapshot lacks them. "
        "They are in %s; raise --grace",
        *(part.changes, window["start"], name),
    )
