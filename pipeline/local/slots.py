"""Stores the state of a stream's steps as an Avro file, with one record (a slot) for each Beam state or timer.

The checkpoint has this format, and so have the files of closed windows in `.retained/`. From format 3 on, the Avro data
is followed by a trailer with its checksum.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import fastavro

from pipeline.local.state import StepState, step_name
from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, BrokenState, ChecksumWriter

FORMAT_VERSION = 4
"""The version of this format. In version 4, small windows share keys of state, so release 0.3 must refuse it."""

_SCHEMA = fastavro.parse_schema(
    {
        "type": "record",
        "name": "sketchfit.Slot",
        "fields": [
            {"name": "step", "type": "string"},
            {"name": "key", "type": "bytes"},
            {"name": "name", "type": "string"},
            {"name": "content", "type": ["long", {"type": "array", "items": "bytes"}], "doc": "A timer, or a state."},
        ],
    }
)
_PREFIX = "sketchfit."
_TRAILER, _MAGIC = struct.Struct("<I8s"), b"sfstate3"


def write_slots(file: BinaryIO, states: Mapping[str, StepState], codec: str = "null", **about: str) -> None:
    """Writes each step's state, with `about` as the file's metadata."""
    slots = [
        {"step": step, "key": key, "name": slot, "content": content}
        for step, state in states.items()
        for (key, slot), content in (*state.cells.items(), *state.timers.items())
    ]
    about |= {"format_version": str(FORMAT_VERSION), "slots": str(len(slots))}
    summing: Any = ChecksumWriter(file)
    fastavro.writer(summing, _SCHEMA, slots, codec, metadata={_PREFIX + name: text for name, text in about.items()})
    file.write(_TRAILER.pack(summing.checksum, _MAGIC))


def decode_slots(data: bytes, path: str) -> tuple[dict[str, StepState], dict[str, str]]:
    """Decodes a file into each step's state and the file's metadata. `path` names the file in errors."""
    states: dict[str, StepState] = {}
    if has_trailer := data.endswith(_MAGIC):
        data, trailer = data[: -_TRAILER.size], data[-_TRAILER.size :]
        if trailer != _TRAILER.pack(zlib.crc32(data), _MAGIC):
            raise BrokenState.at(path, CHANGED)
    try:
        reader: Any = fastavro.reader(io.BytesIO(data))
        about = {field.removeprefix(_PREFIX): text for field, text in reader.metadata.items()}
        if (version := int(about["format_version"])) > FORMAT_VERSION:
            raise SketchfitError(f"{path} has format {version}, from a newer sketchfit: upgrade")
        missing = int(about["slots"])
        for slot in reader:
            state, missing = states.setdefault(step_name(slot["step"]), StepState()), missing - 1
            kind: dict[Any, Any] = state.timers if isinstance(slot["content"], int) else state.cells
            kind[slot["key"], slot["name"]] = slot["content"]
        if missing or has_trailer != (version >= 3):
            raise EOFError("it is cut short")
    except SketchfitError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise BrokenState.at(path, f"is damaged ({error})") from error
    return states, about
