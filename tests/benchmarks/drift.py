"""False alarms and detections of the report's marks: python -m tests.benchmarks.drift [--seeds 20]

Each series has 104 windows of 2,000 rows or so, each fitted exactly. A shift starts at a random window of the second
year, and counts as found if that very window is marked.
"""

import argparse

import numpy as np
import pyarrow.parquet as pq

from pipeline.commands.report.drift import LEAST_HISTORY, unusual
from sketchfit._regression.options import FitOptions
from tests.datasets import dataset_path
from tests.tables import analysis_of, load, parameters_of

WINDOWS = 104


def fitted(windows):
    models = [analysis_of(*rows, FitOptions()).model for rows in windows]
    errors = [np.hypot(parameters_of(each.standard_errors), parameters_of(each.sketch_errors)) for each in models]
    return np.array([parameters_of(vars(each)) for each in models]), np.array(errors)


def series(kind, width, rng, shift_at=WINDOWS, shift=0.5):
    """Features are correlated, and windows vary threefold in size. The shift is in the first coefficient."""
    truth, phases = rng.normal(size=width) / np.sqrt(width), rng.uniform(0, 7, width)
    for window in range(WINDOWS):
        count = int(rng.uniform(1000, 3000))
        features = rng.normal(size=(count, width)) + 0.5 * rng.normal(size=(count, 1))
        period = {"steady": np.inf, "yearly": 52, "weekly": 7}[kind]
        own = (
            truth + 0.2 * np.sin(phases + 2 * np.pi * window / period) + shift * (window >= shift_at) * np.eye(width)[0]
        )
        yield features, 1.0 * (features @ own + rng.logistic(size=count) > 0)


def simulated(kind, width, seeds):
    alarms, found, blamed = [], [], []
    for rng in map(np.random.default_rng, seeds):
        at = int(rng.integers(52, WINDOWS))
        alarms.append(len(unusual(*fitted(series(kind, width, rng)))) / (WINDOWS - LEAST_HISTORY - 1))
        marks = {mark.place: mark for mark in unusual(*fitted(series(kind, width, rng, at)))}
        found.append(at in marks)
        blamed += [np.abs(marks[at].surprises).argmax() == 1] if at in marks else []
    first = f"{np.mean(blamed):.0%}" if blamed else ""
    print(f"| {kind}, {width} features | {np.mean(alarms):.1%} | {np.mean(found):.0%} | {first} |", flush=True)


def flights():
    features, targets = load("flights")
    weeks = pq.read_table(dataset_path("flights")).drop_null()["ts"].to_numpy().astype("datetime64[W]")
    marks = unusual(*fitted((features[weeks == week], targets[weeks == week]) for week in np.unique(weeks)))
    print(
        f"flights: {len(marks)} of {len(np.unique(weeks))} weeks, from",
        *np.unique(weeks)[[mark.place for mark in marks]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first_seed", type=int, default=0)
    args = parser.parse_args()
    print("| Series | False alarms | Shift found | Its feature ranked first |\n| --- | --- | --- | --- |")
    for kind in ("steady", "yearly", "weekly"):
        for width in (4, 20):
            simulated(kind, width, range(args.first_seed, args.first_seed + args.seeds))
    flights()
