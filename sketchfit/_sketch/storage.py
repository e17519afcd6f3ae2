"""A sketch as a compressed Avro file. docs/sketch-format.md describes it."""

from __future__ import annotations

import io
import json
import zlib
from typing import Any

import fastavro
import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.storage import read_existing
from sketchfit._sketch import wire
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.sketch import Sketch

__all__ = ["from_avro", "read_sketch", "to_avro"]

_VERSION_KEY = "sketchfit.format_version"
_SCHEMA = {
    "type": "record",
    "name": "sketchfit.Sketch",
    "fields": [
        {"name": "shape", "type": "string", "doc": "JSON"},
        {"name": "about", "type": "string", "doc": "JSON"},
        {"name": "digest", "type": "string"},
        {"name": "address_steps", "type": {"type": "array", "items": "long"}},
        {"name": "planes", "type": "bytes", "doc": "Byte 0 of every bucket's words, then byte 1, and so on"},
    ],
}
# What fastavro raises for bytes that are cut short or are not Avro.
_UNREADABLE = (ValueError, EOFError, LookupError, TypeError, OverflowError, StopIteration, zlib.error)


def to_avro(sketch: Sketch, about: dict[str, Any]) -> bytes:
    """`about` holds any JSON values, such as the key and the window. Equal arguments give equal bytes."""
    buckets = sketch.buckets()
    digest = wire.digest(buckets)
    # Most bytes of a sum are the same in every bucket, so they compress well when laid side by side.
    planes = buckets.cells.astype("<i8", copy=False).reshape(-1, 2 * sketch.shape.columns).view(np.uint8).T
    record = {
        "shape": sketch.shape.canonical.decode(),
        "about": json.dumps(about, sort_keys=True),
        "digest": digest,
        "address_steps": np.diff(buckets.addresses, prepend=0).tolist(),
        "planes": planes.tobytes(),
    }
    file = io.BytesIO()
    fastavro.writer(
        file,
        _SCHEMA,
        [record],
        codec="deflate",
        codec_compression_level=1,
        metadata={_VERSION_KEY: str(wire.FORMAT_VERSION)},
        sync_marker=bytes.fromhex(digest)[:16],
    )
    return file.getvalue()


def from_avro(encoded: bytes) -> tuple[Sketch, dict[str, Any]]:
    try:
        reader = fastavro.reader(io.BytesIO(encoded))
        if _VERSION_KEY not in reader.metadata:
            raise InputError("this Avro file is not a sketch")
        wire.require_known(int(reader.metadata[_VERSION_KEY]))
        record: Any = next(reader)
        shape = wire.parse_shape(record["shape"].encode())
        addresses = np.cumsum(record["address_steps"], dtype=np.int64)
        planes = np.frombuffer(record["planes"], np.uint8).reshape(16 * shape.columns, len(addresses))
        cells = np.frombuffer(planes.T.tobytes(), "<i8").reshape(-1, 2, shape.columns)
        about, digest = json.loads(record["about"]), record["digest"]
    except InputError:
        raise
    except (*_UNREADABLE, fastavro.schema.SchemaParseException) as error:
        raise InputError(f"this is not a sketch, or it is damaged ({error})") from None
    buckets = Buckets(shape, addresses, cells)
    if wire.digest(buckets) != digest:
        raise InputError("the sketch is damaged: its contents do not match its digest")
    return Sketch.from_wire(wire.encode(buckets)), about


def read_sketch(path: str) -> tuple[Sketch, dict[str, Any]]:
    data = read_existing(path)
    try:
        return from_avro(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
