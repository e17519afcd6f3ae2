"""The fields of `model.json`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from transforms.times import format_instant, parse_instant

if TYPE_CHECKING:
    from transforms.regression.model import Model
    from transforms.sketch.shape import Shape

FORMAT_VERSION = 1

Document = dict[str, Any]


@dataclass(frozen=True, order=True)
class Window:
    """From `start` up to `end`, in microseconds since the epoch. A cumulative one holds all before `start` too."""

    start: int
    end: int
    cumulative: bool = False

    def to_dict(self) -> dict[str, Any]:
        bounds = {"start": format_instant(self.start), "end": format_instant(self.end)}
        return {**bounds, "cumulative": True} if self.cumulative else bounds

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> Window:
        return Window(parse_instant(fields["start"]), parse_instant(fields["end"]), fields.get("cumulative", False))


def snapshot_document(
    model: Model,
    shape: Shape,
    key: str | None,
    window: Window | None,
    *,
    final: bool = True,
    changes: int | None = None,
) -> Document:
    """A snapshot at revision 1; the store raises that when it replaces another.

    `changes` is how many row changes a stream has folded into the window. It orders revisions, because a counter
    would roll back with a restored checkpoint. Nothing here depends on the clock or the machine.
    """
    return {
        "format_version": FORMAT_VERSION,
        "key": key,
        "window": window.to_dict() if window else None,
        "revision": 1,
        "final": final,
        "changes": changes,
        **model.to_dict(),
        "encoding": json.loads(shape.encoding) if shape.encoding else None,
    }


def window_of(document: Document) -> Window | None:
    return Window.from_dict(document["window"]) if document["window"] else None
