"""The combiner: its accumulator is the sketch, and its merge is addition."""

from __future__ import annotations

from collections.abc import Iterable

import apache_beam as beam

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms.windowing.coders import SketchCoder


@beam.typehints.with_output_types(Sketch)
class SketchFn(beam.CombineFn):
    """The `CombineFn` that adds up rows and sketches of one shape. It never changes its inputs.

    Use it to roll several windows or keys into one sketch.

    Example:
        >>> spec = EventSpec(label="y", features=["x"], key_field="shop")
        >>> events = [{"id": n, "shop": n % 3, "x": n, "y": n % 2} for n in range(10)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     shops = pipeline | beam.Create(events) | DecodeEvents(spec) | SketchWindows(shape_for(spec))
        ...     total = shops | beam.Map(lambda shop: shop.sketch) | beam.CombineGlobally(SketchFn(shape_for(spec)))
        ...     _ = total | beam.Map(lambda sketch: print(sketch.rows))
        10
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def create_accumulator(self) -> Sketch:
        return Sketch(self.shape)

    def add_input(self, sketch: Sketch, element: Rows | Sketch) -> Sketch:
        if isinstance(element, Rows):
            sketch.apply(element)
        else:
            sketch += element
        return sketch

    def merge_accumulators(self, sketches: Iterable[Sketch]) -> Sketch:
        rest = iter(sketches)
        total = next(rest, None)  # Beam lets a merge change its first accumulator
        if total is None:
            return self.create_accumulator()
        for sketch in rest:
            total += sketch
        return total

    def extract_output(self, sketch: Sketch) -> Sketch:
        return sketch

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder()
