"""Kafka through a real Flink cluster: python -m tests.benchmarks.flink [rate|packed|checkpoints|retained] [FLAG]"""

import statistics
import sys
import time

from sketchfit._sketch.sketch import warm_up
from tests.benchmarks.load import TEMPLATES, fill, fill_packed
from tests.benchmarks.streams import stream
from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, flink, infra
from tests.scenarios import START


def rate(flags):
    with KafkaTopic() as topic:
        _compare(topic, fill(topic, 250_000, 31), 31, flags)


def packed(flags):
    """500 events in a message."""
    with KafkaTopic() as topic:
        fill_packed(topic, 500_000, 31, pack=500)
        _compare(topic, 500_000 * 31, 31, flags)


def _compare(topic, count, windows, flags):
    """The first windows are left out, while Java compiles."""

    def speed(written):
        return (windows - 8) * count / windows / -(written(6) - written(windows - 2))

    with stream(topic) as (_, written):
        print(f"one machine: {(local := speed(written)):,.0f} events/s", flush=True)
    for slots in (1, 2):
        options = [*ON_FLINK, f"--job_name={topic.name}-{slots}", f"--parallelism={slots}", *flags]
        with stream(topic, *options) as (running, written), FlinkJob(running, f"{topic.name}-{slots}") as job:
            print(
                f"parallelism {slots}: {(own := speed(written)):,.0f} events/s, {own / local:.2f} of that", flush=True
            )
            for _ in range(2):  # Flink fetches its metrics when asked, for the next time
                steps = flink(f"jobs/{job.id}")["vertices"]
                time.sleep(3)
    for step in (step for step in steps if step["metrics"]["read-bytes"] > count):
        print(f"  {step['metrics']['read-bytes'] / count:6.1f} bytes an event into {step['name'][:80]}")


def retained(flags):
    """100 and then 10,000 closed windows of 200 events, and 20 deletes that amend some of them."""
    with KafkaTopic() as topic:
        options = [*ON_FLINK, f"--job_name={topic.name}", "--idle_timeout=1d", *flags]
        with stream(topic, *options) as (running, written), FlinkJob(running, topic.name) as job:
            for first, windows in ((0, 100), (101, 10_000)):
                started, delays = time.time(), []
                fill(topic, 200, windows + 1 - first, first)
                closing = max(map(written, range(windows - 1, -1, -1))) - started
                for window in range(first + 1, windows, windows // 20):
                    before, sent = written(window), time.time()
                    topic.send(
                        ['{"op":"delete",' + TEMPLATES[0][1:].decode() % (window * 10**8, (START + 60 * window) * 1000)]
                    )
                    running.until(lambda window=window, before=before: written(window) != before, pause=0.02)
                    delays.append(time.time() - sent)
                last = [job.next_checkpoint() for _ in range(2)][-1]
                print(f"{windows:,} windows, closed in {closing:.0f} s: {last['state_size'] / 1e6:.1f} MB of state")
                took, wrote = last["end_to_end_duration"], last["checkpointed_size"] / 1e6
                print(f"  a checkpoint takes {took} ms and writes {wrote:.2f} MB")
                print(f"  a delete takes {statistics.median(delays):.2f} s, at worst {max(delays):.2f} s", flush=True)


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
    flags = [word for word in sys.argv[1:] if word.startswith("-")]
    for name in [word for word in sys.argv[1:] if word not in flags] or ["rate", "packed", "checkpoints", "retained"]:
        globals()[name](flags)
