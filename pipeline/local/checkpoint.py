"""A local stream's checkpoint: the source's position and every step's state, in one file, replaced atomically."""

from __future__ import annotations

import base64
import uuid
from dataclasses import dataclass, field

from pipeline.local.slots import read_slots, write_slots
from pipeline.local.state import StepState
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import CHECKPOINT


@dataclass(frozen=True)
class Checkpoint:
    position: bytes = b""
    states: dict[str, StepState] = field(default_factory=dict)
    watermark: int | None = None
    """Format 1 did not record it."""
    shelf: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    """Names the folder with the rest of the state. A run that starts afresh must not add to another's windows."""

    def save(self, output: str) -> None:
        about = {"position": base64.b64encode(self.position).decode(), "shelf": self.shelf}
        if self.watermark is not None:
            about["watermark"] = str(self.watermark)
        write_slots(Folder(output, durable=True), CHECKPOINT, self.states, **about)

    @staticmethod
    def load(output: str) -> Checkpoint | None:
        if not (files := Folder(output)).exists(CHECKPOINT):
            return None
        states, about = read_slots(files, CHECKPOINT)
        watermark = int(about["watermark"]) if "watermark" in about else None
        return Checkpoint(base64.b64decode(about["position"]), states, watermark, about.get("shelf", "first"))
