"""A local stream on a topic in memory. All but Kafka's client is real: the start, the feed, the loop and the state."""

import json
import math
import threading
from contextlib import ExitStack
from unittest.mock import patch

from pipeline.graph import graph_of
from pipeline.job import make_job
from pipeline.local.feeds import feed_opener
from pipeline.local.loop import open_loop
from pipeline.options.run import parse_options
from pipeline.output import claim_output
from pipeline.preflight import check_history
from pipeline.resume import has_state
from pipeline.run import _plan_start
from sketchfit._base.times import SECOND
from sketchfit._events.batch import Messages
from tests.scenarios import FLAGS
from transforms.io.kafka.source import KafkaSource, TopicExtent


class MemoryReader:
    """A message that compaction has removed is None."""

    reachable, jumps = True, ()

    def __init__(self, stream, position):
        self.stream, self.offsets, self.most = stream, position.offsets, 0

    def name(self, partition):
        return f"t/{partition}"

    def lag(self, partition):
        return len(self.stream.topic[partition]) - self.offsets[partition]

    def caught_up(self):
        return {self.name(partition): not self.lag(partition) for partition in self.offsets}

    at_end = has_caught_up = property(lambda self: all(self.caught_up().values()))
    behind = property(lambda self: not self.at_end)

    def poll(self, timeout, needs):
        arrived = []
        for partition, messages in enumerate(self.stream.topic):
            end = min(self.offsets[partition] + self.most, len(messages))
            if offsets := [at for at in range(self.offsets[partition], end) if messages[at] is not None]:
                arrived.append(Messages(self.name(partition), [messages[at] for at in offsets], offsets))
            self.offsets[partition] = end
        return arrived

    def commit(self, offsets, notes):
        self.stream.committed = {partition: (offset, notes[partition]) for partition, offset in offsets.items()}

    def committed(self):
        return self.stream.committed

    def close(self):
        pass


class Simulation:
    def __init__(self, output, clock, *flags, partitions=2):
        self.output, self.clock, self.topic = output, clock, [[] for _ in range(partitions)]
        self.flags, self.committed, self.running = flags, {}, ExitStack()
        self.start()

    def start(self, *other_flags):
        """Also after a crash: whatever the last checkpoint lacks is forgotten."""
        self.flags = other_flags or self.flags
        job = make_job(
            *parse_options(["--input=kafka://127.0.0.1:1/t", f"--output={self.output}", *FLAGS, *self.flags])
        )
        self.running.close()
        extent = TopicExtent("", {partition: (0, len(each)) for partition, each in enumerate(self.topic)})

        def reader(source, position):
            self.reader = MemoryReader(self, position)
            return self.reader

        with (
            patch("transforms.io.kafka.feed.KafkaReader", reader),
            patch.object(KafkaSource, "extent", return_value=extent),
            claim_output(str(self.output), job.record, overwrite=False) as claim,
        ):
            job, take_folder = _plan_start(job if has_state(job) else check_history(job)[0], claim)
            take_folder()
            self.job = job
            parts = feed_opener(job), graph_of(job), job.stream, job.options.shape
            self.loop = open_loop(*parts, threading.Event(), self.running)
        self.machine = self.loop.machine
        return self

    def send(self, events):
        for event in events:
            text = event if isinstance(event, str) else json.dumps(event)
            number = 0 if isinstance(event, str) else event.get("before", event)["id"]
            self.topic[number % len(self.topic)].append(text.encode())
        return self

    def step(self, most=10**9, seconds=1):
        """It makes no checkpoint."""
        self.clock.micros += round(seconds * SECOND)
        self.reader.most, self.loop._ended = most, math.inf
        self.loop.turn()
        while self.machine.engine.step([], self.loop.feed.watermark, self.clock.micros):
            pass
        return self

    def checkpoint(self):
        self.loop.checkpoint()
        return self

    def settle(self, seconds=20):
        """Reads all there is, and lets the topic be silent."""
        for _ in range(seconds // 2):
            self.step(seconds=2)
        return self.checkpoint().checkpoint()
