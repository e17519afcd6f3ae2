"""State that holds parts of any size, as pieces. Earlier releases stored them whole, and those are read as they are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from sketchfit._sketch.window_sum import Part
from transforms.windowing.parts import PartCoder
from transforms.windowing.pieces import cut, join


@dataclass
class PartBag:
    _bag: Any

    def add(self, part: Part) -> None:
        for piece in cut(part):
            self._bag.add(piece)

    def read(self) -> Iterator[Part]:
        return join(self._bag.read())

    def clear(self) -> None:
        self._bag.clear()


@dataclass
class PartValue:
    """The first piece is in a value, and any others are in a bag."""

    _first: Any
    _rest: Any

    def write(self, part: Part) -> None:
        self._rest.clear()
        self._first.write(next(pieces := cut(part)))
        for piece in pieces:
            self._rest.add(piece)

    def read(self) -> Part | None:
        first = self._first.read()
        return next(join(chain([first], self._rest.read()))) if first and first.piece else first

    def clear(self) -> None:
        self._first.clear()
        self._rest.clear()


class Arrivals:
    """Holds the pieces that come through a shuffle until a part is whole. Half of a sketch must not be fitted."""

    STATE: ClassVar = {
        "arriving": BagStateSpec("arriving", PartCoder()),
        "arrived": ReadModifyWriteStateSpec("arrived", beam.coders.BytesCoder()),
    }

    def __init__(self, state: Any) -> None:
        self._pieces = state.arriving
        self._tally = state.arrived  # for each part, how many pieces have come, and how many it has if that is known

    def take(self, part: Part) -> Part | None:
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
