"""Cumulative windows: each begins as the total of the panes before it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import BEGINNING, now
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from transforms.stateful import KEY, TIMESTAMP, with_state
from transforms.streaming.cells import Arrivals, PartBag
from transforms.streaming.erasing import erase_timer
from transforms.streaming.pile import Pile
from transforms.streaming.window_state import OVERTAKEN, WindowKey
from transforms.windowing.parts import PartCoder, fold, sum_of, without_deleted
from transforms.windowing.pieces import cut
from transforms.windowing.settings import StreamSettings


class _Ledger(msgspec.Struct):
    starts: list[int] = []
    """The windows that have begun and may still change."""
    forgotten: int = BEGINNING
    """The latest start that has been dropped from `starts`."""
    expired: list[tuple[int, int]] = []
    """Starts that the watermark has expired, each with the wall-clock time when its grace ends."""
    recent: int = 0
    """How many parts `_RECENT` has gained since it was last folded."""
    apart: bool = False
    """Whether the pile holds only the forgotten panes. In format 1 it held those of `_RECENT` too."""


_EXPIRY = TimerSpec("expiry", beam.TimeDomain.WATERMARK)
_ERASE = erase_timer()
_LEDGER, _RECENT = ReadModifyWriteStateSpec("ledger", beam.coders.BytesCoder()), BagStateSpec("recent", PartCoder())
_with_state = with_state(ledger=_LEDGER, recent=_RECENT, expiry=_EXPIRY, erase=_ERASE, **Pile.STATE | Arrivals.STATE)


class Accumulate(beam.DoFn):
    """Keeps a key's total, and sends each part to its own window and to every later one that has begun.

    It never waits: a window that begins out of order gets no parts of later panes. So the panes that may still change
    are kept apart from the pile of the earlier ones.
    """

    MAX_UNFOLDED = 64

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    @_with_state
    def process(self, element: tuple[str | None, Part], *, state: Any) -> Iterator[Any]:
        key, recent = element[0], PartBag(state.recent)
        if (part := Arrivals(state).take(element[1])) is None:
            return
        start, (ledger, pile) = part.pane_start, self._open(key, state)
        for other in ledger.starts:
            if other > start:
                yield from _to(key, other, part)

        if start <= ledger.forgotten:
            pile.add(part)
            self._save(ledger, state)
            if part.changes:
                yield beam.pvalue.TaggedOutput(OVERTAKEN, ((key, start), part))
            return
        if start in ledger.starts:
            yield from _to(key, start, part)
        elif part.changes:  # rejected events alone begin no window
            earlier = [*filter(None, [pile.total()]), *(each for each in recent.read() if each.pane_start <= start)]
            total = fold([*earlier, part], self._shape, self._settings.chooser(key, [start]))
            yield from _to(key, start, replace(total, pane_start=start, marks=part.marks))
            ledger.starts = sorted([*ledger.starts, start])

        recent.add(part)
        ledger.recent += 1
        if ledger.recent > self.MAX_UNFOLDED:
            self._fold_recent(key, ledger, pile, recent)
        self._save(ledger, state)

    @on_timer(_EXPIRY)
    @_with_state
    def on_expiry(self, key: Any = KEY, timestamp: Any = TIMESTAMP, *, state: Any) -> None:
        # Grace ends are checked here, not by a wall-clock timer, which would hold back every snapshot's watermark.
        recent = PartBag(state.recent)
        (ledger, pile), windows = self._open(key, state), self._settings.windows
        start = windows.pane_start(windows.pane_start(timestamp.micros - windows.allowed_lateness) - 1)
        ledger.expired.append((start, now() + self._settings.grace))
        if over := [start for start, grace_end in ledger.expired if grace_end <= now()]:
            ledger.forgotten = max(ledger.forgotten, *over)
            ledger.starts = [start for start in ledger.starts if start > ledger.forgotten]
            ledger.expired = [entry for entry in ledger.expired if entry[0] > ledger.forgotten]
            self._fold_recent(key, ledger, pile, recent)
        self._save(ledger, state)

    @on_timer(_ERASE)
    @_with_state
    def on_erase(self, key: Any = KEY, *, state: Any) -> None:
        """A delete meets a row of an earlier pane only once its own pane is forgotten."""
        ledger, pile = self._open(key, state)
        self._fold_recent(key, ledger, pile, PartBag(state.recent), cancels=True)
        pile.cancel_deleted()
        self._save(ledger, state)

    def _open(self, key: str | None, state: Any) -> tuple[_Ledger, Pile]:
        ledger = msgspec.json.decode(state.ledger.read() or b"{}", type=_Ledger)
        pile = Pile(state, self._shape, self._settings.chooser(key, [0]))
        if not ledger.apart and (total := pile.take()):
            pile.add(self._without(total, list(PartBag(state.recent).read())))
        ledger.apart = True
        return ledger, pile

    def _save(self, ledger: _Ledger, state: Any) -> None:
        state.ledger.write(msgspec.json.encode(ledger))
        last_expired = max((start for start, _ in ledger.expired), default=BEGINNING)
        if waiting := [start for start in ledger.starts if start > last_expired]:
            state.expiry.set(Timestamp(micros=self._settings.windows.expiry(waiting[0])))

    def _fold_recent(self, key: str | None, ledger: _Ledger, pile: Pile, recent: Any, cancels: bool = False) -> None:
        by_pane: dict[int, list[Part]] = {}
        for part in recent.read():
            by_pane.setdefault(part.pane_start, []).append(part)
        recent.clear()
        for start, parts in by_pane.items():
            total = fold(parts, self._shape, choose := self._settings.chooser(key, [start]))
            total = without_deleted(total, self._shape, choose) if cancels else total
            (recent if start > ledger.forgotten else pile).add(total)
        ledger.recent = 0

    def _without(self, total: Part, later: list[Part]) -> Part:
        rest = sum_of([total], self._shape) - sum_of(later, self._shape)
        return replace(total, data=rest, counts=rest.counts)


def _to(key: str | None, start: int, part: Part) -> Iterator[tuple[WindowKey, Part]]:
    return (((key, start), piece) for piece in cut(part))
