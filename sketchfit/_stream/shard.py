"""Stores many small panes or windows together, as one shard, in a few values of a runner's state.

A shard holds one table, which is a stage of the stream with an entry for each key and start time (`table.py`). A pane
is a slice of event time, and a part is some of its events. A key's pile is its parts that wait to be added up.
Its `kept` parts are those that stay after that, such as the total of a window that may be amended.

A runner reads a state value only whole, and each read or write is a call to the runner. So a small head holds every
entry, and the parts lie in append-only logs, which are read only when a timer is due. A window that grows large moves
out of the shard, to state of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from operator import attrgetter
from typing import Any, Generic, Protocol

import msgspec

from sketchfit._base.times import BEGINNING, now
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.panes import PaneTable
from sketchfit._stream.parts import MOST_PACKED, MOVES_OUT
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.table import E, Key, Table, Transfer
from sketchfit._stream.windows import WindowTable

PAGES = 16
"""Over how many logs a shard spreads a table's `kept` parts, so that amending one window touches only one log."""

_PAGE_BYTES = 2**18  # a log of this size takes no new keys while another has room
_SHARD_BYTES = 2**22  # a shard beyond this size sends its panes to the next stage, or moves out windows over `_TINY`
_TINY = 2**17
_CHUNK_BYTES = 2**22


class Chunk(list[tuple[Key, Part]]):
    """Parts with their keys, as one value in a shuffle or a log."""


def chunks_of(parts: Iterable[tuple[Key, Part]]) -> Iterable[Chunk]:
    """Groups parts into chunks of up to about 4 MB."""
    chunk, size = Chunk(), 0
    for keyed in parts:
        if (size := size + keyed[1].nbytes) > _CHUNK_BYTES and chunk:
            yield chunk
            chunk, size = Chunk(), keyed[1].nbytes
        chunk.append(keyed)
    if chunk:
        yield chunk


class ChunkLog(Protocol):
    """An append-only list of chunks, such as Beam's bag state."""

    def add(self, chunk: Chunk) -> None: ...

    def read(self) -> Iterable[Chunk]: ...

    def clear(self) -> None: ...


class PageIndex(msgspec.Struct, array_like=True):
    """Says which page holds each key's parts, so that the other pages need not be read."""

    places: dict[Key, tuple[int, int]] = {}
    """The page and the size in bytes of each key's parts."""
    sizes: list[int] = []
    """The bytes in each page."""


class PagedParts:
    """A `PartStore` that is spread over several logs, called pages. All of a key's parts are in one page."""

    def __init__(self, logs: Sequence[ChunkLog], index: PageIndex) -> None:
        index.sizes += [0] * (len(logs) - len(index.sizes))
        self._logs, self._places, self._sizes = logs, index.places, index.sizes
        self._is_read = [not size for size in index.sizes]
        self._replaced: set[int] = set()
        self._stored, self._added = ([dict[Key, list[Part]]() for _ in logs] for _ in range(2))

    def __contains__(self, key: Key) -> bool:
        return key in self._places

    @property
    def nbytes(self) -> int:
        return sum(self._sizes)

    def size_of(self, key: Key) -> int:
        return self._places.get(key, (0, 0))[1]

    def add(self, key: Key, part: Part) -> None:
        page, size = self._places.get(key) or (self._page_with_room() if self._sizes[0] >= _PAGE_BYTES else 0, 0)
        self._places[key] = page, size + (nbytes := part.nbytes)
        self._sizes[page] += nbytes
        self._added[page].setdefault(key, []).append(part)

    def read(self, key: Key) -> Sequence[Part]:
        if (place := self._places.get(key)) is None:
            return ()
        return [*self._read(place[0]).get(key, ()), *self._added[place[0]].get(key, ())]

    def replace(self, key: Key, parts: Sequence[Part]) -> None:
        if place := self._places.pop(key, None):
            page, size = place
            self._sizes[page] -= size
            self._added[page].pop(key, None)
            if self._read(page).pop(key, None):
                self._replaced.add(page)
            if parts:
                self._places[key] = page, 0  # staying in this page spares a write to a second one
        for part in parts:
            self.add(key, part)

    def save(self) -> None:
        """Writes the added parts to their logs, and rewrites the logs in which parts were replaced."""
        for page, log in enumerate(self._logs):
            written = [self._added[page]]
            if page in self._replaced:
                log.clear()
                written.insert(0, self._stored[page])
            for chunk in chunks_of((key, part) for each in written for key, parts in each.items() for part in parts):
                log.add(chunk)

    def _read(self, page: int) -> dict[Key, list[Part]]:
        """A page's stored parts by key. Its log is read at most once."""
        if not self._is_read[page]:
            self._is_read[page], stored = True, self._stored[page]
            for chunk in self._logs[page].read():
                for key, part in chunk:
                    stored.setdefault(key, []).append(part)
        return self._stored[page]

    def _page_with_room(self) -> int:
        """The first page that is under `_PAGE_BYTES`, or else the smallest."""
        sizes = self._sizes
        if len(sizes) > 1:
            return sizes.index(next((size for size in sizes if size < _PAGE_BYTES), min(sizes)))
        return 0


