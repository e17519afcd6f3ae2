"""Steps' state as an Avro file, with a record for each cell and timer. The checkpoint and the shelf both use it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import fastavro

from pipeline.local.state import StepState, step_name
from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder

FORMAT_VERSION = 2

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


def write_slots(files: Folder, name: str, states: Mapping[str, StepState], codec: str = "null", **about: str) -> int:
    """Returns the file's size."""
    slots = [
        {"step": step, "key": key, "name": slot, "content": content}
        for step, state in states.items()
        for (key, slot), content in (*state.cells.items(), *state.timers.items())
    ]
    about |= {"format_version": str(FORMAT_VERSION), "slots": str(len(slots))}
    with files.create(name) as file:
        metadata = {_PREFIX + field: text for field, text in about.items()}
        fastavro.writer(file, _SCHEMA, slots, codec, metadata=metadata)
        return file.tell()


def read_slots(files: Folder, name: str) -> tuple[dict[str, StepState], dict[str, str]]:
    """Each step's state, and what else was written with it."""
    states: dict[str, StepState] = {}
    with files.open(name) as file:
        try:
            reader: Any = fastavro.reader(file)
            about = {field.removeprefix(_PREFIX): text for field, text in reader.metadata.items()}
            if (version := int(about["format_version"])) > FORMAT_VERSION:
                raise SketchfitError(f"{files.path(name)} has format {version}, from a newer sketchfit: upgrade")
            missing = int(about["slots"])
            for slot in reader:
                state, missing = states.setdefault(step_name(slot["step"]), StepState()), missing - 1
                kind: dict[Any, Any] = state.timers if isinstance(slot["content"], int) else state.cells
                kind[slot["key"], slot["name"]] = slot["content"]
            if missing:
                raise EOFError("it is cut short")
        except SketchfitError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise SketchfitError(
                f"{files.path(name)} is damaged ({error}): restore it, or start again with --overwrite"
            ) from error
    return states, about
