"""Which snapshots may serve predictions. The Python API and the command choose alike."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from sketchfit._base.times import now
from sketchfit._base.windows import is_small
from sketchfit._snapshots.document import Document, window_of

_COMPARED = 4  # windows


def why_small(document: Document, earlier: Iterable[Document]) -> str | None:
    """`earlier` are its key's windows, the latest first. They are read only if it has few rows."""
    rows, parameters = document["rows"], 1 + len(document["coefficients"] or ())
    if not is_small(rows, parameters, float("inf")):
        return None
    usual = max((each["rows"] for each in islice(earlier, _COMPARED)), default=0)
    return f"is small beside the {usual:,} rows of a window before it" if is_small(rows, parameters, usual) else None


def may_serve(document: Document, final: bool, min_rows: int) -> bool:
    has_model = document["coefficients"] is not None
    return has_model and document["rows"] >= min_rows and (document.get("final", True) or not final)


def has_begun(document: Document) -> bool:
    """A window in the future holds only the events of a clock that is wrong."""
    return (window := window_of(document)) is None or window.start <= now()


def wanted(final: bool, min_rows: int) -> str:
    return f"{'final ' * final}model" + f" of {min_rows:,} rows or more" * (min_rows > 0)
