"""From a window's sketch to its snapshot. It needs no Beam, so that helper processes start quickly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sketchfit._base.windows import Window
from sketchfit._regression.description import Model
from sketchfit._regression.model import Analysis, analyse_all
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.whole import NO_PILOT
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document, as_partial, snapshot_document
from sketchfit._snapshots.evaluation import EarlierModels

SMALL = 2000
"""The rows of a window whose fit is mostly Python. Two threads that share the GIL are far slower at those than one."""


class ReadyWindow(NamedTuple):
    """A window that is to get a snapshot."""

    key: str | None
    window: Window | None
    sketch: Sketch
    marks: Mapping[str, Any]
    """As `snapshot_document` takes them."""
    partial: bool


@dataclass
class Fitter:
    options: FitOptions
    earlier: EarlierModels | None
    why_no_pilot: str | None
    _unstored: dict[tuple[str | None, int], Document] = field(default_factory=dict)

    def __call__(self, windows: Sequence[ReadyWindow]) -> list[Document]:
        """Fits many in a helper. It remembers their models, which the next windows cannot yet find in the folder."""
        with one_thread():
            analyses, documents = analyse_all([due.sketch for due in windows], self.options), []
            for due, analysis in zip(windows, analyses, strict=True):
                documents.append(self.evaluated(due, analysis))
                if self.earlier and due.window:
                    self._unstored[due.key, due.window.start] = documents[-1]
        return documents

    def evaluated(self, due: ReadyWindow, analysis: Analysis) -> Document:
        """In a stream, a final snapshot tells how the model before it did on its window."""
        document, window = self.described(due, analysis.model), due.window if due.marks["final"] else None
        found = self.earlier and window and self.earlier.evaluate(due.key, window, due.sketch, analysis, self._unstored)
        return document | {"evaluation": found} if found else document

    def described(self, due: ReadyWindow, model: Model) -> Document:
        if self.why_no_pilot and model.pilot["reason"] == NO_PILOT:
            model = replace(model, pilot=model.pilot | {"reason": self.why_no_pilot})
        document = snapshot_document(model, due.sketch.shape, due.key, due.window, **due.marks)
        return as_partial(document) if due.partial else document
