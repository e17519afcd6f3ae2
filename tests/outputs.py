"""Output folders for the tests of what reads them: from real runs, or with coefficients set by the test."""

from functools import cache

import numpy as np
import pandas as pd

from sketchfit import Sketch
from sketchfit._base.windows import Window
from sketchfit._snapshots.store import SnapshotStore
from tests.scenarios import START, run, write_events

HOSTILE = ["=1+1", "</script><img src=x onerror=alert(1)>", "<b>bold</b>", "../São/Paulo", "a\x1b[2J\nb", "$style"]


def table(count, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, 2)) * [1, 30]
    return features, (rng.random(count) < 1 / (1 + np.exp(features @ [-1, 0.02]))).astype(int)


def fitted(folder, events, *flags):
    """Runs the command on these events, and gives its output folder."""
    source = write_events(folder.with_suffix(".jsonl"), events)
    assert run("--input", source, "--output", folder, "--save_sketch", *flags) == 0
    return folder


def shops(folder, others):
    """Runs the command on forty days of shops. Each named one has a story, and the `others` are steady."""
    rng, days = np.random.default_rng(0), np.arange(40)
    sizes = {f"shop {number}": 60 * (days >= 36) for number in range(others)} | {
        "stopped": 200 * (days < 25),
        "fallen": np.where(days < 39, 200, 20),
        "paused": 200 * ((days < 10) | (days >= 30)),
        "weekdays": 200 * ((days + 2) % 7 < 5),
        "giant": np.where(days == 20, 12_000, 60),
        **dict.fromkeys(("spoilt", "flipped"), np.full(40, 200)),
    }
    rows = pd.concat([pd.DataFrame({"shop": name, "day": days.repeat(own)}) for name, own in sizes.items()])
    rows = rows.assign(id=range(len(rows)), x=rng.normal(size=len(rows)), never=0)
    is_last = rows.day == 39
    rows["y"] = np.where(is_last & (rows.shop == "flipped"), -2, 2) * rows.x + rng.normal(size=len(rows))
    rows["y"] = rows.y.mask(is_last & (rows.shop == "spoilt") & (rows.id % 4 == 0))
    rows.assign(ts=START + 86_400 * rows.day).to_parquet(source := folder / "shops.parquet")
    flags = "--label=y", "--loss=squared", "--features=x,never", "--key_field=shop", "--time_field=ts", "--window=1d"
    assert run("--input", source, "--output", folder / "out", "--save_sketch", *flags) == 0
    return folder / "out"


def put(folder, minute, coefficients, key=None, error=0.1, **changes):
    """Stores a snapshot of the minute after START, or of no window, whose intercept is 0."""
    start = (START + 60 * (minute or 0)) * 10**6
    errors = coefficients and {"intercept": error, "coefficients": dict.fromkeys(coefficients, error)}
    document = _any_snapshot() | {
        "key": key,
        "window": None if minute is None else Window(start, start + 60 * 10**6).to_dict(),
        "status": "ok" if coefficients else "single_class",
        "intercept": 0.0 if coefficients else None,
        "coefficients": coefficients,
        "standard_errors": errors,
        "sketch_errors": errors,
        "encoding": None,
    }
    SnapshotStore(str(folder)).write(document | changes)


@cache
def _any_snapshot():
    sketch = Sketch(["x1", "x2"])
    sketch.insert(*table(200), range(200))
    return sketch.fit().fields
