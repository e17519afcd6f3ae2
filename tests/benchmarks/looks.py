"""A/B tests that are looked at 200 times, and stopped when an interval leaves out 0: how often, and how soon?

Each run inserts rows into a `Sketch` and fits it at every look. Its model has ten independent flags, so that one run
gives ten nearly independent tests.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special

from sketchfit import Sketch


@dataclass(frozen=True)
class Experiment:
    loss: str
    rows: int
    """At the last look."""
    first: int | None = None
    """The rows of the first look, if the looks are to grow by a steady factor. Otherwise they are evenly spaced."""
    rate: float | None = None
    """The chance of an event. Without one, the target is a number."""
    is_skewed: bool = False
    treated: float = 0.5
    robust_errors: bool = False
    effect: float = 0.0
    """In standard errors of the last look."""
    looks: int = 200
    flags: int = 10
    users: int | None = None
    """How many users share the rows, if the flags are theirs and the errors are by user."""
    likeness: float = 1.0
    """The deviation of the users' own effects on a number."""

    def __str__(self):
        target = f"{100 * self.rate:g}% events" if self.rate else "lognormal" if self.is_skewed else "normal"
        looks = f"{self.first or self.rows // self.looks:,} to {self.rows:,}, {'growing' if self.first else 'even'}"
        errors = f", by {self.users:,} users" if self.users else ", robust" * self.robust_errors
        return f"{self.loss}{errors} | {target} | {self.treated:.0%} | {looks}"

    def schedule(self):
        if self.first is None:
            return np.arange(1, self.looks + 1) * self.rows // self.looks
        return np.maximum(np.geomspace(self.first, self.rows, self.looks).round(), self.first + np.arange(self.looks))

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        users = rng.integers(self.users, size=self.rows) if self.users else np.arange(self.rows)
        flags = 1.0 * (rng.random((self.users or self.rows, self.flags)) < self.treated)[users]
        error = 1 / np.sqrt(self.rows * self.treated * (1 - self.treated))
        shifts = (flags - self.treated) @ np.full(self.flags, self.effect * error)
        shifts += self.likeness * rng.normal(size=self.users)[users] if self.users else 0
        if self.rate:
            chances = special.expit(special.logit(self.rate) + shifts / np.sqrt(self.rate * (1 - self.rate)))
            return flags, 1.0 * (rng.random(self.rows) < chances), users
        return (
            flags,
            shifts + (rng.lognormal(0, 1.5, self.rows) if self.is_skewed else rng.normal(size=self.rows)),
            users,
        )


def watch(experiment, seed):
    """Whether each flag is significant: by the ordinary interval or the sequential one, by look, and by flag."""
    (flags, targets, users), names = experiment.draw(seed), [f"x{at}" for at in range(experiment.flags)]
    rows = pa.table({**dict(zip(names, flags.T, strict=True)), "y": targets, "user": users, "id": range(len(users))})
    sketch, found = Sketch(names, loss=experiment.loss, seed=seed, cluster_field=["user"] * bool(experiment.users)), []
    with warnings.catch_warnings(action="ignore"):
        for end in experiment.schedule().astype(int):
            sketch.insert(rows[sketch.rows : end])
            model = sketch.fit(robust_errors=experiment.robust_errors)
            both = model.conf_int(), model.conf_int(sequential=True)
            found.append([[_excludes_zero(each.get(name)) for name in names] for each in both])
    return np.swapaxes(found, 0, 1)


def _excludes_zero(ends):
    return ends is not None and not ends[0] <= 0 <= ends[1]


def outcomes(experiment, seeds, mapper=map):
    """The results of `watch`, with the flags of all runs side by side."""
    return np.concatenate([*mapper(partial(watch, experiment), seeds)], axis=2)


WITHOUT_EFFECT = [
    Experiment("squared", 400),
    Experiment("squared", 20_000, first=2),
    Experiment("squared", 20_000, first=2, is_skewed=True, treated=0.1, robust_errors=True),
    Experiment("squared", 30_000, rate=0.005, treated=0.1, robust_errors=True),
    Experiment("squared", 20_000, first=2, users=5_000),
    Experiment("squared", 20_000, first=2, users=100, likeness=0),
    Experiment("logistic", 2_000, rate=0.3),
    Experiment("logistic", 20_000, first=2, rate=0.3),
    Experiment("squared", 1_000_000, first=100),
    Experiment("logistic", 200_000, first=100, rate=0.3),
]
WITH_EFFECT = [Experiment("squared", 10_000), Experiment("logistic", 10_000, rate=0.3)]
EFFECTS = 2.8, 3.9, 5.6
"""One look at the end finds the first with a chance of 80%. The others are like 1.9 and 4 times the rows."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="large windows get 30%% as many")
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    many, few = range(args.runs), range(max(args.runs * 3 // 10, 1))
    with ProcessPoolExecutor(args.processes) as pool:
        print("| Loss | Target | Treated | Rows at the looks | Tests | Ordinary | Sequential |\n" + "| --- " * 7 + "|")
        for experiment in WITHOUT_EFFECT:
            alarms = outcomes(experiment, many if experiment.rows <= 30_000 else few, pool.map).any(axis=1)
            ordinary, sequential = alarms.mean(axis=1)
            print(f"| {experiment} | {alarms.shape[1]:,} | {ordinary:.0%} | {sequential:.1%} |", flush=True)

        print("\n| Loss | Effect | One look at the end | Sequential | Mean rows used |\n" + "| --- " * 5 + "|")
        for experiment in (replace(each, effect=effect) for each in WITH_EFFECT for effect in EFFECTS):
            ordinary, sequential = outcomes(experiment, many, pool.map)
            found = sequential.any(axis=0)
            used = np.where(found, experiment.schedule()[sequential.argmax(axis=0)] / experiment.rows, 1).mean()
            figures = f"{ordinary[-1].mean():.0%} | {found.mean():.0%} | {used:.0%}"
            print(f"| {experiment.loss} | {experiment.effect} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
