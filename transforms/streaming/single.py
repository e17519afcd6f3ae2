"""The steps that give one large pane, cumulative total or window a key of the runner's state to itself.

A pane is a slice of event time, and a part is some of its events. The logic is in the tables of `sketchfit/_stream/`. A
table is a stage of the stream, with an entry for each key and start time, and here it has only one entry. The entry's
fields are stored in cells (named values of Beam's state). Its parts are in a pile while they wait to be added up, and
in `kept` if they must stay after that, as a final window's total must.

Small entries share a key of the state, called a shard (`sharded.py`), and move out to here when they grow.

A job that goes on from a savepoint of release 0.3 or earlier has only these steps, so their cells and timers must keep
their names and coders.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import BEGINNING
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.cumulative import CumulativeEntry, CumulativeTable
from sketchfit._stream.panes import PaneEntry, PaneTable
from sketchfit._stream.parts import unpacked
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.table import Key, PartStore, Table, Transfer
from sketchfit._stream.windows import FREED, WindowEntry, WindowTable
from transforms import metrics
from transforms.releases import separate_total_of_0_1
from transforms.stateful import ERASE, KEY, RETENTION, TIMESTAMP, with_state
from transforms.streaming.cells import PartBag, PartValue, PieceBuffer, Pile
from transforms.streaming.outputs import as_element, last_moment, release_watermark, side_outputs_of
from transforms.windowing.parts import MovedOut, PartCoder
from transforms.windowing.pieces import cut

_UNKNOWN = BEGINNING - 1  # Beam cannot read a timer, so each has this time until the table sets or clears it
_INTEGER, _WATERMARK, _CLOCK = beam.coders.VarIntCoder(), beam.TimeDomain.WATERMARK, beam.TimeDomain.REAL_TIME


@dataclass(eq=False)
class _Single(beam.DoFn):
    """Reads an entry from its cells, lets the table act on it, and writes back what has changed."""

    shape: Shape
    settings: StreamSettings

    TABLE: ClassVar[type[Table[Any]]]
    TIMERS: ClassVar[tuple[str, ...]]

    def _cells_of(self, entry: Any) -> dict[str, Any]:
        """The value of each cell that stores some of this entry's fields, or None for a cell that is empty."""
        raise NotImplementedError

    def _read(self, key: Key, state: Any) -> tuple[Any, PartStore]:
        """Reads the entry without its timers. Returns it, and the store of the parts that the table keeps."""
        raise NotImplementedError

    def _elements(self, table: Table[Any]) -> Iterator[Any]:
        """The table's outputs, as Beam's elements."""
        raise NotImplementedError

    def _table_key(self, step_key: Any) -> Key:
        """The key of the table's one entry."""
        raise NotImplementedError

    def _take(self, element: tuple[Any, Part | MovedOut], state: Any) -> Iterator[Any]:
        """Gives an element to the table: either a part, or a `Transfer` of all that a shard held for this key.

        A large part comes in pieces, and is given only once all of them have come.
        """
        key, value = self._table_key(element[0]), element[1]
        content = value.content if isinstance(value, MovedOut) else value
        if isinstance(content, Transfer):
            yield from self._run(key, state, lambda table: table.receive(key, content))
        elif part := PieceBuffer(state).take(content):
            metrics.SKETCHED.inc(part.counts.events * (self.TABLE is PaneTable))
            yield from self._run(key, state, lambda table: table.add(key, part))

    def _run(self, key: Key, state: Any, act: Callable[[Table[Any]], None]) -> Iterator[Any]:
        """Loads the entry, lets `act` work on its table, stores its cells and timers, and yields its outputs."""
        (entry, kept), pile = self._read(key, state), Pile(state, self.shape)
        before, entry = self._cells_of(entry), msgspec.structs.replace(entry, **dict.fromkeys(self.TIMERS, _UNKNOWN))
        table = self.TABLE(self.shape, self.settings, {key: entry}, pile, kept)
        pile.choose = table.chooser(key)
        act(table)
        for name, value in self._cells_of(entry := table.entries[key]).items():
            if value != before[name]:
                getattr(state, name).clear() if value is None else getattr(state, name).write(value)
        for name in self.TIMERS:
            if (time := getattr(entry, name)) != _UNKNOWN:
                getattr(state, name).clear() if time is None else getattr(state, name).set(Timestamp(micros=time))
        yield from self._elements(table)
        yield from side_outputs_of(table)


