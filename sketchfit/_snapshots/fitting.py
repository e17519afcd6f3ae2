"""Turns a window's sketch into its snapshot. It needs no Beam, so that helper processes start quickly.

A prior is the distribution towards which `--shrink_keys` draws each key's coefficients. A pilot is an earlier model
that guides a large sketch's sample. An `Analysis` is a model with the rows that it was fitted on. An evaluation is the
score of the key's previous model on a window's rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from sketchfit._base.windows import Window
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.description import Model
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.whole import NO_PILOT
from sketchfit._regression.shrinking.fit import analyse_keys
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.all_keys import with_prior
from sketchfit._snapshots.document import Document, as_partial, snapshot_document
from sketchfit._snapshots.evaluation import Candidates, EarlierModels, Unstored, evaluations_of

SMALL = 2000
"""A window with up to this many changes spends most of its fit in Python, so two threads are far slower than one.

In this module, such a window is called small.
"""

_MOST_UNSTORED = 2000  # the most snapshots that a `Fitter` remembers. Far fewer ever wait to be written


class ReadyWindow(NamedTuple):
    """A window that is ready to be fitted and written as a snapshot."""

    key: str | None
    window: Window | None
    sketch: Sketch
    marks: Mapping[str, Any]
    """The keyword arguments for `snapshot_document`, such as `final` and `rejected`."""
    partial: bool
    """Whether the job was drained (told to stop reading and close its windows) before the window's end."""
    prior: Prior | None = None
    """The prior of its window, under `shrink_keys`."""

    @property
    def own_prior(self) -> Prior | None:
        """The prior that this window is fitted with. The sketch of all keys' rows, whose key is None, has none."""
        return None if self.key is None else self.prior


def is_small(sketch: Sketch) -> bool:
    """Whether a sketch still holds its changes as rows, and has at most `SMALL` of them."""
    return not sketch.has_buckets and sketch.nbytes <= SMALL * record_type(sketch.shape).itemsize


def analyse_packed(
    options: FitOptions, with_rows: bool, packed: Sequence[tuple[Shape, bytearray, Prior | None]]
) -> list[Analysis | Model]:
    """Fits small sketches in a helper process. Each comes as its shape, its changes as bytes, and its prior.

    Returns only the models or, `with_rows`, analyses that also have the rows that evaluations need.
    """
    sketches = [Sketch.from_packed(shape, changes) for shape, changes, _ in packed]
    analyses = analyse_keys(sketches, [prior for _, _, prior in packed], options)
    return [Analysis(each.model, each.reading, options) if with_rows else each.model for each in analyses]


@dataclass
class Fitter:
    """Makes the snapshots of analysed windows."""

    options: FitOptions
    earlier: EarlierModels | None
    """Finds the models to evaluate on each final window. None turns evaluations off."""
    why_no_pilot: str | None
    """A more precise reason to give in a snapshot whose fit had no pilot, if there is one."""
    _unstored: Unstored = field(default_factory=dict)

    def documents(self, windows: Sequence[ReadyWindow], analyses: Sequence[Analysis | Model]) -> list[Document]:
        """Makes each window's snapshot. In a stream, a final one also scores the previous model on its window.

        It remembers these models until `forget`, because later windows cannot yet find them in the folder.
        """
        models = (each if isinstance(each, Model) else each.model for each in analyses)
        documents = list(map(self.described, windows, models))
        if not self.earlier:
            return documents
        wanted, pairs = dict[int, Candidates](), dict[int, tuple[Document, Analysis]]()
        for at, (key, window, _, marks, *_) in enumerate(windows):
            if window and marks["final"]:
                wanted[at] = self.earlier.candidates(key, window, self._unstored)
            if window:
                self._unstored[key, window.start] = documents[at]
        for old in [*islice(self._unstored, max(len(self._unstored) - _MOST_UNSTORED, 0))]:
            del self._unstored[old]
        for at, earlier in zip(wanted, self.earlier.find([*wanted.values()]), strict=True):
            # The earlier model is scored only on rows that it has not seen, so a cumulative window gives its new ones.
            unseen: Analysis | Model | None = analyses[at]
            if earlier and self.earlier.windows.cumulative:
                unseen = self.earlier.added_since(earlier, windows[at].sketch, self.options)
            if earlier and isinstance(unseen, Analysis):
                pairs[at] = earlier, unseen
        for at, evaluation in zip(pairs, evaluations_of([*pairs.values()]), strict=True):
            documents[at] = documents[at] | {"evaluation": evaluation} if evaluation else documents[at]
        return documents

    def forget(self) -> None:
        """Drops the remembered snapshots, so that later windows look for earlier models only in the folder."""
        self._unstored.clear()

    def described(self, ready: ReadyWindow, model: Model) -> Document:
        """The snapshot of one window's model."""
        if self.why_no_pilot and model.pilot["reason"] == NO_PILOT:
            model = replace(model, pilot=model.pilot | {"reason": self.why_no_pilot})
        document = snapshot_document(model, ready.sketch.shape, ready.key, ready.window, **ready.marks)
        document = with_prior(document, ready.prior, ready.sketch.shape.features)
        return as_partial(document) if ready.partial else document
