"""The last stateful step: adds up a window's parts, and emits its sketch early, on time, final and amended."""

from __future__ import annotations

import logging
from collections.abc import Iterator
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
from transforms.streaming import retention
from transforms.streaming.cells import Arrivals, PartValue
from transforms.streaming.pile import Pile
from transforms.streaming.window_state import WindowKey, WindowState
from transforms.windowing.coders import PartCoder
from transforms.windowing.parts import sum_of
from transforms.windowing.settings import StreamSettings

_LOG = logging.getLogger(__name__)

_KEY, _TIMESTAMP = beam.DoFn.KeyParam, beam.DoFn.TimestampParam
_PARTS, _SIZES = beam.DoFn.StateParam(Pile.PARTS), beam.DoFn.StateParam(Pile.SIZES)
_KEPT = beam.DoFn.StateParam(ReadModifyWriteStateSpec("kept", PartCoder()))
_KEPT_REST = beam.DoFn.StateParam(BagStateSpec("kept_rest", PartCoder()))
_STATUS = beam.DoFn.StateParam(
    ReadModifyWriteStateSpec("status", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2))
)
_CHANGED_AT = beam.DoFn.StateParam(retention.CHANGED_AT)
_NEXT_PHASE = beam.DoFn.TimerParam(TimerSpec("next_phase", beam.TimeDomain.WATERMARK))
_CLOCK = beam.DoFn.TimerParam(TimerSpec("clock", beam.TimeDomain.REAL_TIME))
_RETENTION = beam.DoFn.TimerParam(TimerSpec(retention.TIMER, beam.TimeDomain.WATERMARK))


class EmitWindows(beam.DoFn):
    """Hands each element and timer to `WindowState`. Beam wants every cell named in every signature."""

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    def process(
        self,
        element: tuple[WindowKey, Part],
        parts: Any = _PARTS,
        sizes: Any = _SIZES,
        kept: Any = _KEPT,
        rest: Any = _KEPT_REST,
        status: Any = _STATUS,
        next_phase: Any = _NEXT_PHASE,
        clock: Any = _CLOCK,
        changed_at: Any = _CHANGED_AT,
        expiry: Any = _RETENTION,
        arriving: Any = beam.DoFn.StateParam(Arrivals.PIECES),
        arrived: Any = beam.DoFn.StateParam(Arrivals.TALLY),
    ) -> Iterator[Any]:
        key, piece = element
        if part := Arrivals(arriving, arrived).take(piece):
            window = self._window(key, parts, sizes, kept, rest, status, next_phase, clock, changed_at, expiry)
            yield from window.add(part)

    @on_timer(_NEXT_PHASE.timer_spec)
    def on_next_phase(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        parts: Any = _PARTS,
        sizes: Any = _SIZES,
        kept: Any = _KEPT,
        rest: Any = _KEPT_REST,
        status: Any = _STATUS,
        next_phase: Any = _NEXT_PHASE,
        clock: Any = _CLOCK,
        changed_at: Any = _CHANGED_AT,
        expiry: Any = _RETENTION,
    ) -> Iterator[Any]:
        window = self._window(key, parts, sizes, kept, rest, status, next_phase, clock, changed_at, expiry)
        yield from window.on_next_phase(timestamp.micros)

    @on_timer(_CLOCK.timer_spec)
    def on_clock(
        self,
        key: Any = _KEY,
        parts: Any = _PARTS,
        sizes: Any = _SIZES,
        kept: Any = _KEPT,
        rest: Any = _KEPT_REST,
        status: Any = _STATUS,
        next_phase: Any = _NEXT_PHASE,
        clock: Any = _CLOCK,
        changed_at: Any = _CHANGED_AT,
        expiry: Any = _RETENTION,
    ) -> Iterator[Any]:
        yield from self._window(key, parts, sizes, kept, rest, status, next_phase, clock, changed_at, expiry).on_clock()

    @on_timer(_RETENTION.timer_spec)
    def on_retention(
        self,
        key: Any = _KEY,
        timestamp: Any = _TIMESTAMP,
        parts: Any = _PARTS,
        sizes: Any = _SIZES,
        kept: Any = _KEPT,
        rest: Any = _KEPT_REST,
        status: Any = _STATUS,
        next_phase: Any = _NEXT_PHASE,
        clock: Any = _CLOCK,
        changed_at: Any = _CHANGED_AT,
        expiry: Any = _RETENTION,
    ) -> None:
        self._window(key, parts, sizes, kept, rest, status, next_phase, clock, changed_at, expiry).on_retention(
            timestamp.micros
        )

    def _window(self, key: WindowKey, *cells: Any) -> WindowState:
        parts, sizes, kept, rest, status, next_phase, clock, changed_at, expiry = cells
        shape, settings = self._shape, self._settings
        keeping = retention.Retention(changed_at, expiry, settings.retain, settings.windows.starting_at(key[1]).end)
        pile = Pile(parts, sizes, shape, settings.chooser(key[0], [key[1]]))
        return WindowState(key, shape, settings, pile, PartValue(kept, rest), status, next_phase, clock, keeping)


def recount(element: tuple[str, dict[str, int]], output: str) -> Iterator[Document]:
    """Puts the counts of rejected events into a snapshot that cannot be fitted again."""
    if document := SnapshotStore(output).recount(*element):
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
