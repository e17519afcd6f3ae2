"""The base class of a stream's three stages, which hold its panes, its cumulative totals and its windows.

Each stage is a table, with an entry for each key and start time.

A pane is a slice of event time, and a part is some of its events. A key's pile is its parts that wait to be added up.
An entry holds the key's timers and other small state.

A table is given parts, and is told when a timer is due. It leaves its results in `outputs`. The same table serves a
shard, in which many small windows share their state (`shard.py`), and one large window that has state of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import msgspec

from sketchfit._base.times import BEGINNING
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import fold, without_deleted
from sketchfit._stream.settings import StreamSettings

Key = tuple[str | None, int]
"""A model's key, and the start of a pane or a window. A cumulative total has the start 0."""

OVERTAKEN = "overtaken"
"""The tag of the output for parts that come after their window's sketch was deleted."""
RECOUNTED = "recounted"
"""The tag of the output for a window that has no sketch: its folder, and its counts of rejected events."""

E = TypeVar("E", bound=msgspec.Struct)


class PartStore(Protocol):
    """Where a table's parts wait. Adding one does not read the others."""

    def __contains__(self, key: Key) -> bool: ...

    def add(self, key: Key, part: Part) -> None: ...

    def read(self, key: Key) -> Sequence[Part]: ...

    def replace(self, key: Key, parts: Sequence[Part]) -> None: ...


class Transfer(msgspec.Struct, array_like=True):
    """All that a shard held for a key which now gets state of its own."""

    entry: list[Any]
    """The entry's fields."""
    pile: Sequence[Part]
    kept: Sequence[Part]
    """The key's parts in `Table.kept`."""


class Table(ABC, Generic[E]):
    """The base class of a stream's tables.

    Each timer is a field of the entry, with its time or None, and has a method `on_<name>(key, entry, time)`.
    """

    ENTRY: type[E]
    WATERMARK_TIMER: ClassVar[str]
    CLOCK_TIMERS: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, shape: Shape, settings: StreamSettings, entries: dict[Key, E], piles: PartStore, kept: PartStore
    ) -> None:
        self.shape, self.settings, self.entries = shape, settings, entries
        self.piles, self.kept = piles, kept
        """`kept` holds parts apart from the pile.

        The table of windows keeps each final window's sum there, so that it can be amended. The table of cumulative
        totals keeps its recent panes there, since a window must leave out those that come after its end.
        """
        self.watermark = BEGINNING
        """A time that the watermark is known to have passed."""
        self.outputs: list[Any] = []
        self.side_outputs: list[tuple[str, Any]] = []
        """The outputs `OVERTAKEN` and `RECOUNTED`, each with that tag."""

    @abstractmethod
    def add(self, key: Key, part: Part) -> None:
        """Takes in a part for a key, and sets the timers that it calls for."""

    @abstractmethod
    def chooser(self, key: Key) -> Chooser:
        """The function that picks the pilots (earlier models of similar data) for this key's rows."""

    def receive(self, key: Key, transfer: Transfer) -> None:
        """Takes over a key's entry and parts from the shard that it has left.

        Parts that the shard forwarded after the transfer may have arrived before it, so those must be added to it.
        """
        raise NotImplementedError

    def erase(self, key: Key) -> None:
        """Adds up a key's pile, so that deleted rows and their deletes are no longer stored."""
        if total := self.take_pile(key):
            self.piles.add(key, without_deleted(total, self.shape, self.chooser(key)))

    def is_done_with(self, entry: E) -> bool:
        """Whether this is a window whose sketch has been deleted, and that should move to state of its own.

        Its entry is kept for ever, so that a late part is not taken for the whole window. In a shard, every call would
        have to read it.
        """
        return False

    def entry(self, key: Key) -> E:
        """A key's entry, which is created if it is missing."""
        if (entry := self.entries.get(key)) is None:
            entry = self.entries[key] = self.ENTRY()
        return entry

    def take_pile(self, key: Key) -> Part | None:
        """Empties a key's pile, and returns its sum."""
        if not (parts := self.piles.read(key)):
            return None
        self.piles.replace(key, ())
        return fold(parts, self.shape, self.chooser(key))

    def pile_total(self, key: Key) -> Part | None:
        """Adds up a key's pile into one part, which becomes the pile, and returns that part."""
        if total := self.take_pile(key):
            self.piles.add(key, total)
        return total
