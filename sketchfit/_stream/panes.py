"""The first stage of a stream, which sees every event and gathers the parts of each pane.

The stage is a table, with one entry for each key and pane (`table.py`). A pane is a slice of event time, and a part is
some of its events. A part's marks are bit flags (`parts.py`), and a pane's pile is the parts that wait to be added up.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import msgspec

from sketchfit._base.times import MILLISECOND, now
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.window_sum import NOTHING, Part
from sketchfit._stream.pace import ROUTINE, first_model_due
from sketchfit._stream.parts import HURRY, MOVES_OUT, ON_ROUTINE
from sketchfit._stream.table import Key, Table


class PaneEntry(msgspec.Struct, array_like=True, gc=False):
    """The timers of one key's pane. All but `pane_end` are on the wall clock."""

    early_at: int | None = None
    """When an early or a first snapshot is due."""
    pane_end: int | None = None
    """The watermark at which the pane ends."""
    patience: int | None = None
    """When to stop waiting for the watermark, and ask for a snapshot."""
    routine: int | None = None
    """When to send the pile to the next stage in any case."""


class PaneTable(Table[PaneEntry]):
    """Outputs a pane's sum when the pane ends, when an early snapshot is due, or when its input stops.

    Without `--early` it also does so every 25 s, which keeps the snapshot of an open window up to date. Its outputs are
    `(Key, Part)` pairs.
    """

    ENTRY, WATERMARK_TIMER, CLOCK_TIMERS = PaneEntry, "pane_end", ("patience", "routine")

    def add(self, key: Key, part: Part) -> None:
        (start, end, deadline), early_every = self._times_of(key[1]), self.settings.windows.early
        if part.marks & MOVES_OUT:  # an empty part, which says that the pane is kept in state of its own from now on
            self._hand_on(key, self.entry(key), ON_ROUTINE)
            self.entries[key] = PaneEntry()
            return
        if end - MILLISECOND <= self.watermark:
            self.outputs.append((key, part))
            return
        entry = self.entry(key)
        if not early_every and key not in self.piles:
            entry.routine = now() + ROUTINE
        self.piles.add(key, part)
        entry.pane_end = end - MILLISECOND  # after a late part, this timer fires again

        early = entry.early_at
        if early_every and not early:
            # Multiples of the interval make all workers that hold some of a pane send their sums together.
            early = (now() // early_every + 1) * early_every
        if first := first_model_due(part, start, end):
            early = min(early, first) if early_every and early else first
        entry.early_at, entry.patience = early, min(deadline, early or deadline)

    def chooser(self, key: Key) -> Chooser:
        """The function that picks a pane's pilots: earlier models that make its windows' fits more precise."""
        return self.settings.chooser(key[0], self.settings.windows.starts_around(key[1]))

    def erase(self, key: Key) -> None:
        """Does this stage's share of `--erase_within`, which removes deleted rows from the stream's stored state.

        A row that the pile deletes may already be in the next stage, so the pile is sent there now to cancel it.
        """
        self._hand_on(key, self.entry(key), ON_ROUTINE)

    def on_pane_end(self, key: Key, entry: PaneEntry, _: int) -> None:
        entry.patience = entry.early_at = None
        self._hand_on(key, entry, 0)

    def on_patience(self, key: Key, entry: PaneEntry, _: int) -> None:
        entry.pane_end = entry.early_at = None
        self._hand_on(key, entry, HURRY)

    def on_routine(self, key: Key, entry: PaneEntry, _: int) -> None:
        self.hand_on_all()  # all piles of this table are stored together, so one read serves them all

    def hand_on_all(self) -> None:
        """Empties every pane's pile, and outputs its sum."""
        for key, entry in self.entries.items():
            self._hand_on(key, entry, ON_ROUTINE)

    def _hand_on(self, key: Key, entry: PaneEntry, marks: int) -> None:
        """Empties a pane's pile, and outputs its sum with these `marks` added."""
        entry.routine = None
        if total := self.take_pile(key) or (Part(b"", NOTHING, key[1]) if marks & HURRY else None):
            self.outputs.append((key, Part(total.data, total.counts, key[1], total.marks | marks)))

    @cached_property
    def _times_of(self) -> Any:
        """A cached function from a pane's start to its start, its end, and the time to stop waiting for it.

        The last of these depends on the clock. Caching it is safe, because this object is made anew from the stored
        entries and piles for each batch.
        """
        settings = self.settings
        return cache(lambda start: (start, end := settings.windows.pane_end(start), settings.patience(start, end)))
