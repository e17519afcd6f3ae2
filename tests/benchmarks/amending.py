"""Closed windows on one machine: python -m tests.benchmarks.amending [shuffled|retained|all_at_once|against DIR]"""

import re
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from sketchfit import SnapshotFolder
from sketchfit._sketch.sketch import warm_up
from tests.benchmarks.load import FLAGS, TEMPLATES, fill
from tests.benchmarks.streams import megabytes
from tests.integration.servers import KafkaTopic, infra
from tests.scenarios import ROOT, START, Running

EVENTS, DAYS, DAY_MS = 5_000_000, 365, 86_400_000
MIDNIGHT_MS = START * 1000 // DAY_MS * DAY_MS


@contextmanager
def stream(topic, *flags, cwd=ROOT):
    with tempfile.TemporaryDirectory() as folder:
        command = ["--input", topic.address, "--output", f"{folder}/out", *FLAGS, *flags]
        with Running(f"{folder}/log", *command, cwd=cwd) as running:
            running.until(lambda: "Ctrl-C" in running.log or "events " in running.log, pause=0.02)
            yield running, Path(folder, "out")
            assert not Path(folder, "out/rejected").exists()


@contextmanager
def a_year(shuffled):
    """A last day's few events close all the others."""
    numbers = np.random.default_rng(0).permutation(EVENTS) if shuffled else np.arange(EVENTS)
    numbers = np.append(numbers, EVENTS + 1000 + np.arange(40))
    with KafkaTopic() as topic:
        for place, number in enumerate(numbers.tolist()):
            value = TEMPLATES[number % len(TEMPLATES)] % (number, MIDNIGHT_MS + DAYS * DAY_MS * number // EVENTS)
            topic.producer.produce(topic.name, value, partition=place % topic.partitions)
            if place % 50_000 == 0:
                topic.producer.flush()
        topic.producer.flush()
        yield topic


def read_the_year(topic, cwd=ROOT):
    """Events a second, from the start of reading until every window is final and whole; and the peak memory."""
    with stream(topic, "--window=1d", cwd=cwd) as (running, out):
        started = time.time()

        def whole():
            return sum(each.rows for each in SnapshotFolder(out) if each.final) >= EVENTS

        running.until(lambda: f"events {EVENTS + 40:,} " in running.log, 900, pause=1)
        running.until(whole, 900, pause=2)
        ended = max(path.stat().st_mtime for path in sorted(out.glob("*/model.json"))[:DAYS])
        revisions = statistics.mean(each.fields["revision"] for each in SnapshotFolder(out))
        digests = [each.fields["sketch"]["digest"] for each in SnapshotFolder(out)][:DAYS]
        return EVENTS / (ended - started), megabytes(running, "VmHWM"), revisions, digests


def shuffled():
    results = []
    for mixed in (False, True):
        with a_year(mixed) as topic:
            results.append(read_the_year(topic))
        print(
            "{}: {:,.0f} events/s, {:.0f} MB, {:.1f} revisions a window".format(
                "shuffled" if mixed else "in order", *results[-1]
            )
        )
    assert results[0][3] == results[1][3]
    print(f"shuffled: {results[1][0] / results[0][0]:.2f} of the in-order rate")


def against(checkout):
    """The in-order year with this checkout and with another, in turns."""
    rates = {ROOT: [], checkout: []}
    with a_year(shuffled=False) as topic:
        for cwd in [ROOT, checkout, checkout, ROOT] * 3:
            rates[cwd].append(read_the_year(topic, cwd)[0])
    ours, theirs = map(statistics.median, rates.values())
    print(f"in order: {ours:,.0f} events/s, {ours / theirs:.2f} of the other checkout's {theirs:,.0f}")
    print(
        "  each run:",
        *(f"{rate:,.0f}" for rate in rates[ROOT]),
        "against",
        *(f"{rate:,.0f}" for rate in rates[checkout]),
    )


def retained():
    """Two streams, with 100 and with 10,000 closed windows of 200 events. They get 40 deletes each, in turns."""
    with ExitStack() as stack:
        runs = {windows: _with_closed_windows(windows, stack) for windows in (100, 10_000)}
        time.sleep(8)
        logged, delays = {n: len(running.log) for n, (_, running, _) in runs.items()}, {n: [] for n in runs}
        for number in range(40):
            for windows, (topic, running, out) in runs.items():
                window = number * windows // 40
                path = sorted(out.glob("2*"))[window] / "model.json"
                row = TEMPLATES[0] % (window * 10**8, (START + 60 * window) * 1000)
                before, sent = path.stat().st_mtime_ns, time.time()
                topic.send(['{"op":"delete",' + row[1:].decode()])
                running.until(lambda path=path, before=before: path.stat().st_mtime_ns != before, pause=0.01)
                delays[windows].append(time.time() - sent)
        for windows, (_, running, out) in runs.items():
            took = map(float, re.findall(r"checkpoint took ([\d.]+) ms", running.log[logged[windows] :]))
            disk, own = sum(path.stat().st_size for path in out.glob(".retained/*/*")), delays[windows]
            print(f"{windows:,} windows: {megabytes(running, 'VmRSS'):.0f} MB, {disk / 1e6:.1f} MB on disk")
            print(f"  a checkpoint takes {statistics.median(took):.1f} ms")
            print(f"  a delete takes {statistics.median(own):.2f} s, at worst {max(own):.2f} s")


def all_at_once():
    """10,000 keys' windows close together. The run is stopped while it writes them, and then resumed."""
    with KafkaTopic() as topic, tempfile.TemporaryDirectory() as folder:
        for number in range(1_000_000 + 400):
            seconds = number * 60 // 1_000_000 if number < 1_000_000 else 70
            value = TEMPLATES[number % len(TEMPLATES)] % (number, (START + seconds) * 1000)
            if number % 50_000 == 0:
                topic.producer.flush()
            topic.producer.produce(topic.name, b'{"k":%d,' % (number % 10_000) + value[1:], partition=number % 4)
        topic.producer.flush()
        command = [
            "--input",
            topic.address,
            "--output",
            out := Path(folder, "out"),
            *FLAGS,
            "--key_field=k",
            "--verbose",
        ]
        for keys in (3000, 10_000):
            with Running(f"{folder}/log", *command, "--idle_timeout=1d") as running:
                running.until(lambda keys=keys: len(list(out.glob("key=*"))) >= keys, 900, pause=0.5)
                asked = time.monotonic()
                running.stop()
                took = time.monotonic() - asked
            first = min(path.stat().st_mtime for path in out.glob("key=*"))
            logged = re.findall(r"(\S+) DEBUG: the checkpoint", running.log)
            saved = sorted([first] * (keys < 10_000) + [datetime.fromisoformat(each).timestamp() for each in logged])
            longest = max(after - before for before, after in pairwise(saved) if before >= first)
            print(f"at {keys:,} keys: stopped in {took:.1f} s, saved every {longest:.1f} s")


def _with_closed_windows(windows, stack):
    topic = stack.enter_context(KafkaTopic())
    running, out = stack.enter_context(stream(topic, "--idle_timeout=1d", "--verbose"))
    for first in range(0, windows + 1, 100):
        fill(topic, 200, count := min(100, windows + 1 - first), first)
        running.until(lambda closed=first + count - 1: len(list(out.glob("2*"))) >= closed, 900, pause=0.3)
    return topic, running, out


if __name__ == "__main__":
    infra("up", "kafka")
    warm_up()
    if sys.argv[1:]:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        shuffled()
        retained()
        all_at_once()
