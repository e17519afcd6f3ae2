"""Encodes a sketch as plain bytes, for shuffles, checkpoints and digests. `FORMAT.md` in this folder has the layout.

A small sketch holds its changes (the "loose rows"). A large one holds buckets (sums of the rows that are hashed to
each), moments (the sums of the products of every two columns), sums by group (such as by cluster or by distinct row),
and a guide (extra sums) for each pilot, which is an earlier model of similar data. A sketch's shape is its columns,
sizes and seed. An `add` event adds amounts to some features of an existing row.
"""

from __future__ import annotations

import hashlib
import json
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.group_tables import Layouts, guide_layouts_of, layouts_of
from sketchfit._sketch.groups import GroupLayout, Groups
from sketchfit._sketch.guide import Guided, curvature_grid, guided_shape
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.moments import Grid, Moments, grid_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.shape import Shape

FORMAT_VERSION = 4

Bytes = bytes | memoryview

_MAGIC = b"SKFT"
_HEADER = struct.Struct("<4sIQQQ")  # magic, version, length of the shape, number of buckets, number of loose rows
_TRAILER = struct.Struct("<qII")  # number of changes (-1 if large), `Contents.mixed`, number of guides
_GUIDE = struct.Struct("<QQq")  # length of the pilot, number of buckets, number of `add` events
_MOMENTS = struct.Struct("<qq")  # number of moments that are not 0 (-1 if none are kept), number of `add` events
# The number of groups (-1 without the table), whether there have been too many, and the bytes in each digit of a sum.
_GROUPS = struct.Struct("<qII")
_TOTAL_BYTES = 16  # of each component of a guide's gradient


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything that a sketch holds, in the canonical form in which it is encoded."""

    buckets: Buckets
    packed: bytes
    """The changes that a small sketch stores, as `loose.pack` gives them."""
    changes: int | None
    """How many changes a small sketch has had, or None once they are in buckets."""
    guides: Sequence[Guided] = ()
    mixed: bool = False
    """Whether a guide was lost, because some of the rows had been sketched without its pilot."""
    moments: Moments | None = None
    """The second moments of the rows in the buckets. Releases 0.1 and 0.2 kept none."""
    groups: Mapping[str, Groups] = field(default_factory=dict)
    """The tables of sums by group that have seen all rows in the buckets. Releases up to 0.3 kept none."""

    @property
    def version(self) -> int:
        """The oldest format version that can hold these contents."""
        shape = self.buckets.shape
        if self.groups or shape.group_fields or shape.robust_errors:
            return 4
        return 3 if self.moments or any(guide.pilot.version > 1 for guide in self.guides) else 2


def encode(contents: Contents) -> bytes:
    parts = _leading_sections(contents.buckets.shape.canonical, contents.buckets, contents.packed, contents.version)
    parts.append(
        _TRAILER.pack(-1 if contents.changes is None else contents.changes, contents.mixed, len(contents.guides))
    )
    for guide in contents.guides:
        pilot = guide.pilot.encode()
        parts += [_GUIDE.pack(len(pilot), len(guide.buckets), guide.adds), pilot, bytes(-len(pilot) % 8)]
        parts += [encode_totals(guide), *_words(guide.buckets)]
    if contents.version > 2:
        parts += map(encode_moments, [contents.moments, *(guide.curvature for guide in contents.guides)])
    if contents.version > 3:
        parts.append(encode_groups(contents))
    return b"".join(parts)


def digest(buckets: Buckets) -> str:
    """A sketch's digest: the SHA-256 of its buckets as format 1 encodes them, whatever its own format."""
    hashed = hashlib.sha256()
    for part in _leading_sections(buckets.shape.of_buckets.canonical, buckets, b"", 1):
        hashed.update(part)
    return hashed.hexdigest()


