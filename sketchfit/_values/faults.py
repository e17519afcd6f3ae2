"""Faults, which are the reasons why events are rejected. They are collected while a batch's columns are decoded."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.codes import RejectionCode
from sketchfit._base.messages import Message

Mask = NDArray[np.bool_]


class Subject(NamedTuple):
    """The part of an event that is at fault."""

    role: Literal["key", "feature"]
    name: str


class Reason(Message):
    """The message of a rejection, with its parts, so that code can test those and need not parse the text.

    Args:
        finding: What was found, such as `'price' is missing`.
        comment: The rest of the sentence, which explains the finding or gives advice.
        subject: The key or feature that is at fault, if that is known.
    """

    finding: str
    comment: str
    subject: Subject | None

    def __new__(cls, finding: str, comment: str = "", subject: Subject | None = None) -> Reason:
        reason = cast(Reason, super().__new__(cls, "{}{}", finding, comment))
        reason.finding, reason.comment, reason.subject = finding, comment, subject
        return reason

    @staticmethod
    def of(text: str) -> Reason:
        """Converts any text to a `Reason`. A plain text becomes its `finding`."""
        return text if isinstance(text, Reason) else Reason(text)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.finding, self.comment, self.subject

    def __radd__(self, context: str) -> Reason:
        return Reason(context + self.finding, self.comment, self.subject)


class Fault(Exception):
    """Raised for one event or value that cannot be used. It becomes a rejection, and the run goes on."""

    def __init__(self, code: RejectionCode, reason: str) -> None:
        super().__init__(code, reason)
        self.code = code
        self.reason = reason


class Faults:
    """The first fault of each event of a batch, and warnings about the batch.

    An event is given by its index in the batch. Iterating yields (event, code, reason), in the order of the events.
    """

    def __init__(self) -> None:
        self._first: dict[int, tuple[RejectionCode, str]] = {}
        self.warnings: dict[str, str] = {}

    def add(self, event: int | np.integer, code: RejectionCode, reason: str) -> None:
        self._first.setdefault(int(event), (code, reason))

    def add_where(self, mask: Mask, code: RejectionCode, reason: str) -> None:
        for event in np.flatnonzero(mask).tolist():
            self._first.setdefault(event, (code, reason))

    def adopt(self, other: Faults, events: Iterable[int | np.integer], prefix: str = "") -> None:
        """Copies the faults of a subset of the events. `events` gives each one's index in this batch."""
        if other:
            numbers = list(events)
            for index, code, reason in other:
                self.add(numbers[index], code, prefix + reason)
        self.warnings |= other.warnings

    def excuse(self, code: RejectionCode, among: Mask) -> Mask:
        """Removes the faults with this code from the events in `among`, and returns a mask of those that had one."""
        excused = np.zeros_like(among)
        for event, found, _ in self:
            if found == code and among[event]:
                excused[event] = True
                del self._first[event]
        return excused

    def forget(self, among: Mask) -> None:
        """Removes all faults of the events in `among`."""
        self._first = {event: fault for event, fault in self._first.items() if not among[event]}

    def mask(self, size: int) -> Mask:
        """Marks the events that have a fault, in a batch of this size."""
        faulty = np.zeros(size, dtype=np.bool_)
        faulty[list(self._first)] = True
        return faulty

    def __len__(self) -> int:
        return len(self._first)

    def __iter__(self) -> Iterator[tuple[int, RejectionCode, str]]:
        return ((event, *self._first[event]) for event in sorted(self._first))


def quote(value: object) -> str:
    """Formats a value for a message, on one line and in at most 60 characters."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"


def listing(names: Iterable[object], most: int = 12) -> str:
    """Formats values for a message as a list with commas, which is cut short after `most` of them."""
    shown = [quote(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