def _callback(timer: TimerSpec, stateful: Callable[..., Any]) -> Any:
    """A step's method for one timer, which passes it on to the table. Beam finds it by the name `on_<timer>`."""
    name = timer.name.removeprefix(TimerSpec.prefix)

    def fire(self: _Single, key: Any = KEY, at: Any = TIMESTAMP, *, state: Any) -> Iterator[Any]:
        own = self._table_key(key)
        if name == ERASE:
            return self._run(own, state, lambda table: table.erase(own))
        return self._run(own, state, lambda table: getattr(table, f"on_{name}")(own, table.entries[own], at.micros))

    fire.__name__ = f"on_{name}"
    return on_timer(timer)(stateful(fire))


_PANE_TIMERS = {
    name: TimerSpec(name, domain)
    for name, domain in (("pane_end", _WATERMARK), ("patience", _CLOCK), ("routine", _CLOCK), (ERASE, _CLOCK))
}
_with_pane_state = with_state(
    early_at=ReadModifyWriteStateSpec("early_at", _INTEGER), **_PANE_TIMERS | Pile.STATE | PieceBuffer.STATE
)


class FoldPanes(_Single):
    """Adds up one share of a busy pane. A pane has up to `--fanout` such partial sums, so that it can use all workers.

    The step's key is a model's key, the pane's start and the share's number.
    """

    TABLE, TIMERS = PaneTable, ("pane_end", "patience", "routine")

    @_with_pane_state
    def process(self, element: Any, *, state: Any) -> Iterator[Any]:
        yield from self._take(element, state)

    on_pane_end = _callback(_PANE_TIMERS["pane_end"], _with_pane_state)
    on_patience = _callback(_PANE_TIMERS["patience"], _with_pane_state)
    on_routine = _callback(_PANE_TIMERS["routine"], _with_pane_state)
    on_erase = _callback(_PANE_TIMERS[ERASE], _with_pane_state)

    def _table_key(self, step_key: Any) -> Key:
        return step_key[:2]

    def _read(self, key: Key, state: Any) -> tuple[PaneEntry, PartStore]:
        return PaneEntry(state.early_at.read()), PartBag(None, self.shape)  # a pane keeps nothing

    def _cells_of(self, entry: PaneEntry) -> dict[str, Any]:
        return {"early_at": entry.early_at}

    def _elements(self, table: Table[Any]) -> Iterator[Any]:
        for (key, start), total in table.outputs:
            metrics.SHUFFLED.inc(total.nbytes)
            for piece in cut(unpacked(total, self.shape)):
                # Without a timestamp of its own, the part would carry the wall clock's on some runners.
                yield beam.window.TimestampedValue((key, piece), last_moment(start, self.settings))


_TOTAL_TIMERS = {"expiry": TimerSpec("expiry", _WATERMARK), ERASE: TimerSpec(ERASE, _CLOCK)}
_with_total_state = with_state(
    ledger=ReadModifyWriteStateSpec("ledger", beam.coders.BytesCoder()),
    recent=BagStateSpec("recent", PartCoder()),
    **_TOTAL_TIMERS | Pile.STATE | PieceBuffer.STATE,
)
# The fields of `CumulativeEntry` that the cell `ledger` holds as JSON. Its further field `apart` says that the recent
# panes are not in the pile too, as they were in release 0.1.
_LEDGER = "starts", "forgotten", "expired", "recent"


