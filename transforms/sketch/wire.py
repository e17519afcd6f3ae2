"""A sketch as plain bytes, for shuffles, checkpoints and digests. docs/sketch-format.md describes them."""

from __future__ import annotations

import hashlib
import json
import struct
from functools import lru_cache

import numpy as np

from transforms.errors import InputError
from transforms.sketch.buckets import Buckets
from transforms.sketch.shape import Shape

FORMAT_VERSION = 1

_MAGIC = b"SKFT"
_HEADER = struct.Struct("<4sIII")  # magic, version, bytes of the shape, buckets


def encode(buckets: Buckets) -> bytes:
    return b"".join(_parts(buckets))


def digest(buckets: Buckets) -> str:
    """The SHA-256 of the encoded bytes."""
    hashed = hashlib.sha256()
    for part in _parts(buckets):
        hashed.update(part)
    return hashed.hexdigest()


def decode(encoded: bytes | memoryview) -> Buckets:
    """The result is a view of `encoded`."""
    if len(encoded) < _HEADER.size or bytes(encoded[:4]) != _MAGIC:
        raise InputError("these bytes are not a sketch")
    _, version, length, count = _HEADER.unpack_from(encoded)
    require_known(version)
    start = _HEADER.size + length
    shape = parse_shape(bytes(encoded[_HEADER.size : start]))
    if len(encoded) != start + count * shape.bucket_bytes:
        raise InputError("the sketch is damaged: its length is wrong")
    words = np.frombuffer(encoded, "<i8", offset=start)
    addresses = words[:count]
    end = 64 * shape.tables * shape.buckets
    if count and (addresses[0] < 0 or addresses[-1] >= end or (addresses[1:] <= addresses[:-1]).any()):
        raise InputError("the sketch is damaged: its buckets are out of order")
    return Buckets(shape, addresses, words[count:].reshape(count, 2, shape.columns))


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


def _parts(buckets: Buckets) -> list[bytes | memoryview]:
    shape = buckets.shape.canonical
    shape += b" " * (-len(shape) % 8)  # aligns the words
    words = (np.ascontiguousarray(array, "<i8").reshape(-1).data for array in (buckets.addresses, buckets.cells))
    return [_HEADER.pack(_MAGIC, FORMAT_VERSION, len(shape), len(buckets)), shape, *words]
