"""Seeded histories of rows that are inserted, corrected and deleted, and ways to run the command on them."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np

from pipeline.cli import main

ROOT = Path(__file__).parents[1]
START = 1_714_557_600  # 2024-05-01T10:00:00Z
FLAGS = ["--label=y", "--features=x1,x2", "--time_field=ts", "--time_unit=s", "--key_field=shop", "--buckets=96"]
MODES = {
    "fixed": ["--window=1m"],
    "sliding": ["--window=3m", "--slide=1m"],
    "cumulative": ["--window=1m", "--cumulative"],
}


def history(count, minutes, seed=0):
    """Events in time order, but that a correction comes up to 30 s after its row; and the rows that remain."""
    rng = np.random.default_rng(seed)
    timed, rows = [], []
    for number, time_ in enumerate(np.sort(rng.uniform(START, START + 60 * minutes, count)).round(3).tolist()):
        x1, x2 = rng.normal(size=2).round(3).tolist()
        label, shop = int(rng.random() < 1 / (1 + np.exp(x2 - x1))), "north" if rng.random() < 0.8 else "São/Paulo"
        row = {"id": number, "ts": time_, "shop": shop, "x1": x1, "x2": x2, "y": label}
        timed.append((time_, row))
        fate, later = rng.random(), time_ + rng.uniform(0, 30)
        if fate < 0.05:
            timed.append((later, {"op": "delete", **row}))
        elif fate < 0.1:
            rows.append(row | {"x1": x1 + 1, "y": 1 - label})
            timed.append((later, {"op": "update", "before": row, "after": rows[-1]}))
        else:
            rows.append(row)
    return [event for _, event in sorted(timed, key=lambda pair: pair[0])], rows


def write_events(path, events):
    path.write_text("".join(f"{event if isinstance(event, str) else json.dumps(event)}\n" for event in events))
    return path


def run(*flags):
    """The command's exit status, in this process."""
    return main([str(flag) for flag in flags])


def run_until(condition, *flags, seconds=90):
    """A stream in this process, which spares its start. It gets Ctrl-C once `condition` holds."""
    ended, deadline, usual = threading.Event(), time.monotonic() + seconds, signal.getsignal(signal.SIGTERM)

    def watch():
        while not ended.wait(0.05):
            if signal.getsignal(signal.SIGTERM) != usual and (condition() or time.monotonic() > deadline):
                os.kill(os.getpid(), signal.SIGINT)
                return

    (watcher := threading.Thread(target=watch)).start()
    try:
        assert run(*flags) == 0
    finally:
        ended.set()
        watcher.join()
    assert condition()


def file_digests(folder, events, *flags):
    """What a local run on a file of these events gives."""
    source = write_events(folder / "reference.jsonl", events)
    assert run("--input", source, "--output", folder / "reference", "--overwrite", *flags) == 0
    return digests(folder / "reference")


def snapshots(output):
    paths = sorted(Path(output).rglob("model.json"))
    return {str(path.parent.relative_to(output)): json.loads(path.read_text()) for path in paths}


def without_run(output):
    """A stream's snapshots, but for the identity in which any two streams differ."""
    return {folder: each | {"run": None, "checksum": None} for folder, each in snapshots(output).items()}


def digests(output):
    return {folder: snapshot["sketch"]["digest"] for folder, snapshot in snapshots(output).items()}


def rejections(output):
    paths = sorted(Path(output).glob("rejected/*.jsonl"))
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


class Running:
    """The command in a process of its own, which is killed on leaving the block."""

    def __init__(self, log, *flags, cwd=ROOT, python=sys.executable, start=("-m", "pipeline")):
        self._log = Path(log)
        with self._log.open("w") as file:
            command = [python, *start, *map(str, flags)]
            environment = os.environ | {"PYTHONUNBUFFERED": "1"}
            self.process = subprocess.Popen(command, cwd=cwd, env=environment, stdout=file, stderr=file)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition, seconds=90, pause=0.1):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert self.process.poll() is None, f"it ended:\n{self.log}"
            assert time.monotonic() < deadline, f"still waiting:\n{self.log}"
            time.sleep(pause)
        return found

    def stop(self):
        """Ctrl-C, which must end it cleanly."""
        self.process.send_signal(signal.SIGINT)
        assert self.process.wait(60) == 0, self.log
        assert "Traceback" not in self.log


def follow(topic, folder, *flags):
    stream = ["--input", topic.address, "--output", folder / "out", "--idle_timeout=1s", "--group=watchers"]
    return Running(folder / "log", "--runner=DirectRunner", *stream, *FLAGS, *flags)
