"""The steps that store many small panes, cumulative totals or windows together, in groups called shards.

Each read or write of state is a call to the runner, which takes far longer than a small fit. So a shard is one key of
the runner's state that holds many of them, and its windows are closed, fitted and written together. A step here only
loads and stores state. Its logic is in a `Table` of `sketchfit/_stream/`, with an entry for each key and start time.

A pane is a slice of event time, a part is some of its events, and a chunk is many parts with their keys. A shard's
state has a small head that every call reads, a pile of parts that wait to be added up, and 16 pages of the sums that it
keeps. A late event causes one page to be read and rewritten, which is about 256 kB, or a sixteenth of the shard if that
is more. A window that grows large moves out of its shard, to a step in `single.py`, and the head records the move.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.cumulative import CumulativeTable
from sketchfit._stream.panes import PaneTable
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.shard import PAGES, Chunk, Shard, ShardHead, Wakes, chunks_of, head_decoder
from sketchfit._stream.table import Key, Table
from sketchfit._stream.windows import WindowTable
from transforms import metrics
from transforms.stateful import ERASE, OLDEST_CHANGE, RETENTION, TIMESTAMP, with_state
from transforms.streaming.outputs import as_element, last_moment, release_watermark, side_outputs_of
from transforms.windowing.parts import ChunkCoder, MovedOut
from transforms.windowing.pieces import cut

ShardKey = tuple[int, int]
"""The number of a group of keys, and the number of a block of consecutive panes or windows."""

MOVED_OUT = "moved_out"
"""The tag of the output for the parts of keys that have moved out of their shard."""
HEAD, KEPT_LOGS = "head", [f"kept_{page}" for page in range(PAGES)]

# The shards of panes have at least this many groups of keys, and this many panes in a block. There are fewer of them
# than of the shards of windows, because every bundle writes to each group.
_PANE_GROUPS, _PANE_BLOCK = 16, 16


def to_shards(kind: type[Table[Any]], parts: Iterable[tuple[Key, Part]], settings: StreamSettings) -> Iterator[Any]:
    """Groups parts by the shard that has their key, as `(ShardKey, Chunk)` pairs."""
    shard_of, grouped = shard_finder(kind, settings), defaultdict[ShardKey, list[tuple[Key, Part]]](list)
    for keyed in parts:
        grouped[shard_of(keyed[0])].append(keyed)
    return ((shard, chunk) for shard, own in grouped.items() for chunk in chunks_of(own))


def shard_finder(kind: type[Table[Any]], settings: StreamSettings) -> Callable[[Key], ShardKey]:
    """The function from a table's key to its shard."""
    windows, layout = settings.windows, settings.layout
    assert layout is not None
    if kind is PaneTable:
        groups, length = max(_PANE_GROUPS, settings.fanout), _PANE_BLOCK * windows.pane
    else:
        groups, length = layout.key_groups, layout.block * windows.slide
    block_of = cache(lambda start: int(windows.even(start)) // length)
    return lambda key: (zlib.crc32(key[0].encode()) % groups if key[0] else 0, block_of(key[1]))


class HeadCoder(beam.coders.Coder):
    """Encodes a shard's head as MessagePack."""

    can_wait = True
    """Lets our runner for one machine keep a head as an object, and encode it only for a checkpoint."""

    def __init__(self, kind: type[Table[Any]]) -> None:
        self._kind = kind

    def encode(self, head: ShardHead[Any]) -> bytes:
        return msgspec.msgpack.encode(head)

    def decode(self, encoded: bytes) -> ShardHead[Any]:
        return head_decoder(self._kind).decode(encoded)


@dataclass(eq=False)
class _Shards(beam.DoFn):
    """The part that the three steps share: loading a shard from Beam's state, and storing it again."""

    shape: Shape
    settings: StreamSettings

    def _run(self, kind: type[Table[Any]], state: Any, act: Callable[[Shard], None]) -> Iterator[Any]:
        """Loads a shard, lets `act` work on it, stores its state and timers, and yields its outputs."""
        head = state.head.read() or ShardHead()
        logs = [getattr(state, name) for name in KEPT_LOGS if kind is not PaneTable]
        before = msgspec.structs.replace(head.wakes, watermarks={*head.wakes.watermarks})
        act(shard := Shard(kind, self.shape, self.settings, head, state.pile, logs))
        shard.save()
        state.head.clear() if head.is_empty else state.head.write(head)
        _set_timers(state, before, head.wakes)
        yield from self._elements(shard, state)
        yield from side_outputs_of(shard.table)
        for key, content in shard.moved_out:
            yield beam.pvalue.TaggedOutput(MOVED_OUT, (key if kind is WindowTable else key[0], MovedOut(content)))

    def _elements(self, shard: Shard, state: Any) -> Iterator[Any]:
        """Yields the step's main output: the parts that the shard's table sends to the next step, as `Chunk`s."""
        outputs = [(key, piece) for key, part in shard.table.outputs for piece in cut(part)]
        for chunk in chunks_of(outputs):
            # Without a timestamp of its own, it would carry the wall clock's on some runners.
            yield beam.window.TimestampedValue(chunk, last_moment(min(key[1] for key, _ in chunk), self.settings))


def _set_timers(state: Any, before: Wakes, wakes: Wakes) -> None:
    """Sets and clears Beam's timers, wherever the times at which a shard must be called have changed."""
    for time in before.watermarks - wakes.watermarks:
        state.watermark.clear(dynamic_timer_tag=str(time))
    for time in wakes.watermarks - before.watermarks:
        state.watermark.set(Timestamp(micros=time), dynamic_timer_tag=str(time))
    release_watermark(state.clock)
    for name in ("clock", RETENTION):
        if (time := getattr(wakes, name)) != getattr(before, name):
            getattr(state, name).clear() if time is None else getattr(state, name).set(Timestamp(micros=time))


def _base_class_for(kind: type[Table[Any]]) -> Any:
    """Builds the base class of the step for one kind of table.

    Each kind needs a class of its own, because Beam finds a step's state and timers in its methods' signatures.
    """
    domains = {"watermark": beam.TimeDomain.WATERMARK} | dict.fromkeys(("clock", ERASE), beam.TimeDomain.REAL_TIME)
    domains |= {RETENTION: beam.TimeDomain.WATERMARK} if kind is WindowTable else {}
    timers = {name: TimerSpec(name, domain) for name, domain in domains.items()}
    cells: dict[str, Any] = {HEAD: ReadModifyWriteStateSpec(HEAD, HeadCoder(kind))}
    cells |= {name: BagStateSpec(name, ChunkCoder()) for name in ["pile", *KEPT_LOGS * (kind is not PaneTable)]}
    if kind is WindowTable:
        cells[OLDEST_CHANGE] = ReadModifyWriteStateSpec(OLDEST_CHANGE, beam.coders.VarIntCoder())
    stateful = with_state(**cells | timers)

    class Host(_Shards):
        """Passes each element and each timer to the shard that it belongs to."""

        @stateful
        def process(self, element: tuple[ShardKey, Chunk], *, state: Any) -> Iterator[Any]:
            if kind is PaneTable:
                metrics.SKETCHED.inc(sum(part.counts.events for _, part in element[1]))
            yield from self._run(kind, state, lambda shard: shard.add(element[1]))

        @on_timer(timers["watermark"])
        @stateful
        def on_watermark(self, at: Any = TIMESTAMP, *, state: Any) -> Iterator[Any]:
            return self._run(kind, _fired(state, watermark=at.micros), lambda shard: shard.advance(at.micros))

        @on_timer(timers["clock"])
        @stateful
        def on_clock(self, at: Any = TIMESTAMP, *, state: Any) -> Iterator[Any]:
            return self._run(kind, _fired(state, "clock"), lambda shard: shard.tick(at.micros))

        @on_timer(timers[ERASE])
        @stateful
        def on_erase(self, *, state: Any) -> Iterator[Any]:
            return self._run(kind, state, Shard.erase)

        if kind is WindowTable:

            @on_timer(timers[RETENTION])
            @stateful
            def on_retention(self, at: Any = TIMESTAMP, *, state: Any) -> Iterator[Any]:
                return self._run(kind, _fired(state, RETENTION), lambda shard: shard.check_retention(at.micros))

    return Host


def _fired(state: Any, timer: str | None = None, watermark: int | None = None) -> Any:
    """Notes in the shard's head that a timer has fired, and so is no longer set. Returns the `state`."""
    if head := state.head.read():
        head.wakes.watermarks.discard(watermark)
        if timer:
            setattr(head.wakes, timer, None)
        state.head.write(head)
    return state


class PaneShards(_base_class_for(PaneTable)):  # type: ignore[misc]
    """The step that gathers small panes. It gives `Chunk`s whose keys name panes."""


class TotalShards(_base_class_for(CumulativeTable)):  # type: ignore[misc]
    """The step that keeps small cumulative totals. It gives `Chunk`s whose keys name cumulative windows."""


class WindowShards(_base_class_for(WindowTable)):  # type: ignore[misc]
    """The step that holds small windows. It gives `WindowSketch`es."""

    def _elements(self, shard: Shard, state: Any) -> Iterator[Any]:
        """Gives the windows to fit. On one machine, it also records when the longest unchanged window last changed."""
        if self.settings.local:
            times = [entry.changed_at for entry in shard.head.entries.values() if entry.changed_at]
            state.oldest_change.write(min(times)) if times else state.oldest_change.clear()
        return map(as_element, shard.table.outputs)
