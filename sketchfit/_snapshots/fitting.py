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
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document, as_partial, snapshot_document
from sketchfit._snapshots.evaluation import Candidates, EarlierModels, Unstored, evaluations_of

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


def analyse_in_helper(options: FitOptions, sketches: Sequence[Sketch]) -> list[Analysis]:
    """Analyses small sketches, and leaves out the solver's arrays, which a snapshot does not need."""
    return [Analysis(each.model, each.reading, options) for each in analyse_all(sketches, options)]


@dataclass
class Fitter:
    """Makes the snapshots of analysed windows."""

    options: FitOptions
    earlier: EarlierModels | None
    why_no_pilot: str | None
    _unstored: Unstored = field(default_factory=dict)

    def documents(self, windows: Sequence[ReadyWindow], analyses: Sequence[Analysis]) -> list[Document]:
        """In a stream, a final snapshot tells how the model before it did on its window.

        It remembers these models until `forget`, because later windows cannot yet find them in the folder.
        """
        documents = [self.described(ready, each.model) for ready, each in zip(windows, analyses, strict=True)]
        if not self.earlier:
            return documents
        wanted, pairs = dict[int, Candidates](), dict[int, tuple[Document, Analysis]]()
        for at, (key, window, _, marks, _) in enumerate(windows):
            if window and marks["final"]:
                wanted[at] = self.earlier.candidates(key, window, self._unstored)
            if window:
                self._unstored[key, window.start] = documents[at]
        for at, earlier in zip(wanted, self.earlier.find([*wanted.values()]), strict=True):
            if earlier and not self.earlier.windows.cumulative:
                pairs[at] = earlier, analyses[at]
            elif earlier and (added := self.earlier.added_since(earlier, windows[at].sketch, self.options)):
                pairs[at] = earlier, added
        for at, evaluation in zip(pairs, evaluations_of([*pairs.values()]), strict=True):
            documents[at] = documents[at] | {"evaluation": evaluation} if evaluation else documents[at]
        return documents

    def forget(self) -> None:
        self._unstored.clear()

    def described(self, ready: ReadyWindow, model: Model) -> Document:
        if self.why_no_pilot and model.pilot["reason"] == NO_PILOT:
            model = replace(model, pilot=model.pilot | {"reason": self.why_no_pilot})
        document = snapshot_document(model, ready.sketch.shape, ready.key, ready.window, **ready.marks)
        return as_partial(document) if ready.partial else document
