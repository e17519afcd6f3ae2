"""Random lives of a stream, with every accident: python -m tests.pipeline.local.histories FIRST_SEED COUNT

Each must end with the right digests or with a refusal, and no revision that was given out may ever go back.
"""

import logging
import os
import random
import re
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from sketchfit import SketchfitError
from sketchfit._base import times
from sketchfit._base.storage import Folder
from sketchfit._input.records import decode_records
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.checksums import has_changed
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.store import SnapshotStore
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import START, run, snapshots
from tests.transforms.streaming.stepping import SPEC

MODES = [
    ["--window=1m"],
    ["--window=1m", "--upsert"],
    ["--window=2m", "--slide=1m", "--event_id_field=event"],
    ["--window=1m", "--cumulative"],
    ["--window=1m", "--precise", "--buckets=24"],
    ["--window=1m", "--retain=100s"],
]


class Killed(BaseException):
    pass


class History:
    def __init__(self, seed, folder, clock):
        self.rng, self.folder, self.out = random.Random(seed), folder, folder / "out"
        self.flags, self.rows, self.sent, self.copies = MODES[seed % len(MODES)], {}, 0, []
        self.keys = self.rng.choice([1, 1, 6, 150])
        self.served, self.accidents, self.writes_left = {}, Counter(), None
        self.stream = Simulation(self.out, clock, *self.flags, "--idle_timeout=3s", partitions=self.rng.randint(1, 2))

    def live(self):
        """Returns how it ended."""
        accidents = [self.kill, self.kill, self.remove, self.cut, self.flip, self.put_back, self.put_back, self.restore]
        accidents += [self.spoil_snapshot, self.spoil_pilot_or_mark]
        refusals = 0
        for _ in range(self.rng.randint(2, 4)):
            try:
                self.work()
                self.keep_copy()
                self.work()
                self.accidents[(accident := self.rng.choice(accidents)).__name__] += 1
                accident()
                self.stream.start()
                self.work()
            except SketchfitError as refusal:
                refusals += 1
                self.recover(refusal)
        for _ in range(10):
            try:
                self.finish()
                return "recovered after a refusal" if refusals else "right"
            except SketchfitError as refusal:
                refusals += 1
                self.recover(refusal)
        raise AssertionError("it never recovers")

    def work(self):
        self.stream.send([self.event() for _ in range(self.rng.randint(1, 25))])
        for _ in range(self.rng.randint(1, 4)):
            self.stream.step(self.rng.randint(4, 30), self.rng.choice([0.2, 4, 30]))
            if self.rng.random() < 0.6:
                self.stream.checkpoint()

    def event(self):
        self.sent += 1
        rng, mark = self.rng, {"event": self.sent}
        if self.rows and (fate := rng.random()) < 0.35:
            old = self.rows.pop(rng.choice([*self.rows]))
            if fate < 0.15:
                return {"op": "delete", **old, **mark}
            new = self.rows[old["id"]] = old | {"x1": rng.gauss(0, 1)}
            return (
                {**new, **mark} if "--upsert" in self.flags else {"op": "update", "before": old, "after": new, **mark}
            )
        moment = START + rng.choice([rng.uniform(0, 1), 1]) * min(2 * self.sent, 170)
        values = {"x1": rng.gauss(0, 1), "x2": rng.gauss(0, 1), "y": rng.randint(0, 1)}
        shop = f"s{int(self.keys * rng.random() ** 2)}"
        self.rows[self.sent] = {"id": self.sent, "ts": round(moment, 3), "shop": shop, **values}
        return self.rows[self.sent] | mark

    def keep_copy(self):
        self.stream.machine.shelf.finish_clearing()
        self.copies.append(copy := Path(tempfile.mkdtemp(dir=self.folder)) / "copy")
        if self.rng.random() < 0.5:
            shutil.copytree(self.out, copy)
            self.stream.checkpoint()  # a plain copy is of a stopped stream, which begins with one
        elif run("backup", self.out, "--output", copy):
            self.copies.pop()  # an accident before has left the folder damaged

    def kill(self):
        self.writes_left = self.rng.randrange(12)
        try:
            self.work()
            self.stream.checkpoint()
            self.stream.start()
        except Killed:
            pass
        finally:
            self.stream.running.close()
            self.writes_left = None

    def pieces(self, folder):
        """All but the snapshots, which are results and not state."""
        self.stream.running.close()
        return sorted(path for path in folder.rglob("*") if not path.relative_to(folder).parts[0].startswith("key="))

    def some_file(self):
        return self.rng.choice([path for path in self.pieces(self.out) if path.is_file() and path.stat().st_size])

    def remove(self):
        _remove(self.rng.choice(self.pieces(self.out)))

    def cut(self):
        os.truncate(path := self.some_file(), self.rng.randrange(path.stat().st_size))

    def flip(self, path=None):
        data = bytearray((path := path or self.some_file()).read_bytes() or b"0")
        data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
        path.write_bytes(data)

    def spoil_snapshot(self):
        self.stream.running.close()
        if paths := sorted(self.out.glob("*/*/model.json")):
            text = (path := self.rng.choice(paths)).read_text()
            at = self.rng.choice([each.start() for each in re.finditer(r"\d", text)])
            path.write_text(f"{text[:at]}{(int(text[at]) + self.rng.randint(1, 9)) % 10}{text[at + 1 :]}")

    def spoil_pilot_or_mark(self):
        self.stream.running.close()
        if paths := sorted([*self.out.glob(".pilots/*/*"), *self.out.glob(".closed/*")]):
            self.rng.choice([self.flip, _remove])(self.rng.choice(paths))

    def put_back(self):
        copy = self.rng.choice(self.copies)
        for old in self.rng.sample(self.pieces(copy), 2) + [copy / ".checkpoint"] * self.rng.randint(0, 1):
            _remove(target := self.out / old.relative_to(copy))
            target.parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if old.is_dir() else shutil.copy)(old, target)

    def restore(self):
        self.stream.running.close()
        shutil.rmtree(self.out)
        shutil.copytree(self.rng.choice(self.copies), self.out)

    def recover(self, refusal):
        """As the message says. It must name a file, or tell that the settings are no longer known."""
        for _ in range(10):
            self.stream.running.close()
            message = str(refusal)
            assert str(self.out) in message, message
            if "delete its .checkpoint" in message:
                (self.out / ".checkpoint").unlink()
            elif ".history/" in message:
                Path(message.partition(" ")[0]).unlink()
            else:
                assert "run.json" in message or "settings" in message, message
                self.stream.job.record.write(Folder(str(self.out)))
            try:
                return self.stream.start()
            except SketchfitError as again:
                refusal = again
        raise AssertionError(f"it refuses for good: {refusal}")

    def finish(self):
        self.stream.step()
        for _ in range(4):
            self.stream.step(seconds=100)
        self.stream.checkpoint()
        stored, job = snapshots(self.out), self.stream.job
        windows, expected, last = job.stream.windows, {}, {each["key"]: name for name, each in sorted(stored.items())}
        for row in self.rows.values():
            starts = [0] if windows.cumulative else windows.starts_around(windows.pane_start(round(row["ts"] * 10**6)))
            for start in starts:
                name = last[row["shop"]] if windows.cumulative else folder_of(row["shop"], windows.starting_at(start))
                expected.setdefault(name, []).append(row)
        for name in last.values() if windows.cumulative else stored.keys() | expected.keys():
            if has_changed((self.out / name / "model.json").read_bytes()):  # it stays so until its next event
                stored[name] = self.served[name]
            if stored[name]["rejected"].get("late"):  # a key with few events can outlive a short retention
                assert "--retain=100s" in self.flags and ClosedWindows(str(self.out)).has_mark(name), name
                continue
            sketch = Sketch(job.options.shape)
            if name in expected:
                sketch.apply(decode_records(expected[name], SPEC).batch.rows)
            assert stored[name]["sketch"]["digest"] == sketch.digest, name
            assert self.served[name]["sketch"] == stored[name]["sketch"], f"a consumer keeps a stale {name}"

    @contextmanager
    def watched(self):
        """A consumer keeps each window's highest revision. A kill comes before a write or a deletion, or after it."""
        history, write = self, SnapshotStore._write

        def deadly(original):
            def change(*args, **given):
                history.count_down()
                result = original(*args, **given)
                history.count_down()
                return result

            return change

        def writing(store, *args, **given):
            if (document := write(store, *args, **given)) and store.root == str(history.out):
                name = folder_of(document["key"], window_of(document))
                before = history.served.get(name)
                assert not before or document["revision"] > before["revision"] or document == before, name
                history.served[name] = document
            return document

        with (
            patch.object(SnapshotStore, "_write", writing),
            patch.object(Folder, "write", deadly(Folder.write)),
            patch.object(Folder, "delete", deadly(Folder.delete)),
            patch.object(Folder, "create", deadly(Folder.create)),
        ):
            yield

    def count_down(self):
        if self.writes_left is not None:
            self.writes_left -= 1
            if self.writes_left < 0:
                raise Killed


def _remove(path):
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def outcome_of(seed):
    """How it ended, and its accidents. Nothing is synced, since no power is cut."""
    clock = SimpleNamespace(micros=1_800_000_000 * 10**6)
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(times, "time", SimpleNamespace(time_ns=lambda: clock.micros * 1000)),
        patch("os.fsync"),
        redirect_stdout(StringIO()),
    ):
        history = History(seed, Path(folder).resolve(), clock)
        with history.watched(), history.stream.running:
            return Counter([history.live()]) + history.accidents


if __name__ == "__main__":
    from tests import quick

    quick.pytest_configure()
    logging.disable(logging.ERROR)
    first, count = map(int, sys.argv[1:])
    outcomes = Counter()
    for seed in range(first, first + count):
        try:
            outcomes += outcome_of(seed)
        except (AssertionError, SketchfitError) as error:
            outcomes["wrong"] += 1
            print(f"seed {seed}: {error!r}"[:300], flush=True)
    print(dict(outcomes))
    sys.exit(bool(outcomes["wrong"]))
