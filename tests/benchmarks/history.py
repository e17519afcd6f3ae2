"""Readers of 55,000 snapshots, with 11 keys: python -m tests.benchmarks.history [OTHER_CHECKOUT]"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sketchfit._base.times import SECOND
from sketchfit._base.windows import Windows
from sketchfit._snapshots.layout import folder_of
from tests.scenarios import ROOT, START, run, snapshots

KEYS, WINDOWS = 11, 5000
FOLLOW = """
import sys, time, sketchfit
polls = []
def pause(seconds):
    polls.append(time.monotonic())
    if len(polls) > 9:
        peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
        median = sorted(after - before for before, after in zip(polls, polls[1:]))[4]
        print(f"follow: {median * 1000:.2f} ms a poll, {int(peak) / 1000:.0f} MB")
        sys.exit()
time.sleep = pause
list(sketchfit.SnapshotFolder(sys.argv[1]).follow(existing=False))
"""


def fill(folder):
    """Copies of one of the demo's models."""
    assert run("--output", folder / "demo") == 0
    model = next(iter(snapshots(folder / "demo").values()))
    for key in map(str, range(KEYS)):
        for window in (Windows("1h").starting_at((START + 3600 * hour) * SECOND) for hour in range(WINDOWS)):
            (own := folder / "out" / folder_of(key, window)).mkdir(parents=True)
            (own / "model.json").write_text(json.dumps(model | {"key": key, "window": window.to_dict()}, indent=2))
    return folder / "out"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        output = fill(Path(temporary))
        for checkout in (ROOT, *sys.argv[1:]):
            print(checkout, flush=True)
            subprocess.run([sys.executable, "-c", FOLLOW, output], cwd=checkout, check=True)
            for command in (["show", output, "--last=1"], ["report", output]):
                started = time.monotonic()
                subprocess.run(
                    [sys.executable, "-m", "pipeline", *command], cwd=checkout, check=True, capture_output=True
                )
                print(f"{command[0]}: {time.monotonic() - started:.1f} s", flush=True)
