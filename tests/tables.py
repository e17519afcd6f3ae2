"""Whole data sets as arrays, for the tests and benchmarks of accuracy."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow.parquet as pq

from sketchfit._regression.model import analyse
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from tests.datasets import dataset_path

LABELS = {"kddcup": "attack", "covertype": "lodgepole", "claims": "claim"}
FLIGHT_FEATURES = ["dep_delay", "distance", "air_time", "dep_hour"]

BEST_KNOWN = {
    ("kddcup", "logistic"): 0.0167788,
    ("kddcup", "l1"): 0.027097,
    ("covertype", "logistic"): 0.513486,
    ("covertype", "l1"): 0.318336,
    ("flights", "logistic"): 0.235691,
    ("flights", "l1"): 11.07495,
    ("claims", "logistic"): 0.193315,
    ("synthetic", "logistic"): 0.691433,
}
"""The least mean loss on all rows that independent solvers have reached."""


@lru_cache(maxsize=2)
def load(name, logistic=True):
    """The features and the targets of a public data set, or of a generated one."""
    if name == "synthetic":
        return paper_synthetic()
    if name in GENERATED:
        return generate(name, logistic)
    if name == "wide_student":
        return generate("student", logistic, width=50)
    table = pq.read_table(dataset_path(name))
    if name == "flights":
        features, label = FLIGHT_FEATURES, "late" if logistic else "arr_delay"
    else:
        features, label = [column for column in table.column_names if column not in ("id", LABELS[name])], LABELS[name]
    table = table.select([*features, label]).drop_null()
    values = np.column_stack([column.to_numpy().astype(float) for column in table.columns])
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


def paper_synthetic(n=20_000, d=100):
    """The paper's set of 2n rows, whose optimum hangs on d of them."""
    rows = [-np.ones((n - n // 10 - 2 * d, d)), np.ones((n // 10, d)), np.full((d, d), -n), n * np.eye(d)]
    return np.vstack([*rows, np.zeros((n, d))]), np.repeat([1.0, 0.0], n)


GENERATED = {
    "normal": lambda rng, size: rng.normal(size=size),
    "student": lambda rng, size: rng.standard_t(3, size),
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
    "lognormal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "scaled_rows": lambda rng, size: rng.normal(size=size) / np.sqrt(rng.chisquare(2, (size[0], 1)) / 2),
    "rare_flags": lambda rng, size: 4.0 * (rng.random(size) < np.geomspace(0.5, 1e-4, size[1])),
    "outliers": lambda rng, size: rng.normal(size=size) * np.where(rng.random((size[0], 1)) < 2e-4, 1e4, 1),
}


def generate(name, logistic, rows=300_000, width=20, seed=0):
    """A linear model on independent features, with 2% of the labels flipped or with Student-t noise."""
    rng = np.random.default_rng(seed)
    features = GENERATED[name](rng, (rows, width))
    signal = features @ rng.normal(size=width) / np.sqrt(width)
    if logistic:
        return features, ((signal + rng.logistic(size=rows) > 0) ^ (rng.random(rows) < 0.02)).astype(float)
    return features, signal + rng.standard_t(3, rows)


def inserts(features, targets, weights=None, first_id=0):
    ids = hash_ids(first_id + np.arange(len(targets)))
    return Rows(ids, np.ones(len(targets), np.int8), np.asarray(features, float), np.asarray(targets, float), weights)


def sketch_of(features, targets, weights=None, pilot=None, **settings):
    names = [f"x{column}" for column in range(features.shape[1])]
    sketch = Sketch(Shape(names, weighted=weights is not None, **settings))
    sketch.follow([pilot] if pilot else [])
    sketch.apply(inserts(features, targets, weights))
    return sketch


def without_groups(sketch):
    """As release 0.3 would have made it."""
    guides = [replace(guide, groups={}) for guide in sketch.contents().guides]
    return Sketch.from_contents(replace(sketch.contents(), groups={}, guides=guides))


def without_moments(sketch):
    """As release 0.2 would have made it."""
    guides = [replace(guide, curvature=None) for guide in sketch.contents().guides]
    return without_groups(Sketch.from_contents(replace(sketch.contents(), moments=None, guides=guides)))


def analysis_of(features, targets, options, weights=None, pilot=None, **settings):
    return analyse(sketch_of(features, targets, weights, pilot, logistic=options.logistic, **settings), options)


USELESS = {
    "signs flipped": lambda features, targets: (-features, targets),
    "other units": lambda features, targets: (features * 1000.0 ** (-1) ** np.arange(features.shape[1]), targets),
    "separable": lambda features, targets: (features, 1.0 * (features[:, 0] > features[:, 0].mean())),
    "unseen category": lambda features, targets: (features * (np.arange(features.shape[1]) % 4 > 0), targets),
}
"""Ways to spoil the rows of which a pilot is made. In the last, every fourth feature is always 0."""


def parameters_of(model):
    """The intercept, then the coefficients, from the fields of a model or of its errors. Null becomes NaN."""
    return np.array([model["intercept"], *model["coefficients"].values()], float)