class Wakes(msgspec.Struct, array_like=True):
    """The times at which a shard must next be called. It may be called too soon, but never too late."""

    watermarks: set[int] = set()
    """The watermarks to set timers for. Each has its own, so that windows which close together do so in one bundle."""
    clock: int | None = None
    retention: int | None = None
    """The watermark at which to check `--retain`. A local shard that waits only for this is moved to disk."""


class ShardHead(msgspec.Struct, Generic[E], array_like=True):
    """The small part of a shard's state that every call reads: the entries, the indexes of the logs, and the timers."""

    entries: dict[Key, E] = {}
    piles: PageIndex = msgspec.field(default_factory=PageIndex)
    kept: PageIndex = msgspec.field(default_factory=PageIndex)
    wakes: Wakes = msgspec.field(default_factory=Wakes)
    watermark: int = BEGINNING
    moved: set[Key] = set()
    """The keys that have moved out. They are remembered, so that their rejection counts can be sent after them."""
    moved_until: int = BEGINNING
    """Keys whose window starts by this time have moved out too, unless they have an entry."""

    @property
    def is_empty(self) -> bool:
        return not (self.entries or self.moved or self.moved_until > BEGINNING)


class Shard:
    """A table over a shard's state, for one call. After `save`, the caller stores the `head` and sets the timers."""

    def __init__(
        self,
        kind: type[Table[Any]],
        shape: Shape,
        settings: StreamSettings,
        head: ShardHead[Any],
        pile_log: ChunkLog,
        kept_logs: Sequence[ChunkLog],
    ) -> None:
        self.head, self._piles, self._kept = head, PagedParts([pile_log], head.piles), PagedParts(kept_logs, head.kept)
        self.table = kind(shape, settings, head.entries, self._piles, self._kept)
        self.table.watermark, self._blank = head.watermark, kind.ENTRY()
        self.moved_out: list[tuple[Key, Part | Transfer]] = []
        """What to forward to the keys that have moved out: new parts, or a `Transfer` of all that the shard held."""

    def add(self, chunk: Chunk) -> None:
        """Adds a chunk's parts to the table, or to `moved_out` if their keys have state of their own."""
        table, entries = self.table, self.head.entries
        is_of_panes, is_full = isinstance(table, PaneTable), self._piles.nbytes + self._kept.nbytes > _SHARD_BYTES
        for key, part in chunk:
            if not is_of_panes and self._has_own_state(key, part, _TINY if is_full else MOST_PACKED):
                self.moved_out += [] if part.marks & MOVES_OUT else [(key, part)]
            else:
                table.add(key, part)
        if isinstance(table, PaneTable) and is_full:
            table.hand_on_all()
        self._note_wakes([entry for key, _ in chunk if (entry := entries.get(key))])
        self._drop_finished([key for key, part in chunk if part.marks & MOVES_OUT])

    def advance(self, watermark: int) -> None:
        """Fires the watermark timers that are due."""
        self.table.watermark = self.head.watermark = max(self.head.watermark, watermark)
        self._fire([self.table.WATERMARK_TIMER], watermark)

    def tick(self, clock: int) -> None:
        """Fires the wall-clock timers that are due."""
        self._fire(self.table.CLOCK_TIMERS, max(clock, now()))

    def check_retention(self, watermark: int) -> None:
        """Fires the retention timers that are due, and those of windows whose `--retain` is over by the wall clock."""
        oldest = now() - self.table.settings.retain
        for entry in self.head.entries.values():
            if entry.retention is not None and (entry.changed_at or 0) <= oldest:
                entry.retention = min(entry.retention, watermark)
        self._fire(["retention"], watermark)

    def erase(self) -> None:
        """Removes deleted rows from the stored parts of every key."""
        for key in self.head.entries:
            self.table.erase(key)

    def save(self) -> None:
        self._piles.save()
        self._kept.save()

    def _has_own_state(self, key: Key, part: Part, most_bytes: int) -> bool:
        """Whether this part's key has state of its own.

        The key moves out now if the part makes it too large, is a piece of a larger part, or is marked `MOVES_OUT`.
        """
        head = self.head
        if key not in head.entries and (key in head.moved or key[1] <= self._moved_until):
            return True
        size = self._piles.size_of(key) + self._kept.size_of(key) + part.nbytes
        if size <= most_bytes and not part.piece and not part.marks & MOVES_OUT:
            return False
        self._move_out(key)
        return True

    @property
    def _moved_until(self) -> int:
        layout = self.table.settings.layout
        assert layout is not None
        return max(self.head.moved_until, layout.moved_until) if isinstance(self.table, WindowTable) else BEGINNING

    def _move_out(self, key: Key) -> None:
        """Takes a key's entry and parts out of the shard, and queues them in `moved_out` for state of its own."""
        self.head.moved.add(key)
        if entry := self.head.entries.pop(key, None):
            fields = [*msgspec.structs.astuple(entry)]
            self.moved_out.append((key, Transfer(fields, self._piles.read(key), self._kept.read(key))))
            self._piles.replace(key, ())
            self._kept.replace(key, ())

    def _fire(self, timers: Sequence[str], until: int) -> None:
        """Calls the table's handler for each of these timers that is due by `until`, in the order of their times."""
        table, entries, fired = self.table, self.head.entries, []
        for timer in timers:
            time_of, handle = attrgetter(timer), getattr(table, f"on_{timer}")
            due = [
                (at, key[1], key)
                for key, entry in entries.items()
                if (at := time_of(entry)) is not None and at <= until
            ]
            for at, _, key in sorted(due, key=lambda each: each[:2]):
                if time_of(entry := entries[key]) == at:  # an earlier one may have changed it
                    setattr(entry, timer, None)
                    handle(key, entry, at)
                    fired.append(key)
        self._drop_finished(fired)
        self.head.wakes = Wakes()
        self._note_wakes(entries.values())

    def _drop_finished(self, keys: Iterable[Key]) -> None:
        """Drops these keys' entries if they are empty, and moves out those of expired windows."""
        head, last_done = self.head, BEGINNING
        for key in keys:
            if (entry := head.entries.get(key)) is None:
                continue
            if entry == self._blank and key not in self._piles and key not in self._kept:
                del head.entries[key]
            elif self.table.is_done_with(entry):
                self._move_out(key)
                last_done = max(last_done, key[1])
        if last_done > BEGINNING:
            head.moved_until = max(head.moved_until, last_done)
            head.moved = {key for key in head.moved if key[1] > head.moved_until}
        if not head.entries:
            head.wakes = Wakes()

    def _note_wakes(self, entries: Iterable[Any]) -> None:
        """Adds the timers of these entries to the times at which the shard must be called."""
        table, wakes = self.table, self.head.wakes
        wakes.watermarks |= _times(entries, table.WATERMARK_TIMER)
        wakes.clock = _earliest(wakes.clock, *(_times(entries, timer) for timer in table.CLOCK_TIMERS))
        if isinstance(table, WindowTable):
            wakes.retention = _earliest(wakes.retention, _times(entries, "retention"))


@cache
def head_decoder(kind: type[Table[Any]]) -> msgspec.msgpack.Decoder[ShardHead[Any]]:
    """The decoder of a `ShardHead` that holds this kind of table's entries."""
    generic: Any = ShardHead
    return msgspec.msgpack.Decoder(generic[kind.ENTRY])


def _times(entries: Iterable[Any], timer: str) -> set[int]:
    """The distinct times to which these entries have set a timer."""
    return set(map(attrgetter(timer), entries)) - {None}


def _earliest(time: int | None, *others: set[int]) -> int | None:
    return min(set().union(*others, [] if time is None else [time]), default=None)
