"""A local stream's checkpoint: one file, replaced atomically, that holds its state or names the files that do.

## The state files

A stream on one machine keeps its state in its output folder. It makes a checkpoint every 2 seconds, or less often if
the state is large.

- `.checkpoint`: the source's position, the open windows, and the name and checksum of every file in `.retained/` and
  `.rows/`.
- `.retained/`: the [closed windows](docs/guides/late-events.md#choose-how-long-windows-can-be-amended) that can still
  be amended, compressed. A window that has expired leaves under 100 bytes. Memory holds little more than a list of the
  files.
- `.rows/`: each id's last row, with `--upsert`.
- `.closed/`: a file for each window that can no longer be amended.
- `.pilots/`: the [pilots](docs/reference/estimators.md#choosing-a-pilot) of `--precise`.
- `.history/`: where the first run began, when the last checkpoint was made, and how a cluster's job groups its windows.
- `.replays/`: events that `replay` has handed to a job on a cluster.
- `.news/`: which snapshots were written in the last minutes, for `SnapshotFolder.follow`.
- `.jobs/`: which jobs on a cluster may use the folder. A worker that restarts needs its job's files.

The files that a checkpoint relies on are synced to disk before it is written. A loss of power can leave a newer
window's `model.json` empty, and the stream writes it again when it resumes.
"""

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

_NUMBERS = ("watermark", "saved_at", "erased_at", "generation", "rebuilding")  # the fields that are integers


@dataclass(frozen=True)
class Checkpoint:
    """A local stream's source position and state at one moment.

    Formats 1 to 3 are the versions of the file that earlier releases wrote. `slots.py` has the current one.
    """

    position: bytes = b""
    """Where the source resumes, in the source's own encoding."""
    states: dict[str, StepState] = field(default_factory=dict)
    """Each step's state and timers, by the step's name."""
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
    """When the state was last rebuilt from the source or restored from a backup, in milliseconds, or 0 if never.

    The snapshots' revision numbers go on from this number: see `generations.py`.
    """
    rebuilding: int = 0
    """1 while a rebuild, which reads the source again from its beginning, has not caught up. Otherwise 0."""
    layout: ShardLayout | None = None
    """How small windows are grouped, so that each group shares one key of Beam's state. None in formats 1 to 3."""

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
