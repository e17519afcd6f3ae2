"""A step's state and timers, as the bytes that its coders make of them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

Slot = tuple[bytes, str]
"""An encoded key, and the name of a state or timer."""


def step_name(label: str) -> str:
    """The name that the graph gave a step, without what Beam puts around it. Format 1 stored `ParDo(EmitWindows)`."""
    return re.sub(r"^ParDo\((.*)\)$", r"\1", label.rpartition("/")[2])


@dataclass
class StepState:
    """A cleared slot is gone, so an expired window leaves nothing behind."""

    cells: dict[Slot, list[bytes]] = field(default_factory=dict)
    timers: dict[Slot, int] = field(default_factory=dict)
    """When each fires, in microseconds."""


@dataclass
class _Cell:
    _cells: dict[Slot, list[bytes]]
    _slot: Slot
    _coder: Any

    def clear(self) -> None:
        self._cells.pop(self._slot, None)


class Bag(_Cell):
    def read(self) -> Iterator[Any]:
        return map(self._coder.decode, list(self._cells.get(self._slot, ())))

    def add(self, value: Any) -> None:
        self._cells.setdefault(self._slot, []).append(self._coder.encode(value))


class Value(_Cell):
    def read(self) -> Any:
        return self._coder.decode(stored[0]) if (stored := self._cells.get(self._slot)) else None

    def write(self, value: Any) -> None:
        self._cells[self._slot] = [self._coder.encode(value)]


@dataclass
class Timer:
    _timers: dict[Slot, int]
    _slot: Slot

    def set(self, timestamp: Any) -> None:
        self._timers[self._slot] = timestamp.micros

    def clear(self) -> None:
        self._timers.pop(self._slot, None)
