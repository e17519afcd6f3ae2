"""A sketch as plain bytes, for shuffles, checkpoints and digests. docs/sketch-format.md describes them."""

from __future__ import annotations

import hashlib
import json
import struct
from functools import lru_cache

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.shape import Shape

FORMAT_VERSION = 1

_MAGIC = b"SKFT"
_HEADER = struct.Struct("<4sIQQQ")  # magic, version, bytes of the shape, buckets, loose rows


def encode(buckets: Buckets, packed: bytes = b"") -> bytes:
    """`packed` holds loose rows, which are yet to be added to the buckets."""
    return b"".join(_parts(buckets, packed))


def digest(buckets: Buckets) -> str:
    """The SHA-256 of the encoding with no loose rows."""
    hashed = hashlib.sha256()
    for part in _parts(buckets, b""):
        hashed.update(part)
    return hashed.hexdigest()


def decode(encoded: bytes | memoryview) -> tuple[Buckets, bytes]:
    """The buckets, as a view of `encoded`, and the loose rows."""
    if len(encoded) < _HEADER.size or bytes(encoded[:4]) != _MAGIC:
        raise InputError("these bytes are not a sketch")
    _, version, length, count, rows = _HEADER.unpack_from(encoded)
    require_known(version)
    start = _HEADER.size + length
    shape = parse_shape(bytes(encoded[_HEADER.size : start]))
    end = start + count * shape.bucket_bytes
    if len(encoded) != end + rows * record_type(shape).itemsize:
        raise InputError("the sketch is damaged: its length is wrong")
    words = np.frombuffer(encoded, "<i8", (end - start) // 8, start)
    addresses = words[:count]
    limit = 64 * shape.tables * shape.buckets
    if count and (addresses[0] < 0 or addresses[-1] >= limit or (addresses[1:] <= addresses[:-1]).any()):
        raise InputError("the sketch is damaged: its buckets are out of order")
    return Buckets(shape, addresses, words[count:].reshape(count, 2, shape.columns)), bytes(encoded[end:])


def require_known(version: int) -> None:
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


def _parts(buckets: Buckets, packed: bytes) -> list[bytes | memoryview]:
    shape = buckets.shape.canonical
    shape += b" " * (-len(shape) % 8)  # aligns the words
    words = (np.ascontiguousarray(array, "<i8").reshape(-1).data for array in (buckets.addresses, buckets.cells))
    rows = len(packed) // record_type(buckets.shape).itemsize
    return [_HEADER.pack(_MAGIC, FORMAT_VERSION, len(shape), len(buckets), rows), shape, *words, packed]
