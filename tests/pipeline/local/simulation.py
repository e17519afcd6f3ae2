"""A local stream on a topic in memory, with the real decoder, watermark, steps, checkpoint and shelf."""

import json

import msgspec

from pipeline.graph import EventsToSnapshots
from pipeline.job import make_job
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.machine import Machine
from pipeline.options.run import parse_options
from pipeline.output import claim_output
from pipeline.resume import take_over
from sketchfit._base.times import SECOND
from sketchfit._events.batch import Messages
from tests.scenarios import FLAGS
from transforms.io.intake import Intake
from transforms.io.kafka.position import Position


class Simulation:
    def __init__(self, output, clock, *flags, partitions=2):
        self.output, self.clock, self.topic = output, clock, [[] for _ in range(partitions)]
        self.machine, self.flags = None, flags
        self.start()

    def start(self, *other_flags):
        """Also after a crash: whatever the last checkpoint lacks is forgotten."""
        self.flags = other_flags or self.flags
        self.job = make_job(
            *parse_options(["--input=kafka://127.0.0.1:1/t", f"--output={self.output}", *FLAGS, *self.flags])
        )
        if self.machine:
            self.machine.close()
            self.machine = None
        with claim_output(str(self.output), self.job.record, overwrite=False) as claim:
            self.job = take_over(self.job, claim.earlier)
            claim.take()
            resumed = Checkpoint.load(str(self.output))
        first = Position(dict.fromkeys(range(len(self.topic)), 0))
        self.position = msgspec.json.decode(resumed.position, type=Position) if resumed else first
        self.intake = Intake(self.job.options.spec, self.job.stream, self.position.fronts)
        for partition, offset in self.position.offsets.items():
            self.intake.rejected.of(f"t/{partition}").rewind(offset)
        self.machine = Machine(EventsToSnapshots.of(self.job), self.job.stream, resumed)
        self.checkpoint()

    def send(self, events):
        for event in events:
            text = event if isinstance(event, str) else json.dumps(event)
            number = 0 if isinstance(event, str) else event.get("before", event)["id"]
            self.topic[number % len(self.topic)].append(text.encode())
        return self

    def step(self, most=10**9, seconds=1):
        self.clock.micros += round(seconds * SECOND)
        batches, offsets = [], self.position.offsets
        for partition, messages in enumerate(self.topic):
            if values := messages[(start := offsets[partition]) : start + most]:
                offsets[partition] += len(values)
                batches.append(
                    self.intake.take(Messages(f"t/{partition}", values, range(start, offsets[partition])), start)
                )
        at_end = {f"t/{partition}": offsets[partition] == len(each) for partition, each in enumerate(self.topic)}
        self.intake.watermark.tick(at_end, self.clock.micros)
        paced = self.intake.paced(batches, not all(at_end.values()), all(at_end.values()))
        while self.machine.engine.step(paced, self.intake.watermark.value, self.clock.micros):
            paced = []

    def checkpoint(self):
        self.machine.checkpoint(msgspec.json.encode(self.position), self.intake.watermark.value)
        for partition, offset in self.position.offsets.items():
            self.intake.rejected.of(f"t/{partition}").roll(offset)

    def settle(self, seconds=20):
        """Reads all there is, and lets the topic be silent."""
        for _ in range(seconds // 2):
            self.step(seconds=2)
        self.checkpoint()
        self.checkpoint()
        return self