def decode(encoded: Bytes) -> Contents:
    """The inverse of `encode`. The buckets are views of `encoded`, not copies."""
    if len(encoded) < _HEADER.size or bytes(encoded[:4]) != _MAGIC:
        raise InputError("these bytes are not a sketch")
    reader = _Cursor(encoded)
    _, version, length, count, rows = reader.fields(_HEADER)
    require_known(version)
    shape = parse_shape(bytes(reader.take(length)))
    buckets, packed = reader.buckets(shape, count), bytes(reader.take(rows * record_type(shape).itemsize))
    changes, mixed, count = reader.fields(_TRAILER) if version > 1 else (-1 if len(buckets) else rows, 0, 0)
    guides = [reader.guide(shape) for _ in range(count)]
    moments = reader.moments(grid_of(shape)) if version > 2 else None
    if version > 2:
        guides = [replace(guide, curvature=reader.moments(curvature_grid(shape))) for guide in guides]
    contents = Contents(buckets, packed, None if changes < 0 else changes, guides, bool(mixed), moments)
    return with_groups(contents, reader.rest, is_expected=version > 3)


def encode_groups(contents: Contents) -> bytes:
    """Encodes the sums by group: the sketch's own tables and then each guide's, in the order of their layouts."""
    shape, parts = contents.buckets.shape, list[Bytes]()
    guided = [each.groups.get(name) for each in contents.guides for name in guide_layouts_of(shape)]
    for groups in (*map(contents.groups.get, layouts_of(shape)), *guided):
        if groups is None:
            parts.append(_GROUPS.pack(-1, 0, 0))
            continue
        size = 4 if np.abs(groups.digits[..., -1]).max(initial=0) < 2**31 else 8  # the other digits always fit
        digits = np.ascontiguousarray(groups.digits.transpose(1, 2, 0), f"<i{size}")  # this order compresses best
        parts += [_GROUPS.pack(len(groups), groups.is_past_limit, size), groups.keys.astype("<i8").tobytes()]
        parts += [groups.values.T.astype("<f8").tobytes(), digits.tobytes(), bytes(-digits.nbytes % 8)]
    return b"".join(parts)


def with_groups(contents: Contents, encoded: Bytes, is_expected: bool) -> Contents:
    """The contents with the tables that `encode_groups` encoded. If none are expected, `encoded` must be empty."""
    shape, reader = contents.buckets.shape, _Cursor(encoded)
    if is_expected:
        groups = reader.tables(layouts_of(shape))
        guides = [replace(each, groups=reader.tables(guide_layouts_of(shape))) for each in contents.guides]
        contents = replace(contents, groups=groups, guides=guides)
    if reader.rest:
        raise InputError("the sketch is damaged: its length is wrong")
    return contents


def encode_moments(moments: Moments | None) -> bytes:
    if moments is None:
        return _MOMENTS.pack(-1, 0)
    words = np.vstack([moments.addresses, moments.digits.T]).astype("<i8")
    return _MOMENTS.pack(len(moments.addresses), moments.adds) + words.tobytes()


def decode_moments(encoded: Bytes | None, grid: Grid) -> Moments | None:
    return _Cursor(encoded).moments(grid) if encoded else None


def encode_totals(guide: Guided) -> bytes:
    """Encodes a guide's totals, which are the loss's gradient at its pilot, as 128-bit integers."""
    return b"".join(total.to_bytes(_TOTAL_BYTES, "little", signed=True) for total in guide.totals.ravel().tolist())


def decode_totals(encoded: Bytes, shape: Shape) -> np.ndarray:
    pieces = (encoded[at : at + _TOTAL_BYTES] for at in range(0, len(encoded), _TOTAL_BYTES))
    totals = [int.from_bytes(piece, "little", signed=True) for piece in pieces]
    return np.array(totals, object).reshape(shape.tables, len(shape.features) + 1)


