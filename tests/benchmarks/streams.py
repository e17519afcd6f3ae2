"""The local runner on a real Kafka broker: python -m tests.benchmarks.streams [rate|packed|delay|memory|windows]..."""

import os
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import msgspec
import psutil
from confluent_kafka import Consumer, TopicPartition

from sketchfit._base.times import SECOND
from sketchfit._base.windows import Window
from sketchfit._sketch.sketch import warm_up
from sketchfit._snapshots.layout import MODEL, folder_of
from tests.benchmarks.load import FLAGS, fill, fill_packed
from tests.integration.servers import KAFKA, KafkaTopic, infra
from tests.scenarios import ROOT, START, Running


@contextmanager
def stream(topic, *flags, cwd=ROOT):
    """The running command, and a function that waits for a window's snapshot and says when it was written."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--input", topic.address, "--output", f"{folder}/out", *FLAGS, *flags]
        with Running(f"{folder}/log", *flags, cwd=cwd) as running:

            def written(window):
                start = (START + 60 * window) * SECOND
                path = Path(folder, "out", folder_of(None, Window(start, start + 60 * SECOND)), MODEL)
                running.until(path.exists, 900, pause=0.05)
                return path.stat().st_mtime

            yield running, written
            assert not os.path.exists(f"{folder}/out/rejected")


def megabytes(running, field):
    lines = Path(f"/proc/{running.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def closing_all(topic, count, cwd):
    """The seconds from the start of the process to the last of so many windows' snapshots, and its memory in GB."""
    started = time.time()
    with stream(topic, cwd=cwd) as (running, written):
        seconds = max(map(written, range(count - 1, -1, -1))) - started
        helpers = sum(each.memory_full_info().uss for each in psutil.Process(running.process.pid).children())
        return seconds, megabytes(running, "VmHWM") / 1000 + helpers / 1e9


def rate():
    with KafkaTopic() as topic:
        count = fill(topic, 250_000, 13)
        with stream(topic) as (_, written):
            ours = 11 * 250_000 / -(written(0) - written(11))
        consumer = Consumer({"bootstrap.servers": KAFKA, "group.id": "bare", "fetch.queue.backoff.ms": 10})
        consumer.assign([TopicPartition(topic.name, number, 0) for number in range(topic.partitions)])
        read, started = len(consumer.consume(1)), time.perf_counter()
        while read < count:
            read += len([msgspec.json.decode(message.value()) for message in consumer.consume(20_000, 0.1)])
        bare = count / (time.perf_counter() - started)
        consumer.close()
    print(f"backlog: {ours:,.0f} events/s, {ours / bare:.2f} of a bare consumer that only parses ({bare:,.0f}/s)")


def packed():
    with KafkaTopic() as topic:
        fill_packed(topic, 1_000_000, 13, pack=500)
        with stream(topic) as (running, written):
            ours = 11 * 1_000_000 / -(written(0) - written(11))
            print(f"backlog with 500 events a message: {ours:,.0f} events/s, {megabytes(running, 'VmHWM'):.0f} MB")


def delay():
    with KafkaTopic() as topic, stream(topic, "--disorder=0s") as (_, written):
        delays = []
        for window in range(0, 24, 2):
            fill(topic, 100_000, 1, window)
            time.sleep(2)
            sent = time.time()
            fill(topic, topic.partitions, 1, window + 1)  # these carry the watermark past the window's end
            delays.append(written(window) - sent)
    first, *rest = delays
    print(
        f"watermark to snapshot: median {statistics.median(rest):.2f} s, worst {max(rest):.2f} s, first {first:.2f} s"
    )


def memory():
    peaks = []
    for per_window, windows in ((1_000_000, 3), (10_000_000, 1)):
        with KafkaTopic() as topic:
            fill(topic, per_window, windows)
            fill(topic, 1000, 1, windows)
            with stream(topic) as (running, written):
                written(windows - 1)
                peaks.append(megabytes(running, "VmHWM"))
    print(f"peak memory: {peaks[0]:.0f} MB at 1 million a window, {peaks[1]:.0f} MB at 10: {peaks[1] / peaks[0]:.2f}x")


def windows():
    with KafkaTopic() as topic, stream(topic) as (running, written):
        process, spent = psutil.Process(running.process.pid), 0.0
        for first in range(0, 2000, 200):
            fill(topic, 500, 200, first)
            written(first + 198)
            before, spent = spent, sum(process.cpu_times()[:2])
            cost, resident = (spent - before) / 200 * 1000, megabytes(running, "VmRSS")
            print(f"windows {first:4} to {first + 200:4}: {cost:5.1f} ms of CPU each, {resident:.0f} MB")


if __name__ == "__main__":
    infra("up", "kafka")
    warm_up()
    for name in sys.argv[1:] or ["rate", "packed", "delay", "memory", "windows"]:
        globals()[name]()
