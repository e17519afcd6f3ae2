"""Scores a window's rows with the last model that has seen none of them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.storage import Folder
from sketchfit._base.windows import Window, Windows
from sketchfit._losses import loss_named
from sketchfit._regression.inference.evaluation import evaluate
from sketchfit._regression.model import Analysis, analyse
from sketchfit._regression.options import loss_of
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import read_sketch
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.document import Document, window_of
from sketchfit._snapshots.layout import SKETCH, folder_of
from sketchfit._snapshots.store import SnapshotStore

Evaluation = dict[str, Any]
Unstored = Mapping[tuple[str | None, int], Document]
"""The snapshots that are on their way to the folder, by key and start."""

_LOOKS = 8  # for a stream's earlier model. Each is a read


def evaluation_of(earlier: Document, analysis: Analysis, constant: float | None = None) -> Evaluation | None:
    """Of the `earlier` snapshot's model on the analysed rows. `constant` is for one that does not tell its own."""
    if (estimate := analysis.estimate()) is None or analysis.model.rows <= 0:
        return None
    by_name = earlier["coefficients"] | {OFFSET: 1.0}
    parameters = np.array([earlier["intercept"], *(by_name[name] for name in analysis.reading.shape.features)])
    loss, window = loss_named(earlier["loss"], earlier["options"]), earlier["window"]
    about = {
        "model_start": window["start"],
        "model_end": window["end"],
        "rows": analysis.model.rows,
        "exact": analysis.model.exact and analysis.reading.complete,
    }
    with suppress(np.linalg.LinAlgError):  # as a fit's status `failed`
        constant = (earlier["quality"] or {}).get("constant", constant)
        moments = analysis.moments if loss == loss_of(analysis.options) else None
        return about | evaluate(estimate, parameters, constant, loss, moments)
    return None


def saved_sketch(output: str, document: Document) -> WindowSum | None:
    """That of a snapshot, if it was saved with it."""
    files, name = Folder(output), f"{folder_of(document['key'], window_of(document))}/{SKETCH}"
    sketch = read_sketch(files.path(name))[0] if files.exists(name) else None
    return sketch if sketch is not None and sketch.digest == document["sketch"]["digest"] else None


@dataclass(frozen=True)
class EarlierModels:
    """A stream's, as its output folder has them when a window closes."""

    output: str
    windows: Windows

    def evaluate(
        self, key: str | None, window: Window, sketch: Sketch, analysis: Analysis, unstored: Unstored
    ) -> Evaluation | None:
        if (earlier := self._before(key, window, unstored)) is None:
            return None
        if window.cumulative:
            try:
                if (known := saved_sketch(self.output, earlier)) is None:
                    return None
                analysis = analyse(sketch - known, analysis.options)
            except InputError:  # a damaged file must not stop the stream
                return None
        return evaluation_of(earlier, analysis)

    def _before(self, key: str | None, window: Window, unstored: Unstored) -> Document | None:
        windows, store = self.windows, SnapshotStore(self.output)
        latest = (windows.even(window.start) - windows.size) // windows.slide * windows.slide
        for start in range(latest, latest - _LOOKS * windows.slide, -windows.slide):
            own = windows.starting_at(windows.real(start))
            stored = unstored.get((key, own.start)) or store.read(folder_of(key, own))
            if stored and stored["coefficients"] is not None:
                return stored
        return None
