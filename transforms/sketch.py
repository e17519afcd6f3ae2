"""`SketchFn`, the Beam combiner whose accumulator is a sketch, and whose merge is the addition of sketches."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._events.spec import EventSpec
from sketchfit._input.records import is_batch
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, WindowSum
from transforms import metrics
from transforms.arguments import spec_and_shape
from transforms.records import RecordDecoder
from transforms.windowing.coders import SketchCoder

_MOST_UNREAD = 1024  # records that wait in an accumulator. Decoding one alone costs as much as decoding hundreds


@beam.typehints.with_output_types(Sketch)
class SketchFn(beam.CombineFn):
    """The `CombineFn` that adds up records, or sketches, into a sketch. It never changes its inputs.

    A record's key and window are those that Beam gives it. `FitModels` takes the pairs that `CombinePerKey` makes.
    A second combine can merge the sketches of several windows or keys. `SketchFn` reads each record once. To fit large
    windows more precisely by reading their rows again, as `--precise` does, use `SketchWindows`. Small windows and
    least squares are exact either way.

    Args:
        shape: How to read the records: an `EventSpec`, or a mapping of its arguments. They may be of any kind that
            `DecodeEvents` takes, including raw messages, except upserts and the change messages of a tool such as
            Debezium. To add up only sketches, pass their `Shape`, which is their columns, size and seed.
        output: Bad records are written to `rejected/` under this folder, and their window's snapshot counts them. With
            sliding windows, a bad record is saved for each of its windows. Without `output`, it fails the job.
        sizes: The sketch's size and random seed: `buckets`, `copies`, `level_ratio` and `seed`, as in `Shape`.

    Example:
        >>> spec = EventSpec(label="y", features=["x"])
        >>> records = [("north", {"id": n, "x": n, "y": n % 2}) for n in range(10)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = pipeline | beam.Create(records) | beam.CombinePerKey(SketchFn(spec)) | beam.Map(print)
        ('north', <Sketch of 10 rows and 1 feature>)
    """

    def __init__(
        self,
        shape: EventSpec | Mapping[str, Any] | Shape,
        *,
        output: str | os.PathLike[str] | None = None,
        **sizes: int,
    ) -> None:
        spec, self.shape = spec_and_shape("SketchFn", shape, **sizes)
        if spec and spec.deduplicates:
            raise InputError("a CombineFn cannot recognise duplicate events: use DecodeEvents and SketchWindows")
        if spec and spec.upsert:
            raise InputError("a CombineFn cannot keep the rows of `upsert`: use DecodeEvents and SketchWindows")
        self._decoder = spec and RecordDecoder(spec, output)

    @property
    def _sketch_shape(self) -> Shape:
        """The shape of the sketches. `FitModels` finds it by this name, through `upstream`."""
        return self.shape

    def create_accumulator(self) -> WindowSum:
        return WindowSum(self.shape)

    def add_input(self, sketch: Any, element: Any) -> Any:
        if isinstance(element, Sketch):
            sketch += element
        elif isinstance(element, Part):
            sketch.take(element)
        elif isinstance(element, Rows):
            sketch.apply(element)
        elif self._decoder is None:
            raise InputError(f"to add up records such as this {type(element).__name__}, give SketchFn an EventSpec")
        else:
            sketch.unread.append(element)
            if len(sketch.unread) >= _MOST_UNREAD or is_batch(element):
                self.compact(sketch)
        return sketch

    def merge_accumulators(self, sketches: Iterable[Sketch]) -> Sketch:
        rest = iter(sketches)
        total = next(rest, None) or self.create_accumulator()  # Beam lets a merge change its first accumulator
        for sketch in rest:
            total += sketch
            for record in getattr(sketch, "unread", ()):
                self.add_input(total, record)
        return total

    def compact(self, sketch: Any) -> Any:
        if self._decoder and sketch.unread:
            records, sketch.unread = sketch.unread, []
            for decoded in self._decoder.decode(records):
                batch, rejected = decoded.batch, Counter(each.code for each in decoded.rejections)
                metrics.SKETCHED.inc(batch.event_count)
                sketch.take(Part(batch.rows, Counts(len(batch), batch.event_count, rejected)))
        return sketch

    def extract_output(self, sketch: Sketch) -> Sketch:
        return self.compact(sketch)

    def get_accumulator_coder(self) -> SketchCoder:
        return _AccumulatorCoder(self) if self._decoder else SketchCoder()


class _AccumulatorCoder(SketchCoder):
    """Decodes an accumulator's waiting records before encoding it, since Beam may not have called `compact`."""

    def __init__(self, combiner: SketchFn) -> None:
        self._combiner = combiner

    def encode(self, value: Sketch) -> bytes:
        return super().encode(self._combiner.compact(value))
