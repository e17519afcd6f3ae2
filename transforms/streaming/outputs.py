"""Turns the outputs of a stream's tables into Beam's elements, and saves events that came too late to be added.

A table (see `sketchfit/_stream/`) holds the state of some panes or windows. A pane is a slice of event time, and a
window is a sum of panes. A part is some of a pane's events, as rows or as a sketch.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.messages import counted
from sketchfit._base.storage import Folder
from sketchfit._base.times import MILLISECOND
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import to_avro
from sketchfit._sketch.window_sum import Part
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.fitting import ReadyWindow
from sketchfit._snapshots.layout import REJECTED
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.parts import sum_of
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.table import Key, Table
from sketchfit._stream.windows import END_OF_JOB
from transforms import metrics
from transforms.elements import WindowSketch

_LOG = logging.getLogger(__name__)


def as_element(ready: ReadyWindow) -> WindowSketch:
    return WindowSketch(ready.key, ready.window, ready.sketch, **ready.marks, partial=ready.partial)


def side_outputs_of(table: Table[Any]) -> Iterator[Any]:
    """A table's side outputs, tagged for Beam."""
    return (beam.pvalue.TaggedOutput(tag, value) for tag, value in table.side_outputs)


def last_moment(pane_start: int, settings: StreamSettings) -> Timestamp:
    """The timestamp of a pane's last millisecond."""
    return Timestamp(micros=settings.windows.pane_end(pane_start) - MILLISECOND)


def release_watermark(timer: Any) -> None:
    """Stops a wall-clock timer from holding back the watermark.

    Beam would hold it at the time of the element that sets the timer, which may lie in an earlier window.
    """
    with suppress(AttributeError):
        timer._input_timestamp = Timestamp(micros=END_OF_JOB)


def recount(element: tuple[str, dict[str, int]], output: str, generation: int | None = None) -> Iterator[Document]:
    """Updates the counts of rejected events in a snapshot whose sketch is gone, and yields that snapshot.

    `element` is the snapshot's folder and the counts by code. `generation` is the lowest revision number that the
    stream may write since its last rebuild or restore.
    """
    if document := SnapshotStore(output, generation=generation).recount(*element):
        yield document


def keep_overtaken(element: tuple[Key, Part], shape: Shape, settings: StreamSettings) -> None:
    """Saves a part that came after its window's sketch was deleted, as a sketch in `rejected/`, and logs an error."""
    (key, start), part = element
    sketch, window = sum_of([part], shape), settings.windows.starting_at(start).to_dict()
    name = f"{REJECTED}/overtaken-{start}-{sketch.digest[-16:]}.avro"
    Folder(settings.output, durable=True).write(name, to_avro(sketch, {"key": key, "window": window, "final": True}))
    metrics.OVERTAKEN.inc(part.changes)
    _LOG.error(
        "the snapshot of the window from %s lacks %s, which the runner delivered after the window's sketch was "
        "deleted. See %s, and raise --grace",
        *(window["start"], counted(part.changes, "change"), name),
    )
