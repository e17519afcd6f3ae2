"""At 2,000 features, no element that crosses a shuffle, and no value in state, comes near Dataflow's 80 MB."""

from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from pipeline.local import engine
from sketchfit._base.times import SECOND
from sketchfit._input.records import decode_records
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Part
from sketchfit._stream.settings import StreamSettings
from transforms import EventSpec, Windows, shape_for
from transforms.streaming.graph import SketchStream
from transforms.windowing.bounded import SketchBounded
from transforms.windowing.parts import PartCoder

LIMIT, ROWS = 10**7, 6000
SPEC = EventSpec(label="y", features=["c"], hashed={"c": 2000}, time_field="ts", time_unit="s", event_id_field="id")
SHAPE = shape_for(SPEC, buckets=300)  # a bucket is as wide as it can be, and few rows outgrow being kept


def batch(first):
    ids = np.arange(first, first + ROWS)
    table = pa.table({"id": ids, "ts": np.full(ROWS, 1_700_000_000), "c": ids % 5000, "y": ids % 2})
    return replace(decode_records(table, SPEC).batch, origin=None)


def expected(*firsts):
    sketch = Sketch(SHAPE)
    for first in firsts:
        sketch.apply(batch(first).rows)
    assert sketch.has_buckets and sketch.nbytes > 4 * LIMIT
    return sketch.digest


def coded(value):
    part = value[1] if isinstance(value, tuple) else value
    return len((PartCoder() if isinstance(part, Part) else beam.coders.FastPrimitivesCoder()).encode(part))


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_stream(cumulative, tmp_path, clock):
    digests, sizes = [], []
    settings = StreamSettings(Windows("1h", cumulative=cumulative), str(tmp_path), deduplicate=True)
    graph = SketchStream(SHAPE, settings) | beam.Map(lambda window: window.sketch.digest)
    stream = engine.Engine(graph)
    receive = engine._Consumers.receive

    def measured(consumers, element):
        if any(step.runner in consumers.runners for step in stream._steps if step.name in stream.states):
            sizes.append(coded(element.value[1]))
        if isinstance(element.value, str):
            digests.append(element.value)
        receive(consumers, element)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine._Consumers, "receive", measured)
        for first, watermark in ((0, 0), (ROWS, 0), (None, 1_700_010_000)):
            stream.step([] if first is None else [batch(first)], watermark * SECOND, clock.micros)
            sizes += [len(value) for state in stream.states.values() for cell in state.cells.values() for value in cell]
    assert digests == [expected(0, ROWS)]
    assert LIMIT / 2 < max(sizes) < LIMIT


@pytest.mark.parametrize("windows", [Windows("2h", slide="1h"), Windows("1h", cumulative=True)])
def test_files(windows, tmp_path, monkeypatch):
    group, combine = beam.GroupByKey, beam.CombinePerKey

    def note(element):
        (tmp_path / f"size-{coded(element[1])}").touch()
        return element

    monkeypatch.setattr(beam, "GroupByKey", lambda: beam.Map(note).with_output_types(tuple[Any, Any]) | group())
    monkeypatch.setattr(
        beam, "CombinePerKey", lambda fn: "in" >> beam.Map(note) | combine(fn) | "out" >> beam.Map(note)
    )
    with beam.Pipeline("FnApiRunner") as pipeline:
        sketches = pipeline | beam.Create([0, ROWS]) | beam.Map(batch) | SketchBounded(SHAPE, windows, deduplicate=True)
        sketches | "Note" >> beam.Map(lambda window: (tmp_path / f"digest-{window.sketch.digest}").touch())
    assert [path.name for path in tmp_path.glob("digest-*")] == [f"digest-{expected(0, ROWS)}"]
    assert LIMIT / 2 < max(int(path.name[5:]) for path in tmp_path.glob("size-*")) < LIMIT
