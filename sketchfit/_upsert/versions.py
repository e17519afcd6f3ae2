"""Versions of rows as records of one size, and the sorted runs in which a store keeps them.

A store never changes a record. It adds a run, and a later run hides an earlier one's record of the same id.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows

Ids = NDArray[np.uint64]

_HEADER = struct.Struct("<II")  # values in a record, bytes of the keys
_BYTES_AT_ONCE = 2**23


@cache
def record_type(width: int) -> np.dtype[np.void]:
    """`values` are the target, the weight and the features. `sign` and `stamp` are as in `_events/upserts.py`."""
    fields = [("id", "<u8"), ("stamp", "<i8", 3), ("time", "<i8"), ("key", "<i4"), ("sign", "<i4")]
    return np.dtype([*fields, ("values", "<f8", (width,))])


class Run(Protocol):
    """Versions in the order of their ids, each id once."""

    @property
    def ids(self) -> Ids: ...

    @property
    def keys(self) -> Sequence[str]: ...

    @property
    def width(self) -> int: ...

    def __getitem__(self, chosen: Any) -> Versions: ...


@dataclass(frozen=True, eq=False)
class Versions:
    records: NDArray[np.void]
    keys: Sequence[str]
    """What the records' `key` indexes."""

    @staticmethod
    def of(batch: EventBatch) -> Versions:
        rows = batch.rows
        records = np.zeros(len(rows), record_type(2 + rows.features.shape[1]))
        columns = {
            "id": rows.ids,
            "stamp": batch.stamps,
            "time": batch.times,
            "key": batch.key_codes,
            "sign": rows.signs,
        }
        for name, column in columns.items():
            records[name] = 0 if column is None else column
        values = records["values"]
        values[:, 0], values[:, 1], values[:, 2:] = (
            rows.targets,
            0 if rows.weights is None else rows.weights,
            rows.features,
        )
        return Versions(records, [""] if batch.key_codes is None else batch.keys)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, chosen: Any) -> Versions:
        whole = self.records.view(f"V{self.records.itemsize}")  # NumPy would copy field by field
        return Versions(whole[chosen].view(self.records.dtype), self.keys)

    @property
    def ids(self) -> Ids:
        return self.records["id"]

    @property
    def width(self) -> int:
        return int(self.records["values"].shape[1])

    def rows(self, weighted: bool) -> Rows:
        values, signs = self.records["values"], self.records["sign"].astype(np.int8)
        return Rows(
            self.ids.copy(), signs, values[:, 2:].copy(), values[:, 0].copy(), values[:, 1].copy() if weighted else None
        )

    def with_own_keys(self) -> Versions:
        """Without the keys that no record has."""
        if len(self.keys) < 2:
            return self
        used, codes = np.unique(self.records["key"], return_inverse=True)
        (records := self.records.copy())["key"] = codes
        return Versions(records, [self.keys[code] for code in used.tolist()])

    def encode(self) -> bytes:
        own = self.with_own_keys()
        keys = msgspec.json.encode(own.keys)
        return _HEADER.pack(own.width, len(keys)) + keys + own.records.tobytes()

    @staticmethod
    def decode(encoded: bytes) -> Versions:
        width, length = _HEADER.unpack_from(encoded)
        records = np.frombuffer(encoded, record_type(width), offset=_HEADER.size + length)
        return Versions(records, msgspec.json.decode(encoded[_HEADER.size : _HEADER.size + length]))


def joined(parts: Sequence[Versions]) -> Versions:
    kind = parts[0].records.dtype
    records = np.concatenate([part.records.view(f"V{kind.itemsize}") for part in parts]).view(kind)
    if all(part.keys == parts[0].keys for part in parts):
        return Versions(records, parts[0].keys)
    codes: dict[str, int] = {}
    own = [part.with_own_keys() for part in parts]
    records["key"] = np.concatenate(
        [
            np.array([codes.setdefault(key, len(codes)) for key in part.keys], np.int32)[part.records["key"]]
            for part in own
        ]
    )
    return Versions(records, list(codes))


def find(runs: Sequence[Run], ids: Ids) -> list[Versions]:
    """The latest versions of those among some distinct, sorted ids that the runs have. The oldest run comes first."""
    found = []
    for run in reversed(runs):
        if len(ids) and len(run.ids):
            places = np.minimum(run.ids.searchsorted(ids), len(run.ids) - 1)
            if (held := run.ids[places] == ids).any():
                found.append(run[places[held]])
                ids = ids[~held]
    return found


def merged(runs: Sequence[Run]) -> Iterator[Versions]:
    """The latest version of every id, in order and a few megabytes at a time. Ids are hashes, so they spread evenly."""
    size = sum(len(run.ids) * record_type(run.width).itemsize for run in runs)
    count = 1 + size // _BYTES_AT_ONCE
    cuts = np.array([number * 2**64 // count for number in range(1, count)], np.uint64)
    bounds = [[0, *run.ids.searchsorted(cuts).tolist(), len(run.ids)] for run in runs]
    for piece in range(count if size else 0):
        both = joined([run[own[piece] : own[piece + 1]] for run, own in zip(runs, bounds, strict=True)])
        order = np.argsort(ids := np.ascontiguousarray(both.ids), kind="stable")
        if len(order):
            yield both[order[np.append(ids[order][1:] != ids[order][:-1], True)]]
