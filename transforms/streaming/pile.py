"""The pile in which a step keeps parts."""

from __future__ import annotations

from typing import Any, ClassVar

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from transforms.streaming.cells import PartBag
from transforms.windowing.parts import PartCoder, fold, without_deleted

_SMALLEST_FOLD = 64 * 1024


class Pile:
    """Parts in a bag. Adding one only appends; when the bag has doubled it is folded, so it stays near one sketch."""

    STATE: ClassVar = {
        "parts": BagStateSpec("parts", PartCoder()),
        "sizes": ReadModifyWriteStateSpec("sizes", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2)),
    }

    def __init__(self, state: Any, shape: Shape, choose: Chooser) -> None:
        self._parts, self._sizes, self._shape, self._choose = PartBag(state.parts), state.sizes, shape, choose

    def add(self, part: Part) -> None:
        size, folded_size = self._sizes.read() or (0, part.nbytes)
        size += part.nbytes
        self._parts.add(part)
        self._sizes.write((size, folded_size))
        if size > max(2 * folded_size, _SMALLEST_FOLD):
            self.total()

    def total(self) -> Part | None:
        """Folds the pile into one part, which it keeps."""
        if total := self.take():
            self._parts.add(total)
            self._sizes.write((total.nbytes, total.nbytes))
        return total

    def cancel_deleted(self) -> None:
        if total := self.take():
            self.add(without_deleted(total, self._shape, self._choose))

    def take(self) -> Part | None:
        """Folds the pile into one part, and frees its state."""
        parts = list(self._parts.read())
        self.clear()
        return fold(parts, self._shape, self._choose) if parts else None

    def clear(self) -> None:
        self._parts.clear()
        self._sizes.clear()
