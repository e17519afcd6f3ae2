"""Cuts a JSON array, or objects that take several lines each, into events."""

from __future__ import annotations

import numpy as np

from sketchfit._base.jit import helper, kernel
from sketchfit._formats.spans import Bytes, Integers

_QUOTE, _BACKSLASH, _NEWLINE, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\\n{}'
_ENDING = tuple(b"[],\n")


def value_ends(data: bytes, final: bool) -> Integers:
    """Outside objects, each bracket, comma and newline ends an event, though it may be a blank one."""
    array = np.frombuffer(data, np.uint8)
    ends = np.empty(sum(np.count_nonzero(array == byte) for byte in _ENDING) + 1, np.int64)
    return ends[: _cut(array, final, ends)]


@kernel
def _cut(data: Bytes, final: bool, ends: Integers) -> int:
    count, at = 0, scan_value(data, 0, len(data))[0]
    while at < len(data):
        ends[count], count, at = at, count + 1, scan_value(data, at + 1, len(data))[0]
    if final and (count == 0 or ends[count - 1] < len(data) - 1):
        ends[count], count = len(data), count + 1
    return count


@helper
def scan_value(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Up to the next bracket, comma or newline outside an object. Also returns how many objects are still open."""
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