def require_known(version: int) -> None:
    """Raises `InputError` if a format version is too new to read."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"the sketch has format {version}, newer than this release reads ({FORMAT_VERSION}): upgrade sketchfit"
        )


@lru_cache(maxsize=64)
def parse_shape(text: bytes) -> Shape:
    try:
        return Shape(**json.loads(text))
    except (ValueError, TypeError) as error:
        raise InputError(f"the sketch is damaged: its shape cannot be read ({error})") from None


class _Cursor:
    """Reads the sections of an encoded sketch in order, and raises `InputError` if one is damaged."""

    def __init__(self, encoded: Bytes) -> None:
        self.rest = memoryview(encoded)

    def take(self, length: int) -> memoryview:
        if length > len(self.rest):
            raise InputError("the sketch is damaged: its length is wrong")
        taken, self.rest = self.rest[:length], self.rest[length:]
        return taken

    def fields(self, layout: struct.Struct) -> tuple:
        return layout.unpack(self.take(layout.size))

    def buckets(self, shape: Shape, count: int) -> Buckets:
        words = np.frombuffer(self.take(count * shape.bucket_bytes), "<i8")
        addresses = _checked_addresses(words[:count], 64 * shape.tables * shape.buckets, "buckets")
        return Buckets(shape, addresses, words[count:].reshape(count, 2, shape.columns))

    def moments(self, grid: Grid) -> Moments | None:
        count, adds = self.fields(_MOMENTS)
        if count < 0:
            return None
        words = np.frombuffer(self.take(count * grid.entry_bytes), "<i8").reshape(1 + grid.digits, count)
        return Moments(grid, _checked_addresses(words[0], grid.tables * grid.pairs, "moments"), words[1:].T, adds)

    def tables(self, layouts: Layouts) -> dict[str, Groups]:
        return {name: groups for name, layout in layouts.items() if (groups := self._groups(layout)) is not None}

    def _groups(self, layout: GroupLayout) -> Groups | None:
        count, is_past_limit, size = self.fields(_GROUPS)
        if count < 0:
            return None
        if count > layout.limit or size not in (4, 8):
            raise InputError("the sketch is damaged: its sums by group cannot be read")
        keys, length = np.frombuffer(self.take(8 * count), "<i8"), size * count * layout.block[0] * layout.block[1]
        values = np.frombuffer(self.take(8 * count * layout.values), "<f8").reshape(layout.values, count).T
        digits = np.frombuffer(self.take(length + -length % 8)[:length], f"<i{size}").reshape(*layout.block, count)
        return Groups(layout, keys, digits.transpose(2, 0, 1).astype(np.int64, order="C"), values, bool(is_past_limit))

    def guide(self, shape: Shape) -> Guided:
        length, count, adds = self.fields(_GUIDE)
        pilot = Pilot.decode(bytes(self.take(length + -length % 8)[:length]))
        totals = decode_totals(self.take(_TOTAL_BYTES * shape.tables * (len(shape.features) + 1)), shape)
        return Guided(pilot, adds, totals, self.buckets(guided_shape(shape, pilot), count))


def _checked_addresses(addresses: np.ndarray, limit: int, name: str) -> np.ndarray:
    """Returns the addresses, after checking that they ascend and lie below `limit`."""
    if len(addresses) and (addresses[0] < 0 or addresses[-1] >= limit or (addresses[1:] <= addresses[:-1]).any()):
        raise InputError(f"the sketch is damaged: its {name} are out of order")
    return addresses


def _leading_sections(shape: bytes, buckets: Buckets, packed: bytes, version: int) -> list[Bytes]:
    """The encoded header, shape, buckets and stored changes, with which every format begins."""
    shape += b" " * (-len(shape) % 8)  # aligns the words
    rows = len(packed) // record_type(buckets.shape).itemsize
    return [_HEADER.pack(_MAGIC, version, len(shape), len(buckets), rows), shape, *_words(buckets), packed]


def _words(buckets: Buckets) -> list[Bytes]:
    """The buckets' addresses and then their sums, as little-endian 64-bit words."""
    return [np.ascontiguousarray(array, "<i8").reshape(-1).data for array in (buckets.addresses, buckets.cells)]
