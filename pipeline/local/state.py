"""A step's state and timers, as the bytes that its coders make of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

Slot = tuple[bytes, str]
"""An encoded key, and the name of a state or timer."""

ON_SHELF: list[bytes] = []
"""Stands for a cell's values while they are only in the key's file. No other cell is ever empty."""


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
    _fetch: Callable[[Slot], list[bytes]]

    def clear(self) -> None:
        self._cells.pop(self._slot, None)

    def _values(self) -> list[bytes]:
        if self._cells.get(self._slot) == ON_SHELF:
            self._cells[self._slot] = self._fetch(self._slot)
        return self._cells.get(self._slot) or []


class Bag(_Cell):
    def read(self) -> Iterator[Any]:
        return map(self._coder.decode, list(self._values()))

    def add(self, value: Any) -> None:
        (values := self._values()).append(self._coder.encode(value))
        self._cells[self._slot] = values


class Value(_Cell):
    def read(self) -> Any:
        return self._coder.decode(values[0]) if (values := self._values()) else None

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
