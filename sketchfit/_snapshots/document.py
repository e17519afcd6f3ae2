"""The fields of `model.json`."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from sketchfit._base.feature_names import names_of
from sketchfit._base.windows import Window

if TYPE_CHECKING:
    from sketchfit._regression.model import Model
    from sketchfit._sketch.shape import Shape

FORMAT_VERSION = 1

Document = dict[str, Any]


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
        **({"encoding": json.loads(shape.encoding)} if shape.encoding else _bare(shape)),
    }


def _bare(shape: Shape) -> Document:
    """Without an encoding, only a list keeps the features' order: JSON's keys have none."""
    return {"encoding": None, "features": list(shape.features)}


def feature_names(document: Document) -> list[str]:
    """Of a snapshot that has a model, in the order of the fit, whatever has become of the order of its keys."""
    encoding = document.get("encoding")
    if isinstance(encoding, dict) and encoding.keys() >= {"columns", "levels", "widths"}:
        return [name for each in encoding["columns"] for name in names_of(each, encoding["levels"], encoding["widths"])]
    return list(document.get("features") or document["coefficients"])


def window_of(document: Document) -> Window | None:
    return Window.from_dict(document["window"]) if document["window"] else None
