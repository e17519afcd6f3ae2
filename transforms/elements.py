"""The elements that pass from one transform to the next, once events have become sketches."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.coders.coder_impl import CallbackCoderImpl

import sketchfit
from sketchfit._base.windows import Window
from sketchfit._events.batch import EventBatch
from sketchfit._regression.description import Model
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document


@dataclass(frozen=True, eq=False)
class WindowSketch:
    """The sketch of one key and window, as `SketchWindows` gives it.

    A stream can give the same window several times. `changes` then counts the row changes that it holds, so the one
    with the most is the newest. `final` is true once the watermark has passed the window's end and its allowed
    lateness.

    Example:
        >>> WindowSketch("north", Windows("1h").starting_at(0), Sketch(Shape(["x"]))).window.to_dict()
        {'start': '1970-01-01T00:00:00Z', 'end': '1970-01-01T01:00:00Z'}
    """

    key: str | None
    window: Window | None
    sketch: Sketch
    final: bool = True
    changes: int | None = None
    amended: bool | None = None
    """Whether events have come after the window was first final.

    It is None if a final window cannot be amended, as in a run on files or with `allowed_lateness`.
    """
    rejected: Mapping[str, int] = field(default_factory=dict)
    """How many of its events were rejected, by code."""
    partial: bool = False
    """Whether the job was drained (stopped once it had finished the events it had read) before the window's end."""
    _fitted: tuple[Sketch, Model] | None = field(default=None, repr=False)
    """A sketch and its model, if an earlier step has fitted it. A user's step may since have replaced the sketch."""
    _prior: Prior | None = field(default=None, repr=False)
    """Under `shrink_keys`, the window's prior: what all keys together suggest about one key's coefficients."""


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(sketchfit.Snapshot):
    """A fitted model, as `FitModels` gives it. It is a `sketchfit.Snapshot` that also has its sketch.

    Example:
        >>> (snapshot,) = FitFn(FitOptions()).process(WindowSketch("north", None, Sketch(Shape(["x"]))))
        >>> snapshot.key, snapshot.sketch.rows
        ('north', 0)
    """

    fields: Document = field(init=False)
    """The same as `document`."""
    document: Document
    """The fields of `model.json`."""
    sketch: Sketch

    __eq__, __hash__ = object.__eq__, object.__hash__  # elements are compared by identity, not by their fields

    def __post_init__(self) -> None:
        vars(self)["fields"] = self.document


class _Coder(beam.coders.FastPrimitivesCoder):
    """A coder with Beam's usual bytes and a cheap size estimate. Beam's own would encode the element to measure it."""

    def _create_impl(self) -> Any:
        usual = beam.coders.FastPrimitivesCoder().get_impl()
        return CallbackCoderImpl(usual.encode, usual.decode, _size)


def _size(element: EventBatch | WindowSketch | Snapshot) -> int:
    return (element.rows if isinstance(element, EventBatch) else element.sketch).nbytes


for _kind in (EventBatch, WindowSketch, Snapshot):
    beam.coders.registry.register_coder(_kind, _Coder)
