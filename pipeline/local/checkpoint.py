"""A local stream's checkpoint: one file, replaced atomically, that holds its state or names the files that do."""

from __future__ import annotations

import base64
import uuid
from dataclasses import dataclass, field

import msgspec

from pipeline.local.slots import decode_slots, write_slots
from pipeline.local.state import StepState
from sketchfit._base.storage import Folder
from sketchfit._snapshots.history import ShardLayout
from sketchfit._snapshots.layout import CHECKPOINT

_NUMBERS = ("watermark", "saved_at", "erased_at", "generation", "rebuilding")


@dataclass(frozen=True)
class Checkpoint:
    """A local stream's source position and state at one moment."""

    position: bytes = b""
    states: dict[str, StepState] = field(default_factory=dict)
    watermark: int | None = None
    """The stream's watermark, or None in format 1, which did not record it."""
    shelf: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    """The name of the folder in `.retained/` that holds the state of closed windows."""
    index: bytes | None = b""
    """The encoded index of that folder's files, or None in formats 1 and 2."""
    saved_at: int = 0
    """When it was saved. This rises with each checkpoint, even if the clock goes back."""
    erased_at: int = 0
    """When deleted rows were last cleared out of the state."""
    generation: int = 0
    rebuilding: int = 0
    """1 until a run that reads the source again from its beginning has caught up."""
    layout: ShardLayout | None = None
    """How windows are grouped into shards, or None in formats 1 to 3, which had no shards."""

    def save(self, output: str) -> None:
        about = {name: str(value) for name in _NUMBERS if (value := getattr(self, name)) is not None}
        about |= {name: base64.b64encode(getattr(self, name)).decode() for name in ("position", "index")}
        about |= {"layout": msgspec.json.encode(self.layout).decode()} if self.layout else {}
        (files := Folder(output, durable=True)).sync()
        with files.create(CHECKPOINT) as file:
            write_slots(file, self.states, shelf=self.shelf, **about)

    @staticmethod
    def load(output: str) -> Checkpoint | None:
        data = (files := Folder(output)).read(CHECKPOINT)
        return None if data is None else Checkpoint.decode(data, files.path(CHECKPOINT))

    @staticmethod
    def decode(data: bytes, path: str) -> Checkpoint:
        states, about = decode_slots(data, path)
        return Checkpoint(
            base64.b64decode(about["position"]),
            states,
            shelf=about.get("shelf", "first"),
            index=base64.b64decode(about["index"]) if "index" in about else None,
            layout=msgspec.json.decode(about["layout"], type=ShardLayout) if "layout" in about else None,
            **{name: int(about[name]) for name in _NUMBERS if name in about},
        )
