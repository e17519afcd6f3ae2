"""A local stream's checkpoint: the source's position and every step's state, in one Avro file, replaced atomically."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import fastavro

from pipeline.local.state import StepState, step_name
from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import CHECKPOINT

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


@dataclass(frozen=True)
class Checkpoint:
    position: bytes
    states: dict[str, StepState]

    def save(self, output: str) -> None:
        data = io.BytesIO()
        about = {
            "sketchfit.format_version": str(FORMAT_VERSION),
            "sketchfit.position": base64.b64encode(self.position).decode(),
            "sketchfit.slots": str(sum(len(state.cells) + len(state.timers) for state in self.states.values())),
        }
        fastavro.writer(data, _SCHEMA, self._slots(), metadata=about)
        Folder(output, durable=True).write(CHECKPOINT, data.getbuffer())

    @staticmethod
    def load(output: str) -> Checkpoint | None:
        files = Folder(output)
        if (data := files.read(CHECKPOINT)) is None:
            return None
        try:
            reader = fastavro.reader(io.BytesIO(data))
            if (version := int(reader.metadata["sketchfit.format_version"])) > FORMAT_VERSION:
                raise SketchfitError(f"{files.path(CHECKPOINT)} has format {version}, from a newer sketchfit: upgrade")
            slots: list[Any] = list(reader)
            if len(slots) != int(reader.metadata["sketchfit.slots"]):
                raise EOFError("it is cut short")
            position = base64.b64decode(reader.metadata["sketchfit.position"])
        except (ValueError, EOFError, KeyError, IndexError) as error:
            raise SketchfitError(
                f"{files.path(CHECKPOINT)} is damaged ({error}): restore it, or start again with --overwrite"
            ) from error
        states: dict[str, StepState] = {}
        for slot in slots:
            state = states.setdefault(step_name(slot["step"]), StepState())
            kind: dict[Any, Any] = state.timers if isinstance(slot["content"], int) else state.cells
            kind[slot["key"], slot["name"]] = slot["content"]
        return Checkpoint(position, states)

    def _slots(self) -> Iterator[dict[str, Any]]:
        for step, state in self.states.items():
            for (key, name), content in (*state.cells.items(), *state.timers.items()):
                yield {"step": step, "key": key, "name": name, "content": content}
