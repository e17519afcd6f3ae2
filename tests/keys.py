"""Generated keys whose coefficients differ by a known spread, and the scores of three ways to model them."""

from itertools import pairwise

import numpy as np
import pandas as pd

from sketchfit._base.windows import Window
from sketchfit._losses import loss_named
from sketchfit._regression.model import analyse_all
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.evidence import evidence_of
from sketchfit._regression.shrinking.fit import analyse_keys
from sketchfit._regression.shrinking.learner import Learner
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from tests.scenarios import START

SMOOTH = "logistic", "squared", "poisson", "gamma", "tweedie"
MEAN = np.array([-0.5, 0.8, -0.4])


def options_for(loss, **more):
    return FitOptions(loss, power=1.5 if loss == "tweedie" else None, **more)


def targets_of(rng, loss, linear):
    mean = np.exp(linear.clip(max=12))
    if loss == "tweedie":
        return rng.gamma(rng.poisson(2 * mean**0.5) + 1e-300, mean**0.5 / 2).round(6)
    return {
        "logistic": lambda: 1.0 * (rng.random(len(mean)) < mean / (1 + mean)),
        "squared": lambda: linear + rng.normal(size=len(mean)),
        "poisson": lambda: 1.0 * rng.poisson(mean),
        "gamma": lambda: rng.gamma(2, mean / 2) + 1e-6,
    }[loss]()


def keyed_rows(seed, loss, sizes, spread, windows=1, passing=0.0):
    """A table of one-minute windows, and each key's lasting coefficients. `passing` is a spread that does not last."""
    rng, parts = np.random.default_rng(seed), []
    truth = MEAN + spread * rng.normal(size=(len(sizes), 3))
    for window in range(windows):
        keys = np.repeat(np.arange(len(sizes)), sizes)
        x, own = rng.normal(size=(len(keys), 2)).round(3), (truth + passing * rng.normal(size=truth.shape))[keys]
        y = targets_of(rng, loss, own[:, 0] + (own[:, 1:] * x).sum(axis=1))
        times = START + 60 * window + rng.uniform(0, 59, len(keys)).round(3)
        parts.append(
            pd.DataFrame({"ts": times, "shop": [f"s{key}" for key in keys], "x1": x[:, 0], "x2": x[:, 1], "y": y})
        )
    table = pd.concat(parts).sort_values("ts", kind="stable", ignore_index=True)
    return table.assign(id=table.index, window=((table.ts - START) // 60).astype(int)), truth


def rows_at_all_scales(seed, keys, windows=1):
    """Like `keyed_rows` for squared loss, but a key's coefficients and its noise grow with its size, as sales do."""
    rng = np.random.default_rng(seed)
    scales = np.exp(rng.normal(0, 1.5, keys))
    table, truth = keyed_rows(seed, "squared", (10 * scales**0.5).clip(2).astype(int), 0.2, windows)
    own = scales[table.shop.str[1:].astype(int)]
    return table.assign(y=(table.y + 5.5) * own), (truth + np.array([5.5, 0, 0])) * scales[:, None]


def sketches_of(table, options, features=("x1", "x2"), **sizes):
    shape, found = Shape(features, logistic=options.logistic, **sizes), {}
    x, y, ids = table[list(features)].to_numpy(float), table.y.to_numpy(float), hash_ids(table.id.to_numpy())
    for key, at in table.groupby("shop").indices.items():
        found[key] = Sketch(shape)
        found[key].apply(Rows(ids[at], np.ones(len(at), np.int8), x[at], y[at]))
    return found


def shrunk(sketches, options, learner=None, number=0):
    """Each key's model, and the prior."""
    prior = (learner or Learner()).next_prior(
        Window(number, number + 1), evidence_of(sketches.items(), options), options
    )
    analyses = analyse_keys([*sketches.values()], [prior] * len(sketches), options)
    return {key: each.model for key, each in zip(sketches, analyses, strict=True)}, prior


def parameters_of(model, field=None):
    own = getattr(model, field) if field else {"intercept": model.intercept, "coefficients": model.coefficients}
    return np.array([own["intercept"], *own["coefficients"].values()], float)


def next_losses(table, loss, features=("x1", "x2")):
    """The mean loss on each next window of a model each, of one for all, and of shrunk ones.

    A key without a model is scored by that of all keys, so that all three score the same rows.
    """
    options, plain, learner = options_for(loss, shrink_keys=True), options_for(loss), Learner()
    windows, totals, values = (
        [own for _, own in table.groupby("window")],
        np.zeros(3),
        loss_named(loss, {"power": 1.5}).values,
    )
    for number, (now, then) in enumerate(pairwise(windows)):
        sketches = sketches_of(now, plain, features)
        (whole,) = analyse_all([*sketches_of(now.assign(shop=""), plain, features, buckets=2**16).values()], plain)
        alone = {key: each.model for key, each in zip(sketches, analyse_all([*sketches.values()], plain), strict=True)}
        design = np.c_[np.ones(len(then)), then[list(features)].to_numpy(float)]
        for at, models in enumerate([alone, {}, shrunk(sketches, options, learner, number)[0]]):
            known = {key: parameters_of(each) for key, each in models.items() if each.coefficients}
            usual = parameters_of(whole.model)
            linear = (design * np.array([known.get(key, usual) for key in then.shop])).sum(axis=1)
            with np.errstate(all="ignore"):
                totals[at] += values(linear, then.y.to_numpy(float)).sum()
    return dict(zip(("each", "one", "shrunk"), totals / sum(map(len, windows[1:])), strict=True))
