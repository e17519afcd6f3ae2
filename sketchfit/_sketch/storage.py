"""Writes and reads a sketch as a compressed Avro file. `FORMAT.md` in this folder describes the file.

A small sketch stores its changes one by one, as "loose rows", and the field `changes` counts them. In a large sketch
that field is null, and the rows are summed in buckets, to which they are hashed. A large sketch also has:

- moments, which are the sums of the products of every two columns;
- sums by group, such as by cluster or by distinct row;
- a guide for each pilot. A pilot is an earlier model of similar data, and its guide is the extra sums that are taken
  with it. `mixed` says that a guide was lost, because some rows were sketched without its pilot. `adds` counts the
  events that add amounts to an existing row, which make a guide unusable.

The wire format is the uncompressed encoding of `wire.py`.
"""

from __future__ import annotations

import hashlib
import io
import json
import zlib
from typing import Any

import fastavro
import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import has_offset
from sketchfit._base.storage import read_existing
from sketchfit._sketch import loose, wire
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.guide import Guided, curvature_grid, guided_shape
from sketchfit._sketch.moments import grid_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import WindowSum

_VERSION_KEY = "sketchfit.format_version"
_BUCKETS = [
    {"name": "address_steps", "type": {"type": "array", "items": "long"}},
    {"name": "planes", "type": "bytes", "doc": "Byte 0 of every bucket's words, then byte 1, and so on"},
]
_GUIDE = [
    {"name": "pilot", "type": "bytes"},
    {"name": "adds", "type": "long"},
    {"name": "totals", "type": "bytes"},
    {"name": "curvature", "type": "bytes"},
]
_SCHEMA = {
    "type": "record",
    "name": "sketchfit.Sketch",
    "fields": [
        {"name": "shape", "type": "string", "doc": "JSON"},
        {"name": "about", "type": "string", "doc": "JSON"},
        {"name": "digest", "type": "string"},
        *_BUCKETS,
        {"name": "changes", "type": ["null", "long"], "doc": "Null if they are in the buckets"},
        {"name": "row_planes", "type": "bytes", "doc": "Byte 0 of every loose row, then byte 1, and so on"},
        {
            "name": "guides",
            "type": {"type": "array", "items": {"type": "record", "name": "Guide", "fields": _GUIDE + _BUCKETS}},
        },
        {"name": "mixed", "type": "boolean"},
        {"name": "moments", "type": "bytes"},
        {"name": "groups", "type": "bytes"},
        {"name": "checksum", "type": "string", "doc": "The SHA-256 of the wire format"},
    ],
}
# What fastavro raises for bytes that are cut short or are not Avro.
_UNREADABLE = (ValueError, EOFError, LookupError, TypeError, OverflowError, StopIteration, zlib.error)


def to_avro(sketch: Sketch, about: dict[str, Any], least_format: int = 2) -> bytes:
    """Encodes a sketch as an Avro file, with any JSON values in `about`. The same changes give the same bytes.

    The file is marked with the oldest format that can hold it, and at least `least_format`, so that a release which
    would misread it refuses it. Release 0.2 would take a computed feature for an input field, and an offset for a
    feature, so those need format 3. Computed features that 0.3 would read differently need format 4, as sums by group
    do.
    """
    shape, contents = sketch.shape, sketch.without_deleted().contents()
    digest = _digest(sketch, contents)
    record = {
        "shape": shape.canonical.decode(),
        "about": json.dumps(about, sort_keys=True),
        "digest": digest,
        **_fields_of(contents.buckets),
        "changes": contents.changes,
        "row_planes": _transposed(contents.packed, -1, loose.record_type(shape).itemsize),
        "guides": [
            {"pilot": each.pilot.encode(), "adds": each.adds, "totals": wire.encode_totals(each)}
            | {"curvature": wire.encode_moments(each.curvature)}
            | _fields_of(each.buckets)
            for each in contents.guides
        ],
        "mixed": contents.mixed,
        "moments": wire.encode_moments(contents.moments),
        "groups": wire.encode_groups(contents) if contents.version > 3 else b"",
        "checksum": _checksum(wire.encode(contents)),
    }
    file = io.BytesIO()
    fastavro.writer(
        file,
        _SCHEMA,
        [record],
        codec="deflate",
        codec_compression_level=1,
        metadata={_VERSION_KEY: str(max(contents.version, least_format, 3 * has_offset(sketch.shape.features)))},
        sync_marker=bytes.fromhex(digest)[:16],
    )
    return file.getvalue()


