"""Cuts a JSON array, or objects that take several lines each, into events."""

from __future__ import annotations

import numpy as np

from sketchfit._base.jit import kernel
from sketchfit._events.formats.spans import Bytes, Integers

_QUOTE, _BACKSLASH, _NEWLINE, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\\n{}'
_ENDING = tuple(b"[],\n")


def value_ends(data: bytes, final: bool) -> Integers:
    """Outside objects, each bracket, comma and newline ends an event, though it may be a blank one."""
    array = np.frombuffer(data, np.uint8)
    ends = np.empty(sum(np.count_nonzero(array == byte) for byte in _ENDING) + 1, np.int64)
    return ends[: _cut(array, final, ends)]


@kernel
def _cut(data: Bytes, final: bool, ends: Integers) -> int:
    count, depth, in_string, i = 0, 0, False, 0
    while i < len(data):
        byte = data[i]
        if in_string:
            in_string = byte != _QUOTE and byte != _NEWLINE
            i += byte == _BACKSLASH
        elif byte == _QUOTE:
            in_string = True
        elif byte == _OPEN_OBJECT:
            depth += 1
        elif byte == _CLOSE_OBJECT and depth:
            depth -= 1
        elif not depth and byte in _ENDING:
            ends[count], count = i, count + 1
        i += 1
    if final and (count == 0 or ends[count - 1] < len(data) - 1):
        ends[count], count = len(data), count + 1
    return count
