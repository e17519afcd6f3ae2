"""Streams of many keys: python -m tests.benchmarks.keys [--release DIR] [local|flink|scale]...

Every key closes three windows. --release names a checkout of another version to measure too.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from tests.benchmarks.load import FLAGS, TEMPLATES
from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, infra
from tests.scenarios import ROOT, START, Running

WINDOWS = 3
COUNTING = """
import runpy, sys, threading, time
from apache_beam.runners.worker.sdk_worker import GrpcStateHandler as Handler
calls, request = [0], Handler._request
def counted(*arguments):
    calls[0] += 1
    return request(*arguments)
def tell():
    while not time.sleep(0.2):
        print(f"state calls: {calls[0]}", flush=True)
Handler._request = counted
threading.Thread(target=tell, daemon=True).start()
runpy.run_module("pipeline", run_name="__main__")
"""


def fill(topic, keys, rows, first_window=0, windows=WINDOWS):
    """Events in time order, whose keys take turns. A few later ones close the last window."""
    produce, count = topic.producer.produce, keys * rows
    for window in range(first_window, first_window + windows + 1):
        start, is_last = (START + 60 * window) * 1000, window == first_window + windows
        for number, key in enumerate(np.zeros(40, int) - 1 if is_last else np.arange(count) % keys):
            moment = start + (30_000 if is_last else 60_000 * number // count)
            value = TEMPLATES[hash((window, number)) % len(TEMPLATES)] % (window * 10**8 + number, moment)
            produce(topic.name, b'{"shop":"s%d",' % key + value[1:], partition=number // 7 % topic.partitions)
            if number % 50_000 == 0:
                topic.producer.flush()
    topic.producer.flush()


@contextmanager
def stream(topic, cwd, *flags, start=("-m", "pipeline")):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--input", topic.address, "--output", f"{folder}/out", *FLAGS, "--key_field=shop", *flags]
        with Running(f"{folder}/log", *flags, "--idle_timeout=1d", cwd=cwd, start=start) as running:
            yield running, Path(folder, "out")


def written(running, output, keys, first_window=0, windows=WINDOWS):
    """Waits for every key's snapshots, and returns when each was written."""
    names = [time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(START + 60 * at)) for at in range(first_window + windows + 1)]
    spans = [f"{names[at]}_{names[at + 1]}" for at in reversed(range(first_window, first_window + windows))]
    paths = [f"{output}/key=s{key}/{span}/model.json" for span in spans for key in range(keys)]
    for path in paths:
        running.until(lambda path=path: os.path.exists(path), 3600, pause=0.2)
    return [os.stat(path).st_mtime for path in paths]


def usage(running):
    """The seconds of CPU, and the peak memory in GB, with those of any helper processes."""
    helpers = (process := psutil.Process(running.process.pid)).children()
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e6
    seconds = sum(sum(each.cpu_times()[:4]) for each in (process, *helpers))
    return seconds, peak + sum(each.memory_full_info().uss for each in helpers) / 1e9


def local(versions, args):
    with KafkaTopic() as topic:
        fill(topic, args.keys, args.rows)
        for name, cwd in [*versions] * args.repeats:
            started = time.time()
            with stream(topic, cwd, *args.flags) as (running, output):
                seconds = max(written(running, output, args.keys)) - started
                print("{}: {:.1f} s with start-up, {:.1f} s of CPU, {:.2f} GB".format(name, seconds, *usage(running)))


def flink(versions, args):
    """The events wait in the topic, and the time runs from the job's first state call to its last snapshot."""
    infra("up", "flink")
    with KafkaTopic() as topic:
        fill(topic, args.keys, args.rows)
        for number, (name, cwd) in enumerate([*versions] * args.repeats):
            flags = [*ON_FLINK, f"--job_name={topic.name}-{number}", f"--group={topic.name}-{number}", *args.flags]
            with (
                stream(topic, cwd, *flags, start=("-c", COUNTING)) as (running, output),
                FlinkJob(running, f"{topic.name}-{number}"),
            ):
                running.until(lambda: re.search(r"state calls: [1-9]", running.log), 300, pause=0.05)
                started, times = time.time(), written(running, output, args.keys)
                calls, (cpu, memory) = int(re.findall(r"state calls: (\d+)\n", running.log)[-1]), usage(running)
            rate, closing = len(times) / (max(times) - started), len(times) / (max(times) - min(times))
            print(f"{name}: {rate:.0f} windows/s, or {closing:.0f} from the first snapshot on", end="; ")
            print(f"{calls / len(times):.2f} state calls each; Python: {cpu:.0f} s of CPU, {memory:.2f} GB", flush=True)


def scale(versions, args):
    """Ten times the keys, each with one window of 20 events and two features. Then `verify`."""
    for keys in (10_000, 100_000):
        with KafkaTopic() as topic:
            fill(topic, keys, 20, windows=1)
            for name, cwd in versions:
                with stream(topic, cwd, "--features=x0,x1", *args.flags) as (running, output):
                    written(running, output, keys, windows=1)
                    cpu, memory = usage(running)
                    running.stop()
                    started = time.time()
                    subprocess.run([sys.executable, "-m", "pipeline", "verify", output], cwd=cwd, check=True)
                    verify = time.time() - started
                print(f"{name}, {keys:,} keys: {cpu:.1f} s of CPU, {memory:.2f} GB; verify {verify:.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["local", "flink", "scale"])
    parser.add_argument("--release", type=Path)
    parser.add_argument("--keys", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=200, help="for each key and window")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--flags", type=str.split, default=[], help="more options, as in --flags='--loss l1'")
    args = parser.parse_args()
    infra("up", "kafka")
    for case in args.cases:
        globals()[case]([("this version", ROOT), *[("the other", args.release)] * bool(args.release)], args)
