"""A window's running sum, which is the sketch of its rows with the counts of its events, and the parts added to it.

A pane is the slice of event time that is sketched as a unit. A window is one pane, or the sum of several. A part is
some of one pane's events. A part that is too large for a Beam runner to send or store at once is cut into pieces.
"""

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
    """The counts that are summed along with a sketch. An update is one event and two changes."""

    changes: int = 0
    events: int = 0
    """The number of events. An update that moves a row to another key or pane counts only for the old one."""
    rejected: Mapping[str, int] = {}
    """The number of rejected events, by error code."""
    gaps: frozenset[str] = frozenset()
    """The reasons for which stretches of the input could not be read. Subtracting counts keeps them too."""

    def plus(self, other: Counts, sign: int = 1) -> Counts:
        """The sum of two sets of counts, or with sign -1 their difference."""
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
    """The position of one piece among those that a large part was cut into. `whole` is a random id of that part."""

    whole: int
    number: int
    is_last: bool


@dataclass(eq=False, slots=True)
class Part:
    """Some of a pane's events, on their way into a sum. It may hold nothing but counts, and is never changed."""

    data: Rows | Sketch | bytes
    """The rows, or their sketch. Bytes are a few checked rows packed by `loose.pack`, and add up by concatenation."""
    counts: Counts = NOTHING
    pane_start: int = 0
    marks: int = 0
    """Flag bits by which a stream's steps tell each other about the part. `sketchfit/_stream/parts.py` has them."""
    pilots: Sequence[Pilot] = ()
    """The pilots (earlier models) for which the pane's sketch is to keep extra sums, if the input is bounded."""
    piece: Piece | None = None
    """Which piece this is, if it was cut from a larger part."""

    @property
    def changes(self) -> int:
        return self.counts.changes

    @property
    def nbytes(self) -> int:
        """The size of the data plus a fixed overhead, so that many tiny parts also reach a size limit."""
        return len(data) + 64 if isinstance(data := self.data, bytes) else data.nbytes + 256


class WindowSum(Sketch):
    """A sketch with the counts of its events, which add and subtract with it.

    It is the accumulator of `SketchFn`, the Beam `CombineFn` that builds sketches.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.counts = NOTHING
        self.unread: list[Any] = []
        """Records that `SketchFn` has been given, and will decode together."""

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"counts": self.counts, "unread": self.unread}

    def take(self, part: Part) -> None:
        """Adds a part's rows and counts."""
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
