"""The streaming steps on the local engine, with the watermark and the clock in the test's hands."""

from dataclasses import replace

import apache_beam as beam

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.engine import Engine
from sketchfit._base.times import SECOND
from sketchfit._input.records import decode_records
from sketchfit._stream.settings import StreamSettings
from tests.scenarios import START, snapshots
from transforms import EventSpec, FitModels, WriteSnapshots, shape_for
from transforms.lateness.reject_late import RejectLate
from transforms.streaming.graph import SketchStream

SPEC = EventSpec(label="y", features=["x1", "x2"], time_field="ts", time_unit="s", key_field="shop")
WINDOWS = {
    "fixed": {"size": "1m"},
    "sliding": {"size": "3m", "slide": "1m"},
    "cumulative": {"size": "1m", "cumulative": True},
}


def row(number, second, **fields):
    return {"id": number, "ts": START + second, "shop": "a", "x1": number % 7, "x2": 1, "y": number % 2, **fields}


class Stream:
    def __init__(self, output, clock, windows, spec=SPEC, screened=False, **settings):
        self.output, self.clock, self.spec, self.watermark = output, clock, spec, -1e6
        self.settings = StreamSettings(windows, str(output), deduplicate=spec.deduplicates, **settings)
        self.screened = screened
        self.engine = Engine(beam.ptransform_fn(self.graph)())

    def graph(self, batches):
        if self.screened:
            batches |= RejectLate(self.settings)
        sketches = batches | SketchStream(shape_for(self.spec, buckets=96), self.settings)
        return sketches | FitModels() | WriteSnapshots(self.output)

    def step(self, events=(), watermark=None, wait=0, **marks):
        self.watermark = self.watermark if watermark is None else watermark
        self.clock.micros += wait * SECOND
        batches = [replace(decode_records(list(events), self.spec).batch, **marks)] if events else []
        self.engine.step(batches, int((START + self.watermark) * SECOND), self.clock.micros)
        return [(s["rows"], s["revision"], s["final"]) for s in snapshots(self.output).values()]

    def restart(self):
        Checkpoint(b"", self.engine.states).save(str(self.output))
        self.engine = Engine(beam.ptransform_fn(self.graph)(), Checkpoint.load(str(self.output)).states)

    @property
    def state_bytes(self):
        states = self.engine.states.values()
        return sum(len(state.timers) + sum(len(v) for cell in state.cells.values() for v in cell) for state in states)