def from_avro(encoded: bytes) -> tuple[WindowSum, dict[str, Any]]:
    """Decodes and verifies a sketch file. Returns the sketch and its `about` values."""
    try:
        reader = fastavro.reader(io.BytesIO(encoded))
        if _VERSION_KEY not in reader.metadata:
            raise InputError("this Avro file is not a sketch")
        wire.require_known(int(reader.metadata[_VERSION_KEY]))
        record: Any = next(reader)
        contents, about = _contents_of(record), json.loads(record["about"])
        sketch = WindowSum.from_wire(on_wire := wire.encode(contents))
        intact = record.get("checksum") in (None, _checksum(on_wire)) and _digest(sketch, contents) == record["digest"]
    except InputError:
        raise
    except (*_UNREADABLE, fastavro.schema.SchemaParseException) as error:
        raise InputError(f"this is not a sketch, or it is damaged ({error})") from None
    if not intact:
        raise InputError("the sketch is damaged: its contents do not match its digest")
    return sketch, about


def read_sketch(path: str) -> tuple[WindowSum, dict[str, Any]]:
    """Reads a local or remote sketch file, as `from_avro` does. Any error names the path."""
    data = read_existing(path)
    try:
        return from_avro(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _contents_of(record: dict[str, Any]) -> wire.Contents:
    """Decodes the Avro record of a sketch in any format. Older formats lack some of the fields."""
    shape = wire.parse_shape(record["shape"].encode())
    buckets = _buckets_of(record, shape)
    if "changes" not in record:  # format 1
        return wire.Contents(buckets, b"", None if len(buckets) else 0)
    guides = [
        Guided(
            pilot := Pilot.decode(each["pilot"]),
            each["adds"],
            wire.decode_totals(each["totals"], shape),
            _buckets_of(each, guided_shape(shape, pilot)),
            wire.decode_moments(each.get("curvature"), curvature_grid(shape)),
        )
        for each in record["guides"]
    ]
    packed = _transposed(record["row_planes"], loose.record_type(shape).itemsize, -1)
    moments = wire.decode_moments(record.get("moments"), grid_of(shape))
    contents = wire.Contents(buckets, packed, record["changes"], guides, record["mixed"], moments)
    return wire.with_groups(contents, record.get("groups", b""), is_expected=bool(record.get("groups")))


def _fields_of(buckets: Buckets) -> dict[str, Any]:
    """The Avro fields for some buckets: the differences between their addresses, and their transposed bytes."""
    planes = _transposed(np.ascontiguousarray(buckets.cells, "<i8"), -1, 16 * buckets.shape.columns)
    return {"address_steps": np.diff(buckets.addresses, prepend=0).tolist(), "planes": planes}


def _buckets_of(fields: dict[str, Any], shape: Shape) -> Buckets:
    """The inverse of `_fields_of`."""
    addresses = np.cumsum(fields["address_steps"], dtype=np.int64)
    cells = np.frombuffer(_transposed(fields["planes"], 16 * shape.columns, len(addresses)), "<i8")
    return Buckets(shape, addresses, cells.reshape(-1, 2, shape.columns))


def _transposed(data: bytes | NDArray[np.int64], rows: int, columns: int) -> bytes:
    """Transposes a matrix of bytes.

    Most bytes of a number are alike in every bucket or row, so this compresses better.
    """
    return np.frombuffer(data, np.uint8).reshape(rows, columns).T.tobytes()


def _digest(sketch: Sketch, contents: wire.Contents) -> str:
    """The sketch's digest, taken from `contents` if they have the buckets, which saves a copy."""
    return wire.digest(contents.buckets) if contents.changes is None else sketch.digest


def _checksum(on_wire: bytes) -> str:
    return hashlib.sha256(on_wire).hexdigest()