class Accumulate(_Single):
    """Keeps one large cumulative total. The step's key is a model's key."""

    TABLE, TIMERS = CumulativeTable, ("expiry",)

    @_with_total_state
    def process(self, element: Any, *, state: Any) -> Iterator[Any]:
        yield from self._take(element, state)

    on_expiry = _callback(_TOTAL_TIMERS["expiry"], _with_total_state)
    on_erase = _callback(_TOTAL_TIMERS[ERASE], _with_total_state)

    def _table_key(self, step_key: Any) -> Key:
        return step_key, 0

    def _read(self, key: Key, state: Any) -> tuple[CumulativeEntry, PartStore]:
        ledger = msgspec.json.decode(state.ledger.read() or b'{"apart":true}')
        recent = PartBag(state.recent, self.shape)
        entry = CumulativeEntry(**{name: ledger[name] for name in _LEDGER if name in ledger})
        if not ledger.get("apart"):
            separate_total_of_0_1(key, Pile(state, self.shape), recent, self.shape)
            state.ledger.write(self._cells_of(entry)["ledger"])
        return entry, recent

    def _cells_of(self, entry: CumulativeEntry) -> dict[str, Any]:
        return {"ledger": msgspec.json.encode({name: getattr(entry, name) for name in _LEDGER} | {"apart": True})}

    def _elements(self, table: Table[Any]) -> Iterator[Any]:
        return ((key, piece) for key, part in table.outputs for piece in cut(unpacked(part, self.shape)))


_WINDOW_TIMERS = {
    name: TimerSpec(name, domain)
    for name, domain in (("next_phase", _WATERMARK), ("clock", _CLOCK), (ERASE, _CLOCK), (RETENTION, _WATERMARK))
}
_STATUS = ReadModifyWriteStateSpec("status", beam.coders.TupleCoder([_INTEGER] * 2))
FREED_CELLS = {_STATUS.name: [_STATUS.coder.encode((FREED, 0))]}
"""The state of a window that has expired, as it is stored."""
_with_window_state = with_state(
    written=ReadModifyWriteStateSpec("written", beam.coders.BooleanCoder()),
    kept=ReadModifyWriteStateSpec("kept", PartCoder()),
    kept_rest=BagStateSpec("kept_rest", PartCoder()),
    status=_STATUS,
    changed_at=ReadModifyWriteStateSpec("changed_at", _INTEGER),
    **_WINDOW_TIMERS | Pile.STATE | PieceBuffer.STATE,
)


class EmitWindows(_Single):
    """Holds one large or expired window. The step's key is a model's key and the window's start."""

    TABLE, TIMERS = WindowTable, ("next_phase", "clock", RETENTION)

    @_with_window_state
    def process(self, element: Any, *, state: Any) -> Iterator[Any]:
        yield from self._take(element, state)

    on_next_phase = _callback(_WINDOW_TIMERS["next_phase"], _with_window_state)
    on_clock = _callback(_WINDOW_TIMERS["clock"], _with_window_state)
    on_retention = _callback(_WINDOW_TIMERS[RETENTION], _with_window_state)
    on_erase = _callback(_WINDOW_TIMERS[ERASE], _with_window_state)

    def _table_key(self, step_key: Any) -> Key:
        return step_key

    def _read(self, key: Key, state: Any) -> tuple[WindowEntry, PartStore]:
        if self.settings.layout:  # parts then come in chunks, whose timestamp is that of their earliest pane
            release_watermark(state.clock)
        phase, due = state.status.read() or (0, 0)
        entry = WindowEntry(phase, due, state.written.read(), state.changed_at.read())
        return entry, PartValue(state.kept, state.kept_rest, self.shape)

    def _cells_of(self, entry: WindowEntry) -> dict[str, Any]:
        status = (entry.phase, entry.due) if entry.phase or entry.due else None
        return {"status": status, "written": entry.written, "changed_at": entry.changed_at}

    def _elements(self, table: Table[Any]) -> Iterator[Any]:
        return map(as_element, table.outputs)
