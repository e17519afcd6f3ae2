"""Reads the rows that earlier releases stored for `--upsert`. This folder's other modules know only today's format.

A record is one stored version of a row, with the fields of `record_type` in `versions.py`.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.messages import Message
from sketchfit._changes.upsert.stamps import LEAST_DEPTH
from sketchfit._changes.upsert.version_kinds import WHOLE


@dataclass(frozen=True)
class EarlierRecords:
    """The layout of an earlier release's records, none of which stored the time at which a version was sent."""

    has_marks: bool
    """Whether the records have the bit flags `marks`. Otherwise those bytes belong to the field `sign` before them."""

    @staticmethod
    def stored_type(today: np.dtype[np.void]) -> np.dtype[np.void]:
        """The type in which the earlier release stored the records that now have the type `today`."""
        return np.dtype([(name, today[name]) for name in today.names or () if name != "sent"])

    def read(self, data: bytes, today: np.dtype[np.void]) -> NDArray[np.void]:
        """Decodes stored records into today's type."""
        stored = np.frombuffer(data, self.stored_type(today))
        records = np.zeros(len(stored), today)
        for name in stored.dtype.names or ():
            records[name] = WHOLE if name == "marks" and not self.has_marks else stored[name]
        return records


# Release 0.2

_OF_0_2 = EarlierRecords(has_marks=False)
_HEADER_OF_0_2 = struct.Struct("<II")  # the number of values in a record, and the keys' length in bytes

# Release 0.3

_OF_0_3 = EarlierRecords(has_marks=True)
_MAGIC_OF_0_3, _HEADER_OF_0_3 = b"sfr\xff", struct.Struct("<4xIII")

UNNAMED_TABLES = Message(
    "a truncate of one table has deleted rows whose table is not known, as release 0.3 did not store "
    "it. If they were of another of the tables of {table}, take a new snapshot"
)

# Both releases

EARLIER_FILES = {b"sfrows01": _OF_0_2, b"sfrows02": _OF_0_3}
"""The layout of a file's records, by the magic bytes at the file's end."""


def earlier_header(encoded: bytes) -> tuple[EarlierRecords, tuple[int, int], slice]:
    """Reads the header that an earlier release wrote before a batch of records.

    Returns the records' layout, the `width` and `depth` to pass to `record_type`, and the slice of `encoded` that holds
    the names of the rows' keys.
    """
    if encoded.startswith(_MAGIC_OF_0_3):
        width, depth, length = _HEADER_OF_0_3.unpack_from(encoded)
        return _OF_0_3, (width, depth), slice(_HEADER_OF_0_3.size, _HEADER_OF_0_3.size + length)
    width, length = _HEADER_OF_0_2.unpack_from(encoded)
    return _OF_0_2, (width, LEAST_DEPTH), slice(_HEADER_OF_0_2.size, _HEADER_OF_0_2.size + length)
