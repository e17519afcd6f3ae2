"""The stage of a stream that makes cumulative windows, each of which begins as the total of the panes before it.

The stage is a table, with one entry for each key (`table.py`). A pane is a slice of event time, and a part is some of
its events. To fold parts is to add them up into one, and a key's pile is the parts that wait for that. A window expires
when the watermark passes its end and any allowed lateness. It is forgotten `--grace` later. A part can still be on its
way from another worker during that time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import msgspec

from sketchfit._base.times import BEGINNING, now
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import fold, without_deleted
from sketchfit._stream.table import OVERTAKEN, Key, Table, Transfer

_MOST_UNFOLDED = 64  # how many parts a key may get before they are folded


class CumulativeEntry(msgspec.Struct, array_like=True):
    """The state of one key's cumulative total."""

    starts: Sequence[int] = ()
    """The starts of the windows that have begun and may still change."""
    forgotten: int = BEGINNING
    """The latest start that has been dropped from `starts`."""
    expired: Sequence[Sequence[int]] = ()
    """The starts of the windows that have expired, each with the wall-clock time at which it is to be forgotten."""
    recent: int = 0
    """How many parts have been kept since they were last folded."""
    expiry: int | None = None
    """A timer: the watermark at which the next window expires."""


class CumulativeTable(Table[CumulativeEntry]):
    """Keeps each key's total, and sends each part to its own window and to every later one that has begun.

    A window begins when its own pane gets its first rows. That may happen after a later window has begun, and it must
    then leave out the later panes. So the panes that may still change are stored one by one in `kept`, and only the
    earlier ones are in the pile. The outputs are `(Key, Part)` pairs, in which the key names the window.
    """

    ENTRY, WATERMARK_TIMER = CumulativeEntry, "expiry"

    def add(self, key: Key, part: Part) -> None:
        name, start, entry = key[0], part.pane_start, self.entry(key)
        self.outputs += [((name, later), part) for later in entry.starts if later > start]
        if start <= entry.forgotten:
            self.piles.add(key, part)
            if part.changes:
                self.side_outputs.append((OVERTAKEN, ((name, start), part)))
            return
        if start in entry.starts:
            self.outputs.append(((name, start), part))
        elif part.changes:  # rejected events alone begin no window
            pile = [*filter(None, [self.pile_total(key)])]
            self._send_total(name, start, pile, [*self.kept.read(key), part], part.marks)
            entry.starts = sorted([*entry.starts, start])
        self.kept.add(key, part)
        entry.recent += 1
        if entry.recent > _MOST_UNFOLDED:
            self._fold_recent(key, entry)
        self._set_expiry_timer(entry)

    def receive(self, key: Key, transfer: Transfer) -> None:
        """Takes over a key's state from the shard that held it together with other small keys.

        Newer parts may have arrived here first. A window that only one side has begun is sent the other side's sum.
        """
        own, entry = self.entry(key), CumulativeEntry(*transfer.entry)
        ours, theirs = (self.piles.read(key), self.kept.read(key)), (transfer.pile, transfer.kept)
        for start in {*own.starts} ^ {*entry.starts}:
            self._send_total(key[0], start, *(theirs if start in own.starts else ours), 0)
        for store, parts in ((self.piles, transfer.pile), (self.kept, transfer.kept)):
            for part in parts:
                store.add(key, part)
        entry.starts, self.entries[key] = sorted({*own.starts, *entry.starts}), entry
        self._set_expiry_timer(entry)

    def chooser(self, key: Key) -> Chooser:
        """The function that picks this window's pilots: earlier models by which a large sketch samples its rows."""
        return self.settings.chooser(key[0], [key[1]])

    def erase(self, key: Key) -> None:
        """Removes deleted rows from a key's stored parts.

        A delete cancels a row of an earlier pane only once its own pane has been added to the pile.
        """
        self._fold_recent(key, self.entry(key), cancels=True)
        super().erase(key)

    def on_expiry(self, key: Key, entry: CumulativeEntry, fired_at: int) -> None:
        """Notes the windows that have expired, and forgets those whose grace period is over."""
        # The end of `--grace` is checked here, since a wall-clock timer for it would hold back the output's watermark.
        windows = self.settings.windows
        start = windows.pane_start(windows.pane_start(fired_at - windows.allowed_lateness) - 1)
        entry.expired = [*entry.expired, (start, now() + self.settings.grace)]
        if over := [start for start, grace_end in entry.expired if grace_end <= now()]:
            entry.forgotten = max(entry.forgotten, *over)
            entry.starts = [start for start in entry.starts if start > entry.forgotten]
            entry.expired = [each for each in entry.expired if each[0] > entry.forgotten]
            self._fold_recent(key, entry)
        self._set_expiry_timer(entry)

    def _send_total(
        self, name: str | None, start: int, pile: Sequence[Part], recent: Sequence[Part], marks: int
    ) -> None:
        """Begins the window at `start` with the sum of the pile and of the recent parts up to that pane."""
        if included := [*pile, *(part for part in recent if part.pane_start <= start)]:
            total = fold(included, self.shape, self.chooser((name, start)))
            self.outputs.append(((name, start), replace(total, pane_start=start, marks=marks)))

    def _set_expiry_timer(self, entry: CumulativeEntry) -> None:
        last_expired = max((start for start, _ in entry.expired), default=BEGINNING)
        if waiting := [start for start in entry.starts if start > last_expired]:
            entry.expiry = self.settings.windows.expiry(waiting[0])

    def _fold_recent(self, key: Key, entry: CumulativeEntry, cancels: bool = False) -> None:
        """Adds up the kept parts of each pane, and moves the sums of forgotten panes to the pile.

        With `cancels`, it also removes each deleted row, and its delete, from those sums.
        """
        by_pane: dict[int, list[Part]] = {}
        for part in self.kept.read(key):
            by_pane.setdefault(part.pane_start, []).append(part)
        self.kept.replace(key, ())
        for start, parts in by_pane.items():
            total = fold(parts, self.shape, choose := self.chooser((key[0], start)))
            total = without_deleted(total, self.shape, choose) if cancels else total
            (self.kept if start > entry.forgotten else self.piles).add(key, total)
        entry.recent = 0
