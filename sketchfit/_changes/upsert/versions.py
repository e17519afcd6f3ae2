"""Stores the versions of rows as fixed-size records. A version is one state of a row, or its removal.

A store is a list of runs, each of which is sorted by id. It never changes a record: it adds a run, which hides the
earlier runs' records of the same ids. A version's stamp is the array of integers that orders it.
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

from sketchfit._changes.upsert.releases import earlier_header
from sketchfit._changes.upsert.stamps import LEAST_DEPTH
from sketchfit._changes.upsert.version_kinds import PARTIAL
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows

Ids = NDArray[np.uint64]

_HEADER = struct.Struct("<4sIII")  # magic, values in a record, integers in its stamp, bytes of the keys
_MAGIC = b"sfr\xfe"  # chosen so that earlier releases fail on this format, and do not misread it
_BYTES_AT_ONCE = 2**23


@cache
def record_type(width: int, depth: int = LEAST_DEPTH) -> np.dtype[np.void]:
    """The type of a version's record, which has `width` values and a stamp of `depth` integers.

    `partial.py` explains `values`, `stamps.py` explains `stamp` and `sent`, and `version_kinds.py` the rest.
    """
    return np.dtype(
        [
            ("id", "<u8"),
            ("stamp", "<i8", depth),
            ("sent", "<i8"),
            ("time", "<i8"),
            ("key", "<i4"),
            ("sign", "<i2"),
            ("marks", "<i2"),
            ("values", "<f8", (width,)),
        ]
    )


class Run(Protocol):
    """Versions that are sorted by id, with each id at most once."""

    @property
    def ids(self) -> Ids: ...

    @property
    def keys(self) -> Sequence[str]: ...

    @property
    def dtype(self) -> np.dtype[np.void]: ...

    def __getitem__(self, chosen: Any) -> Versions: ...


@dataclass(frozen=True, eq=False)
class Versions:
    """An array of versions, with the list of keys that they refer to."""

    records: NDArray[np.void]
    keys: Sequence[str]
    """The keys, which each record's `key` indexes. A PARTIAL version's entry is its `PartialRow` as JSON."""

    @staticmethod
    def of(batch: EventBatch) -> Versions:
        """The versions in a batch that was read for `--upsert`."""
        rows, about = batch.rows, batch.versioning
        depth = LEAST_DEPTH if about is None else about.stamps.shape[1]
        records = np.zeros(len(rows), record_type(2 + rows.values.shape[1], depth))
        columns = {
            "id": rows.ids,
            "stamp": about and about.stamps,
            "sent": about and about.sent,
            "marks": about and about.marks,
            "time": batch.times,
            "key": batch.key_codes,
            "sign": rows.signs,
        }
        for name, column in columns.items():
            records[name] = 0 if column is None else column
        values = records["values"]
        values[:, 0] = rows.targets
        values[:, 1] = 0 if rows.weights is None else rows.weights
        values[:, 2:] = rows.features
        keys = [""] if batch.key_codes is None else list(batch.keys)
        if about and about.partials is not None:
            codes: dict[bytes, int] = {}
            texts = map(msgspec.json.encode, about.partials[chosen := rows.signs == PARTIAL])
            records["key"][chosen] = [len(keys) + codes.setdefault(text, len(codes)) for text in texts]
            keys += map(bytes.decode, codes)
        return Versions(records, keys)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, chosen: Any) -> Versions:
        whole = self.records.view(f"V{self.records.itemsize}")  # NumPy would copy field by field
        return Versions(whole[chosen].view(self.records.dtype), self.keys)

    @property
    def ids(self) -> Ids:
        return self.records["id"]

    @property
    def dtype(self) -> np.dtype[np.void]:
        return self.records.dtype

    def widened(self, kind: np.dtype[np.void]) -> Versions:
        """Converts the versions to a wider record type. Stamps are padded with zeros, and values with NaN."""
        if kind == self.dtype:
            return self
        (records := np.zeros(len(self), kind))["values"] = np.nan
        for name in kind.names or ():
            own = self.records[name]
            records[name][tuple(map(slice, own.shape))] = own
        return Versions(records, self.keys)

    def rows(self, width: int, weighted: bool, grouped: int = 0) -> Rows:
        """Makes `Rows` of the first `width` values. The last `grouped` of those hash a cluster or an absorbed field."""
        values, signs, end = self.records["values"], self.records["sign"].astype(np.int8), width - grouped
        weights, groups = values[:, 1].copy() if weighted else None, values[:, end:width].copy() if grouped else None
        return Rows(self.ids.copy(), signs, values[:, 2:end].copy(), values[:, 0].copy(), weights, groups)

    def with_own_keys(self) -> Versions:
        """The same versions, without the keys that no record refers to."""
        if len(self.keys) < 2:
            return self
        used, codes = np.unique(self.records["key"], return_inverse=True)
        (records := self.records.copy())["key"] = codes
        return Versions(records, [self.keys[code] for code in used.tolist()])

    def encode(self) -> bytes:
        own = self.with_own_keys()
        keys = msgspec.json.encode(own.keys)
        return _HEADER.pack(_MAGIC, *sizes_of(own.dtype), len(keys)) + keys + own.records.tobytes()

    @staticmethod
    def decode(encoded: bytes) -> Versions:
        if not encoded.startswith(_MAGIC):
            earlier, sizes, keys = earlier_header(encoded)
            return Versions(earlier.read(encoded[keys.stop :], record_type(*sizes)), msgspec.json.decode(encoded[keys]))
        _, width, depth, length = _HEADER.unpack_from(encoded)
        records = np.frombuffer(encoded, record_type(width, depth), offset=_HEADER.size + length)
        return Versions(records, msgspec.json.decode(encoded[_HEADER.size : _HEADER.size + length]))


def sizes_of(kind: np.dtype[np.void]) -> tuple[int, int]:
    """The width and depth of a record type, as `record_type` takes them."""
    return kind["values"].shape[0], kind["stamp"].shape[0]


def widest(runs: Sequence[Run]) -> np.dtype[np.void]:
    """The record type that can hold the versions of all these runs."""
    widths, depths = zip(*(sizes_of(run.dtype) for run in runs), strict=True)
    return record_type(max(widths), max(depths))


def joined(parts: Sequence[Versions]) -> Versions:
    """Concatenates versions, in their widest record type and with one list of keys."""
    kind = widest(parts)
    records = np.concatenate([part.widened(kind).records.view(f"V{kind.itemsize}") for part in parts]).view(kind)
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
    """Looks up the latest version of each of some distinct, sorted ids. Ids that no run has are left out.

    `runs` must have the oldest first.
    """
    found = []
    for run in reversed(runs):
        if len(ids) and len(run.ids):
            places = np.minimum(run.ids.searchsorted(ids), len(run.ids) - 1)
            if (held := run.ids[places] == ids).any():
                found.append(run[places[held]])
                ids = ids[~held]
    return found


def merged(runs: Sequence[Run]) -> Iterator[Versions]:
    """Yields the latest version of every id, in order, a few megabytes at a time.

    Ids are hashes, so equal ranges of ids give pieces of about equal size.
    """
    size = sum(len(run.ids) * run.dtype.itemsize for run in runs)
    count = 1 + size // _BYTES_AT_ONCE
    cuts = np.array([number * 2**64 // count for number in range(1, count)], np.uint64)
    bounds = [[0, *run.ids.searchsorted(cuts).tolist(), len(run.ids)] for run in runs]
    for piece in range(count if size else 0):
        both = joined([run[own[piece] : own[piece + 1]] for run, own in zip(runs, bounds, strict=True)])
        order = np.argsort(ids := np.ascontiguousarray(both.ids), kind="stable")
        if len(order):
            yield both[order[np.append(ids[order][1:] != ids[order][:-1], True)]]
