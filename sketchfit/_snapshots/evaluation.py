"""Scores a window's rows with the last model that has seen none of them.

A `Document` is a snapshot's fields, and an `Analysis` is a window's fit with the rows that were read from its sketch.
`all_keys` is the part of an evaluation that scores one model of all keys' rows together.

## Evaluation in a stream

A stream evaluates each window as it becomes final, and needs saved sketches only if it is cumulative. It takes the
earlier model as it is at that moment, from up to eight windows back. So `evaluation` can be absent during a backfill,
when windows are fitted in no order, and does not change if the earlier model is amended.

The command `evaluate` has neither limit. For a window without a saved sketch, it shows the stored `evaluation`, which
lacks `all_keys`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.storage import Folder
from sketchfit._base.windows import Window, Windows
from sketchfit._losses import Loss, SmoothLoss, loss_named
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.inference.evaluation import evaluate, evaluate_exact
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.reading.tables import stacked
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import read_sketch
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.document import Document, span_of
from sketchfit._snapshots.layout import SKETCH, folder_of, snapshot_folder
from sketchfit._snapshots.store import SnapshotStore

Evaluation = dict[str, Any]
Unstored = dict[tuple[str | None, int], Document]
"""The snapshots that have been fitted but not yet written, by key and start."""

_WINDOWS_BACK = 8  # how many windows back to look for a stream's earlier model. Each costs a read of a file


def evaluations_of(
    pairs: Sequence[tuple[Document, Analysis]], constant: float | None = None
) -> list[Evaluation | None]:
    """Scores each window's rows with an earlier snapshot's model. A window that cannot be scored gives None.

    Each pair is the earlier snapshot and the analysis of the window to score. `constant` is the constant prediction to
    compare with, for a snapshot that stores none. The windows must have the same features, and those whose rows are all
    known are scored in one batch.
    """
    found, together = dict[int, Evaluation](), dict[Loss, list[int]]()
    constants = [(earlier["quality"] or {}).get("constant", constant) for earlier, _ in pairs]
    for at, (earlier, analysis) in enumerate(pairs):
        if analysis.model.rows <= 0:
            continue
        loss = loss_named(earlier["loss"], earlier["options"])
        # l1 and quantile loss cannot be scored in one batch. They decide whether a row lies on the fit with a tolerance
        # that comes from all rows given, so one window's result would depend on the others.
        if isinstance(loss, SmoothLoss) and analysis.reading.has_every_row and analysis.model.status == "ok":
            together.setdefault(loss, []).append(at)
        elif estimate := analysis.estimate():
            with suppress(np.linalg.LinAlgError):  # the window then gets no evaluation
                moments = analysis.moments if loss == loss_of(analysis.options) else None
                found[at] = evaluate(estimate, np.array(_parameters(*pairs[at]), float), constants[at], loss, moments)
    for loss, places in together.items():
        rows = stacked([pairs[at][1].reading.peeled_tables for at in places])
        parameters = np.array([_parameters(*pairs[at]) for at in places], float)
        found.update(
            zip(places, evaluate_exact(*rows, parameters, [constants[at] for at in places], loss), strict=True)
        )
    return [_about(*pair) | found[at] if at in found else None for at, pair in enumerate(pairs)]


def _parameters(earlier: Document, analysis: Analysis) -> list[float]:
    """The earlier model's intercept and coefficients, in the order of the analysed window's features."""
    by_name = (earlier["coefficients"] or {}) | {OFFSET: 1.0}
    return [earlier["intercept"] or 0.0, *map(by_name.__getitem__, analysis.reading.shape.features)]


def _about(earlier: Document, analysis: Analysis) -> Evaluation:
    """The fields of an evaluation that say which model was scored, and on how many rows."""
    return {
        "model_start": span_of(earlier)["start"],
        "model_end": span_of(earlier)["end"],
        "rows": analysis.model.rows,
        "exact": analysis.model.exact and analysis.reading.complete,
    }


def saved_sketch(output: str, document: Document) -> WindowSum | None:
    """The sketch that was saved with a snapshot, or None if there is none with its digest."""
    files, name = Folder(output), f"{snapshot_folder(document)}/{SKETCH}"
    sketch = read_sketch(files.path(name))[0] if files.exists(name) else None
    return sketch if sketch is not None and sketch.digest == document["sketch"]["digest"] else None


class Candidates(NamedTuple):
    """The windows that may have a key's earlier model."""

    key: str | None
    starts: list[int]
    """The starts of the windows to look for in the folder, from the latest back."""
    unstored: Document | None
    """The snapshot to use if none of those has a model. It is fitted, but not yet written."""


@dataclass(frozen=True)
class EarlierModels:
    """Finds the model that a stream had before a window, in its output folder or among those not yet written."""

    output: str
    windows: Windows

    def candidates(self, key: str | None, window: Window, unstored: Unstored) -> Candidates:
        """Lists where a window's earlier model may be, given the snapshots that are `unstored` at this moment."""
        windows, starts = self.windows, []
        # In "even" time, calendar windows such as months all have the same length. `real` converts back.
        latest = (windows.even(window.start) - windows.size) // windows.slide * windows.slide
        for start in map(windows.real, range(latest, latest - _WINDOWS_BACK * windows.slide, -windows.slide)):
            if (document := unstored.get((key, start))) is None:
                starts.append(start)
            elif document["coefficients"] is not None:
                return Candidates(key, starts, document)
        return Candidates(key, starts, None)

    def find(self, wanted: Sequence[Candidates]) -> list[Document | None]:
        """The earlier model of each window. An object store is asked about all of them at once."""
        read = iter(Folder(self.output).each(self._find, [each for each in wanted if each.starts]))
        return [next(read) if each.starts else each.unstored for each in wanted]

    def added_since(self, earlier: Document, sketch: Sketch, options: FitOptions) -> Analysis | None:
        """Analyses the rows that a cumulative window has gained since the `earlier` snapshot.

        Returns None if that snapshot's sketch was not saved, or is damaged.
        """
        with suppress(InputError):  # a damaged file must not stop the stream
            if (known := saved_sketch(self.output, earlier)) is not None:
                return analyse(sketch - known, options)
        return None

    def _find(self, candidates: Candidates) -> Document | None:
        for start in candidates.starts:
            stored = SnapshotStore(self.output).read(folder_of(candidates.key, self.windows.starting_at(start)))
            if stored and stored["coefficients"] is not None:
                return stored
        return candidates.unstored
