"""Drives a release and this code with the same random events, clocks and kills, and compares what they leave.

    python -m tests.releases.side_by_side RELEASE_FOLDER FIRST_SEED COUNT

Each side runs this file in a process of its own, with its own checkout on the path.
"""

import json
import logging
import math
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from sketchfit._base import times
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import START, rejections, snapshots

MODES = [
    ["--window=1m"],
    ["--window=2m", "--slide=1m"],
    ["--window=1m", "--cumulative"],
    ["--window=1m", "--allowed_lateness=1m"],
    ["--window=3m", "--slide=1m", "--allowed_lateness=0s"],
    ["--window=1m", "--cumulative", "--allowed_lateness=30s"],
    ["--window=1m", "--early=5s"],
    ["--window=1m", "--upsert"],
    ["--window=1m", "--event_id_field=event"],
    ["--window=1m", "--key_field="],
    ["--window=1d", "--window_timezone=Europe/Berlin"],
]
EXACTLY = ("key", "window", "final", "amended", "changes", "rows", "rejected", "status")


def events_of(rng, upserts, stretch):
    """Inserts, updates, deletes and bad values for up to 30 keys of very unequal size, some of them very late."""
    rows, keys, count = {}, rng.choice([1, 3, 30]), rng.choice([150, 600, 3000])
    for number in range(count):
        if rows and (fate := rng.random()) < 0.2:
            old = rows.pop(rng.choice([*rows][-rng.choice([20, count]) :]))
            if fate < 0.1:
                yield {"op": "delete", **old, "event": number}
                continue
            new = rows[old["id"]] = old | {"x1": rng.gauss(0, 1)}
            yield (new if upserts else {"op": "update", "before": old, "after": new}) | {"event": number}
            continue
        second = 300 * number / count * (rng.random() if rng.random() < 0.05 else 1)
        row = {"id": number, "ts": round(START + second * stretch, 3), "shop": f"s{int(keys * rng.random() ** 3)}"}
        row |= {"x1": rng.gauss(0, 1), "x2": rng.gauss(0, 1), "y": rng.randint(0, 1)}
        if rng.random() < 0.01:
            yield row | {"x1": "wet", "event": number}
        else:
            rows[number] = row
            yield row | {"event": number}


def life_of(seed, limits=()):
    """The snapshots and the rejections that a stream leaves. `limits` are names to patch, with their values."""
    rng, flags, clock = random.Random(seed), MODES[seed % len(MODES)], SimpleNamespace(micros=1_800_000_000 * 10**6)
    events = [*events_of(rng, "--upsert" in flags, 1440 if "--window=1d" in flags else 1)]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(patch.object(times, "time", SimpleNamespace(time_ns=lambda: clock.micros * 1000)))
        stack.enter_context(redirect_stdout(StringIO()))
        for context in (patch("os.fsync"), *(patch(name, value) for name, value in limits)):
            stack.enter_context(context)
        stream = Simulation(Path(folder), clock, *flags, "--idle_timeout=8s", partitions=rng.randint(1, 2))
        stack.enter_context(stream.running)
        most = len(events) // rng.choice([2, 6])
        while events:
            size = rng.randint(1, most)
            events, sent = events[size:], events[:size]
            stream.send(sent + rng.sample(sent, 1) * ("--event_id_field=event" in flags))
            for _ in range(rng.randint(1, 3)):
                stream.step(rng.randint(most // 3, most), rng.choice([0.2, 1, 4, 30]))
            rng.choice([stream.checkpoint, stream.checkpoint, stream.start, lambda: None])()
        for seconds in (1, 4, 4, 30, 100, 100, 100, 100):
            stream.step(seconds=seconds)
        rejected = Counter(f"{each['code']} {each['event']}" for each in rejections(stream.output))
        return {"snapshots": snapshots(stream.output), "rejected": dict(rejected)}


def differences(ours, theirs):
    """Revisions may differ, since they count the snapshots that were written on the way."""
    if ours["rejected"] != theirs["rejected"] or ours["snapshots"].keys() != theirs["snapshots"].keys():
        yield "other windows or rejections"
        return
    for name, own in ours["snapshots"].items():
        other = theirs["snapshots"][name]
        yield from (f"{name}: {field}" for field in EXACTLY if own[field] != other[field])
        if own["sketch"]["digest"] != other["sketch"]["digest"]:
            yield f"{name}: digest"
        elif own["exact"] and not own["warnings"] and not other["warnings"]:
            fields = ("intercept", "coefficients", "standard_errors")
            yield from (f"{name}: {field}" for field in fields if not is_close(own[field], other[field]))


def is_close(ours, theirs):
    if isinstance(ours, dict):
        return ours.keys() == theirs.keys() and all(is_close(ours[name], theirs[name]) for name in ours)
    return ours == theirs or math.isclose(ours, theirs, rel_tol=1e-7, abs_tol=1e-9)


def side(folder, first, count):
    command, env = [sys.executable, "-P", __file__, first, count], os.environ | {"PYTHONPATH": str(folder)}
    return map(json.loads, subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__" and len(sys.argv) == 3:
    from tests import quick

    quick.pytest_configure()
    logging.disable(logging.ERROR)
    for number in range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2])):
        print(json.dumps(life_of(number)), flush=True)
elif __name__ == "__main__":
    folders, counts = (Path(__file__).parents[2], Path(sys.argv[1]).resolve()), Counter()
    for number, lives in enumerate(
        zip(*(side(each, *sys.argv[2:]) for each in folders), strict=True), int(sys.argv[2])
    ):
        if found := [*differences(*lives)]:
            print(f"seed {number}, {MODES[number % len(MODES)]}: {found[:3]}", flush=True)
        own, other = ([each["revision"] for each in life["snapshots"].values()] for life in lives)
        counts.update(streams=1, different=bool(found), snapshots=len(own), other_revisions=own != other)
    print(dict(counts))
    sys.exit(bool(counts["different"]) or counts["streams"] != int(sys.argv[3]))
