"""Records stretches of a stream that could not be read, and adds a warning to the snapshots that they overlap."""

from __future__ import annotations

import hashlib
import json
from typing import NamedTuple

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, format_instant, parse_instant
from sketchfit._base.windows import Window
from sketchfit._snapshots.document import Document, window_of, with_gaps
from sketchfit._snapshots.layout import GAPS


class Gap(NamedTuple):
    """A stretch of a stream that could not be read. Its times are estimates, from the events on either side of it."""

    cause: str
    since: int
    until: int

    def touches(self, window: Window) -> bool:
        """Whether the unread events may belong to this window."""
        return window.end > self.since and (window.cumulative or window.start <= self.until)

    def record(self, output: str) -> None:
        """Writes the gap's file in `gaps/`. Recording it again, as a retry does, replaces the file."""
        since = format_instant(self.since) if self.since > BEGINNING else None
        text = json.dumps({"cause": self.cause, "since": since, "until": format_instant(self.until)}, indent=2)
        name = hashlib.sha256(self.cause.encode()).hexdigest()[:16]
        Folder(output, durable=True).write(f"{GAPS}/{name}.json", f"{text}\n".encode())


def read_gaps(files: Folder) -> list[Gap]:
    """Reads all gaps that are recorded in an output folder's `gaps/`."""
    gaps = []
    for name in filter(lambda name: name.endswith(".json"), files.names(GAPS)):
        try:
            stored = json.loads(files.read(name) or b"")
            since = parse_instant(stored["since"]) if stored["since"] else BEGINNING
            gaps.append(Gap(stored["cause"], since, parse_instant(stored["until"])))
        except (ValueError, TypeError, KeyError):
            raise SketchfitError(f"{files.path(name)} does not describe a gap: repair it, or move it away") from None
    return gaps


def with_recorded_gaps(document: Document, gaps: list[Gap]) -> Document:
    """The snapshot with a warning of the gaps that touch its window, in the place of any earlier such warning."""
    if not gaps and not document["warnings"]:
        return document
    window = window_of(document)
    return with_gaps(document, (gap.cause for gap in gaps if window and gap.touches(window)))
