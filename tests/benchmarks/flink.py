"""Kafka through a real Flink cluster at parallelism 2: python -m tests.benchmarks.flink [FLAG]..."""

import sys
import time

from sketchfit._sketch.sketch import warm_up
from tests.benchmarks.load import fill
from tests.benchmarks.streams import stream
from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, flink, infra


def rate(flags):
    with KafkaTopic() as topic:
        count = fill(topic, 250_000, 21)
        options = [*ON_FLINK, f"--job_name={topic.name}", *flags]
        with stream(topic, *options) as (running, written), FlinkJob(running, topic.name) as job:
            speed = 16 * 250_000 / -(written(3) - written(19))
            for _ in range(2):  # Flink fetches its metrics when asked, for the next time
                steps = flink(f"jobs/{job.id}")["vertices"]
                time.sleep(3)
    print(f"backlog: {speed:,.0f} events/s")
    for step in steps:
        print(f"  {step['metrics']['read-bytes'] / count:6.1f} bytes an event into {step['name'][:80]}")


def checkpoints(flags):
    """One open window, with all of its events folded."""
    with KafkaTopic() as topic:
        options = [*ON_FLINK, f"--job_name={topic.name}", f"--group={topic.name}", "--allowed_lateness=0s", *flags]
        with stream(topic, *options, "--window=1h") as (running, _), FlinkJob(running, topic.name) as job:
            count, sizes = 0, []
            for minutes in (1, 9):
                count += fill(topic, 1_000_000, minutes, count // 1_000_000)
                running.until(lambda sent=count: topic.committed(topic.name) == sent, 900, pause=1)
                busy = job.checkpoints()["latest"]["completed"]["state_size"]
                time.sleep(20)
                sizes.append(job.next_checkpoint()["state_size"])
                print(f"{count:,} events: checkpoint {busy / 1e6:.1f} MB busy, {sizes[-1] / 1e6:.2f} MB idle")
    print(f"idle checkpoint: {sizes[1] / sizes[0]:.2f}x")


if __name__ == "__main__":
    infra("up", "kafka", "flink")
    warm_up()
    rate(sys.argv[1:])
    checkpoints(sys.argv[1:])
