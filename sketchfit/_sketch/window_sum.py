"""A window's sum: the sketch of its rows, and all else that adds up along with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import msgspec

from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch


class Counts(msgspec.Struct, frozen=True, gc=False):
    changes: int = 0
    events: int = 0
    """An update whose rows part ways counts where its `before` goes."""
    rejected: Mapping[str, int] = {}
    """The events that were rejected, by code."""
    gaps: frozenset[str] = frozenset()
    """The causes of the gaps in the input. Subtracting does not mend a gap, so it keeps them too."""

    def plus(self, other: Counts, sign: int = 1) -> Counts:
        rejected = self.rejected
        if other.rejected:
            sums = (
                (code, rejected.get(code, 0) + sign * other.rejected.get(code, 0))
                for code in {**rejected, **other.rejected}
            )
            rejected = {code: count for code, count in sums if count}
        changes, events = self.changes + sign * other.changes, self.events + sign * other.events
        return Counts(changes, events, rejected, self.gaps | other.gaps)


NOTHING = Counts()


class Piece(NamedTuple):
    """Where a part belongs that was cut from a larger one."""

    whole: int
    number: int
    is_last: bool


@dataclass(eq=False, slots=True)
class Part:
    """Some of a pane's events, on their way into a sum. It may hold nothing but counts, and is never changed."""

    data: Rows | Sketch | bytes
    """Bytes are a few valid rows, as `loose.pack` gives them. They are added up by joining them."""
    counts: Counts = NOTHING
    pane_start: int = 0
    marks: int = 0
    """What a stream's steps tell each other of it."""
    pilots: Sequence[Pilot] = ()
    """In a bounded run, those that its pane's sketch is to follow."""
    piece: Piece | None = None

    @property
    def changes(self) -> int:
        return self.counts.changes

    @property
    def nbytes(self) -> int:
        """The size of the data and of what goes with it, so that many tiny ones are folded too."""
        return len(data) + 64 if isinstance(data := self.data, bytes) else data.nbytes + 256


class WindowSum(Sketch):
    """It is the accumulator of `SketchFn`. However two are added or subtracted, their counts go along."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.counts = NOTHING
        self.unread: list[Any] = []
        """Records that `SketchFn` has been given, and will decode together."""

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"counts": self.counts, "unread": self.unread}

    def take(self, part: Part) -> None:
        self.follow(part.pilots)
        if isinstance(part.data, Rows):
            self.apply(part.data)
        elif isinstance(part.data, bytes):
            super()._combine(Sketch.from_packed(self.shape, bytearray(part.data)), 1)
        else:
            super()._combine(part.data, 1)
        self.counts = self.counts.plus(part.counts)

    def _combine(self, other: Sketch, sign: int) -> Self:
        result = super()._combine(other, sign)
        if isinstance(other, WindowSum):
            self.counts = self.counts.plus(other.counts, sign)
        return result
