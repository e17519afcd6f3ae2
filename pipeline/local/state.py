"""Implements Beam's state and timers for a stream on one machine. Values are stored as their coders encode them.

A cell is one Beam state of one key, and holds a list of values.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Slot = tuple[bytes, str]
"""An encoded key, and the name of a state or timer. A timer's tag follows its name, after `TAG`."""
TAG = "@"
WINDOW_SHARDS, OWN_WINDOWS = "WindowShards", "EmitWindows"
"""The names of the two steps that hold windows: many small ones under each key, and one large one under each key."""

ON_SHELF: list[bytes] = []
"""Stands for a cell's values while they are only on disk, in `.retained/`. No other cell is ever empty."""


def step_name(label: str) -> str:
    """A step's own name, without the path and the `ParDo(...)` that Beam's label may put around it.

    Checkpoints of format 1 hold names such as `ParDo(EmitWindows)`.
    """
    return re.sub(r"^ParDo\((.*)\)$", r"\1", label.rpartition("/")[2])


class _Unencoded(NamedTuple):
    """A value that is kept as an object until the next checkpoint, with the coder that will then encode it."""

    value: Any
    coder: Any


@dataclass
class StepState:
    """One step's cells of state and its timers. A cleared slot is removed, so an expired window leaves nothing."""

    cells: dict[Slot, list[Any]] = field(default_factory=dict)
    """Each cell's values. All are bytes once `encode` has been called."""
    timers: dict[Slot, int] = field(default_factory=dict)
    """When each fires, in microseconds."""
    unencoded: set[Slot] = field(default_factory=set)
    """The cells that may hold values which are not bytes yet."""

    def encode(self) -> None:
        """Encodes the values that were kept as objects to save time, so that every cell holds only bytes."""
        for slot in self.unencoded & self.cells.keys():
            own = self.cells[slot]
            self.cells[slot] = [each.coder.encode(each.value) if type(each) is _Unencoded else each for each in own]
        self.unencoded.clear()


@dataclass(slots=True)
class _Cell:
    """The base of Beam's kinds of state. `_fetch` loads the cell's values if they are only on disk."""

    _state: StepState
    _slot: Slot
    _coder: Any
    _fetch: Callable[[Slot], list[bytes]]

    def clear(self) -> None:
        self._state.cells.pop(self._slot, None)

    def _values(self) -> list[Any]:
        if (values := self._state.cells.get(self._slot)) == ON_SHELF:
            values = self._state.cells[self._slot] = self._fetch(self._slot)
        return values or []

    def _encoded(self, value: Any) -> Any:
        """Encodes a value. If its coder has `can_wait`, the value stays an object until the next checkpoint."""
        if not getattr(self._coder, "can_wait", False):
            return self._coder.encode(value)
        self._state.unencoded.add(self._slot)
        return _Unencoded(value, self._coder)

    def _decoded(self, stored: Any) -> Any:
        return stored.value if type(stored) is _Unencoded else self._coder.decode(stored)


class Bag(_Cell):
    """Beam's bag state, over a `StepState`."""

    __slots__ = ()

    def read(self) -> Iterator[Any]:
        return map(self._decoded, list(self._values()))

    def add(self, value: Any) -> None:
        (values := self._values()).append(self._encoded(value))
        self._state.cells[self._slot] = values


class Value(_Cell):
    """Beam's read-modify-write state, over a `StepState`."""

    __slots__ = ()

    def read(self) -> Any:
        return self._decoded(values[0]) if (values := self._values()) else None

    def write(self, value: Any) -> None:
        self._state.cells[self._slot] = [self._encoded(value)]


@dataclass
class Timer:
    """Beam's timer, over a `StepState`."""

    _timers: dict[Slot, int]
    _slot: Slot
    _on_set: Callable[[int, Slot], None]

    def set(self, timestamp: Any, dynamic_timer_tag: str = "") -> None:
        self._timers[slot := self._tagged(dynamic_timer_tag)] = timestamp.micros
        self._on_set(timestamp.micros, slot)

    def clear(self, dynamic_timer_tag: str = "") -> None:
        self._timers.pop(self._tagged(dynamic_timer_tag), None)

    def _tagged(self, tag: str) -> Slot:
        return (self._slot[0], self._slot[1] + TAG + tag) if tag else self._slot
