"""Implements `evaluate --next_slide`: scores each slide with the model of the window that ended as it began.

A slide is the stretch of time by which one sliding window is ahead of the one before. No slide has a saved sketch. But
a window is the one before it, less its oldest slide and plus a new one. So from the first window on, which holds a
single slide, each new slide follows by subtraction.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

from pipeline.commands.evaluate.scores import ModelsByTime, options_of, scored
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.windows import Window, Windows
from sketchfit._regression.model import analyse
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document, window_of
from sketchfit._snapshots.evaluation import Evaluation, saved_sketch


def sliding_windows_of(folder: str) -> Windows:
    """The windows of the run in this folder. Raises an error unless they slide, by a step that divides their length."""
    settings = SnapshotFolder(folder).settings()
    if not settings.get("window") or settings.get("slide") in (None, settings["window"]):
        raise InputError(f"--next_slide needs the output of a run with --slide, and {folder} is not one")
    windows = Windows(settings["window"], slide=settings["slide"], timezone=settings.get("window_timezone"))
    if windows.size % windows.slide:
        raise InputError("--next_slide needs a run whose --window is a whole number of slides")
    return windows


def slide_evaluations(
    folder: str, windows: Windows, series: Sequence[Snapshot], of_all_keys: ModelsByTime
) -> Iterator[tuple[Window, Evaluation]]:
    """Yields each slide of one key's snapshots (`series`), with the scores of the last model before it."""
    models = ModelsByTime(each.fields for each in series)
    for slide, sketch, document in slides_of(folder, windows, [each.fields for each in series]):
        if not sketch.rows:
            continue
        rows = analyse(sketch, options_of(document))
        codes = {each["code"] for each in rows.event_warnings} - {each["code"] for each in document["warnings"]}
        if sketch.rows < 0 or "orphan_events" in codes:
            cause = "an earlier window is missing, or lacks changes that it has"
            raise InputError(f"the newest slide of {Snapshot(document)!r} cannot be worked out: {cause}")
        if (own := models.ended_by(slide.start)) and (found := scored(rows, own, of_all_keys.ended_by(slide.start))):
            yield slide, found


def slides_of(folder: str, windows: Windows, series: Sequence[Document]) -> Iterator[tuple[Window, Sketch, Document]]:
    """Each window's newest slide, with its sketch and that window's snapshot."""
    held, before = deque[tuple[Window, Sketch]](), None
    for document in series:
        window, sketch = window_of(document), saved_sketch(folder, document)
        if window is None or sketch is None:
            raise InputError(
                f"--next_slide needs every window's sketch, and {Snapshot(document)!r} has none: run with --save_sketch"
            )
        while held and held[0][0].start < window.start and before is not None:
            before = before - held.popleft()[1]
        # `even` and `real` convert to and from a scale on which all calendar days, or months, are equally long.
        slide = Window(windows.real(windows.even(window.end) - windows.slide), window.end)
        held.append((slide, sketch - before if held and before is not None else sketch))
        before = sketch
        yield *held[-1], document
