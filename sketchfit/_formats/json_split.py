"""Splits JSON into events: a file's array or multi-line objects, and a message that holds many events.

## Many events in a message

A message can hold many JSON events, as an array or one on each line. Each is accepted or rejected separately, and has
the message's time unless `--time_field` is given. Lines are safer, because in an array a missing closing brace also
rejects the later events. A single event may span several lines.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sketchfit._base.jit import helper, kernel
from sketchfit._formats.spans import Bytes, Integers, Spans

_QUOTE, _BACKSLASH, _NEWLINE, _OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY, _SPACE = b'"\\\n{}[] '
_ENDING = tuple(b"[],\n")


def value_ends(data: bytes, final: bool) -> Integers:
    """Finds where each event ends in a JSON array, or in a series of objects that may span lines.

    Outside objects, each square bracket, comma and newline ends an event, which may be blank. `final` says that the
    data is the file's last chunk, so that its end also ends an event.
    """
    array = np.frombuffer(data, np.uint8)
    ends = np.empty(sum(np.count_nonzero(array == byte) for byte in _ENDING) + 1, np.int64)
    return ends[: _cut_values(array, final, ends)]


@kernel
def _cut_values(data: Bytes, final: bool, ends: Integers) -> int:
    """Writes the end of each event to `ends`, and returns how many there are."""
    count, at = 0, _scan_value(data, 0, len(data))[0]
    while at < len(data):
        ends[count], count, at = at, count + 1, _scan_value(data, at + 1, len(data))[0]
    if final and (count == 0 or ends[count - 1] < len(data) - 1):
        ends[count], count = len(data), count + 1
    return count


@helper
def _scan_value(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Finds the next bracket, comma or newline outside an object, and counts the objects that are still open."""
    depth, in_string = 0, False
    while at < end:
        byte = data[at]
        if in_string:
            in_string = byte != _QUOTE and byte != _NEWLINE
            at += byte == _BACKSLASH
        elif byte == _QUOTE:
            in_string = True
        elif byte == _OPEN_OBJECT:
            depth += 1
        elif byte == _CLOSE_OBJECT and depth:
            depth -= 1
        elif not depth and byte in _ENDING:
            break
        at += 1
    return min(at, end), depth


@dataclass(frozen=True)
class Unpacked:
    """The events of messages that may each hold several."""

    events: Spans
    messages: Integers
    """The index of each event's message."""
    numbers: Integers
    """Each event's number within its message, from 1. It is 0 for a whole message, and -1 for an empty array."""


def unpack(messages: Spans) -> Unpacked | None:
    """Splits messages that hold arrays or JSON lines into events. Returns None if each message is one event.

    A newline does not always end an event: one object that spans several lines stays whole, even if it is invalid.
    """
    data, firsts = messages.array, messages.starts[messages.starts < messages.ends]
    if b"\n" not in messages.data and (data[firsts] == _OPEN_OBJECT).all():
        return None
    found = np.empty((len(data) // 2 + 2 * len(messages), 4), np.int64)  # pages never written take no memory
    starts, ends, owners, numbers = found[: _cut_messages(data, messages.starts, messages.ends, found)].T.copy()
    return Unpacked(Spans(messages.data, starts, ends), owners, numbers) if numbers.any() else None


@kernel
def _cut_messages(data: Bytes, starts: Integers, ends: Integers, found: Integers) -> int:
    """Writes each event's start, end, message and number to a row of `found`, and returns the count of events."""
    count = 0
    for message in range(len(starts)):
        (at, end), first = _trimmed(data, starts[message], ends[message]), count
        is_array, objects = at < end and data[at] == _OPEN_ARRAY, 0
        is_packed = is_array or _has_lines(data, at, end)
        while is_packed and at < end:
            stop = _scan_value(data, at, end)[0] if is_array else _end_of_line(data, at, end)
            (start, last), at = _trimmed(data, at, stop), stop + 1
            if start < last:
                found[count, 0], found[count, 1], found[count, 2] = start, last, message
                found[count, 3] = count - first + 1
                count, objects = count + 1, objects + (data[start] == _OPEN_OBJECT)
        if not objects:
            found[first, 0], found[first, 1], found[first, 2] = starts[message], ends[message], message
            found[first, 3] = -1 if is_array and count == first and data[end - 1] == _CLOSE_ARRAY else 0
            count = first + 1
    return count


@helper
def _has_lines(data: Bytes, at: int, end: int) -> bool:
    """Whether a message is JSON lines: it has several values, and at least half of its lines look like objects."""
    if _end_of_line(data, at, end) == end or _scan_value(data, at, end) == (end, 0):
        return False
    lines = objects = 0
    while at < end and objects < 8:  # eight objects are enough to decide
        stop = _end_of_line(data, at, end)
        first, last = _trimmed(data, at, stop)
        lines += first < last
        objects += first < last and data[at] == _OPEN_OBJECT and data[last - 1] == _CLOSE_OBJECT
        at = stop + 1
    return 2 * objects >= lines


@helper
def _end_of_line(data: Bytes, at: int, end: int) -> int:
    """The index of the next newline, or `end` if there is none."""
    while at + 32 <= end:  # without a branch for each byte, so that 32 are compared at once
        piece, any_found = data[at : at + 32], False
        for place in range(32):
            any_found |= piece[place] == _NEWLINE
        if any_found:
            break
        at += 32
    while at < end and data[at] != _NEWLINE:
        at += 1
    return at


@helper
def _trimmed(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Narrows a range of bytes to leave out the white space at both its ends."""
    while start < end and _is_space(data[start]):
        start += 1
    while start < end and _is_space(data[end - 1]):
        end -= 1
    return start, end


@helper
def _is_space(byte: int) -> bool:
    return byte == _SPACE or 9 <= byte <= 13
