"""Which snapshots may serve predictions. The Python API and the command choose alike."""

from __future__ import annotations

from sketchfit._base.times import now
from sketchfit._snapshots.document import Document, window_of


def may_serve(document: Document, final: bool, min_rows: int) -> bool:
    has_model = document["coefficients"] is not None
    return has_model and document["rows"] >= min_rows and (document.get("final", True) or not final)


def has_begun(document: Document) -> bool:
    """A window in the future holds only the events of a clock that is wrong."""
    return (window := window_of(document)) is None or window.start <= now()


def wanted(final: bool, min_rows: int) -> str:
    return f"{'final ' * final}model" + f" of {min_rows:,} rows or more" * (min_rows > 0)
