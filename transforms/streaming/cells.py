"""Containers that keep the parts of one large pane or window in Beam's state. The stores implement `PartStore`.

A pane is a slice of event time, and a part is some of its events, as rows or as a sketch. A part that is too large for
one value of state is cut into pieces. To fold parts is to add them up into one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.parts import fold, unpacked
from sketchfit._stream.table import Key
from transforms.windowing.parts import PartCoder
from transforms.windowing.pieces import cut, join

_SMALLEST_FOLD = 64 * 1024  # bytes, below which adding the parts up is not worth it


@dataclass
class PartBag:
    """Holds parts in a bag, Beam's append-only state. A bag serves one pane or window, so `key` is ignored."""

    _bag: Any
    _shape: Shape

    def __contains__(self, key: Key) -> bool:
        return bool(self.read(key))

    def add(self, key: Key, part: Part) -> None:
        for piece in cut(unpacked(part, self._shape)):
            self._bag.add(piece)

    def read(self, key: Key) -> Sequence[Part]:
        return list(join(self._bag.read()))

    def replace(self, key: Key, parts: Sequence[Part]) -> None:
        self._bag.clear()
        for part in parts:
            self.add(key, part)


class PartValue(PartBag):
    """Holds one part. Its first piece is in a single value of state, and any others are in the bag."""

    def __init__(self, first: Any, rest: Any, shape: Shape) -> None:
        super().__init__(rest, shape)
        self._first = first

    def add(self, key: Key, part: Part) -> None:
        self._first.write(next(pieces := cut(unpacked(part, self._shape))))
        for piece in pieces:
            self._bag.add(piece)

    def read(self, key: Key) -> Sequence[Part]:
        first = self._first.read()
        return list(join(chain([first], self._bag.read() if first.piece else ()))) if first else ()

    def replace(self, key: Key, parts: Sequence[Part]) -> None:
        self._first.clear()
        super().replace(key, parts)


class Pile(PartBag):
    """Holds parts, and adds them up whenever they have doubled in size, so it stays near the size of one sketch."""

    STATE: ClassVar = {
        "parts": BagStateSpec("parts", PartCoder()),
        "sizes": ReadModifyWriteStateSpec("sizes", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2)),
    }

    def __init__(self, state: Any, shape: Shape) -> None:
        super().__init__(state.parts, shape)
        self._sizes = state.sizes
        """The bytes that the parts have now, and that they had when they were last added up."""
        self.choose: Chooser = no_pilots
        """Picks the pilots (earlier models that make a sketch more precise) when rows become a sketch."""

    def __contains__(self, key: Key) -> bool:
        return self._sizes.read() is not None

    def add(self, key: Key, part: Part) -> None:
        size, folded_size = self._sizes.read() or (0, part.nbytes)
        super().add(key, part)
        self._sizes.write((size := size + part.nbytes, folded_size))
        if size > max(2 * folded_size, _SMALLEST_FOLD):
            self.replace(key, [fold(self.read(key), self._shape, self.choose)])

    def replace(self, key: Key, parts: Sequence[Part]) -> None:
        self._sizes.clear()
        super().replace(key, parts)


class PieceBuffer:
    """Holds the pieces that come through a shuffle until a part is whole. Half of a sketch must not be fitted."""

    STATE: ClassVar = {
        "arriving": BagStateSpec("arriving", PartCoder()),
        "arrived": ReadModifyWriteStateSpec("arrived", beam.coders.BytesCoder()),
    }

    def __init__(self, state: Any) -> None:
        self._pieces = state.arriving
        self._tally = state.arrived  # for each part, how many pieces have come, and how many it has if that is known

    def take(self, part: Part) -> Part | None:
        """Takes a part or a piece of one. Returns the whole part, or None while pieces are missing."""
        if (piece := part.piece) is None:
            return part
        tally = msgspec.json.decode(self._tally.read() or b"{}", type=dict[int, tuple[int, int]])
        come, count = tally.pop(piece.whole, (0, 0))
        come, count = come + 1, piece.number + 1 if piece.is_last else count
        whole = None
        if come == count:
            held: list[Any] = [*self._pieces.read(), part]
            (whole,) = join(each for each in held if each.piece.whole == piece.whole)
            self._pieces.clear()
            for other in (each for each in held if each.piece.whole != piece.whole):
                self._pieces.add(other)
        else:
            tally[piece.whole] = come, count
            self._pieces.add(part)
        if tally:
            self._tally.write(msgspec.json.encode(tally))
        else:
            self._tally.clear()
        return whole
