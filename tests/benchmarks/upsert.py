"""`--upsert` on a real Kafka broker: python -m tests.benchmarks.upsert [--ids N] [--flink]

Every id is inserted in random order, and then random ones are replaced 5 million times. Events have ten features.
"""

import argparse
import time
from contextlib import nullcontext

import numpy as np

from sketchfit import SnapshotFolder
from tests.benchmarks.amending import stream
from tests.benchmarks.load import TEMPLATES
from tests.benchmarks.streams import megabytes
from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, infra
from tests.scenarios import START

REPLACEMENTS = 5_000_000


def send(topic, ids, shift):
    for place, id_ in enumerate(ids.tolist()):
        value = TEMPLATES[(id_ + shift) % len(TEMPLATES)] % (id_, START * 1000 + id_ % 60_000)
        topic.producer.produce(topic.name, value, b"%d" % id_, partition=id_ % topic.partitions)
        if place % 50_000 == 0:
            topic.producer.flush()
    topic.producer.flush()


def measure(count, flags):
    rng = np.random.default_rng(0)
    with KafkaTopic() as topic:
        send(topic, rng.permutation(count), 0)
        send(topic, rng.integers(0, count, REPLACEMENTS), 1)
        options = ["--upsert", f"--group={topic.name}", "--idle_timeout=2s", f"--job_name={topic.name}", *flags]
        with stream(topic, *options) as (running, out), FlinkJob(running, topic.name) if flags else nullcontext():
            running.until(lambda: topic.committed(topic.name), 600, pause=0.2)  # a cluster takes a while to start
            then, done = time.time(), topic.committed(topic.name)
            for phase, total in (("inserts", count), ("replacements", count + REPLACEMENTS)):
                running.until(lambda total=total: topic.committed(topic.name) >= total, 3600, pause=1)
                now, read = time.time(), topic.committed(topic.name)
                if read > done:  # a few ids are all in the first checkpoint
                    print(f"{phase}: {(read - done) / (now - then):,.0f} events/s, checkpointed")
                then, done = now, read
            running.until(lambda: [each.rows for each in SnapshotFolder(out) if each.final] == [count], 600, pause=1)
            assert not SnapshotFolder(out).snapshots()[0].warnings
            disk = sum(path.stat().st_size for path in out.glob(".rows/*"))
            print(f"{megabytes(running, 'VmHWM'):.0f} MB of memory at the peak; {disk / count:.0f} bytes of disk an id")
            running.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--ids", type=int, default=10_000_000)
    parser.add_argument("--flink", action="store_true")
    args = parser.parse_args()
    infra("up", "kafka", *["flink"] * args.flink)
    measure(args.ids, ON_FLINK * args.flink)
