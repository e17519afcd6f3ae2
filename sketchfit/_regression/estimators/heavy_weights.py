"""Mends the heavy rows of a weighted sketch.

A bucket sums its rows' weights apart from their values. A heavy row stands out in one of the two, and what is read for
the other is mostly the noise of its neighbours. A claim on a policy of one day has a huge rate and a tiny weight, but
would be read with the weight of an ordinary policy, or more.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.heavy import SHRINKING, energy
from sketchfit._regression.estimators.metric import Metric

_ALIKE = 32  # of the sample's largest rows tell what weight a large row has
_CLEAR = 5.0  # standard deviations of the noise, beyond which a weight is the row's own


def mended(heavy: Floats, sample: Floats, blur: Floats, metric: Metric) -> Floats:
    """The last column is the weight. `blur` is the variance of each heavy row's noise, in ordinary rows."""
    read, usual = heavy[:, -1], sample[:, -1]
    noise, alike = usual.var() * blur, usual[np.argsort(-_sizes(sample, metric), kind="stable")[:_ALIKE]]
    believed = alike.var() / (alike.var() + noise + 1e-300)
    is_clear = read - usual.mean() > _CLEAR * np.sqrt(noise)
    weights = np.where(is_clear, read, np.maximum(alike.mean() + believed * (read - alike.mean()), 0))

    # Where the weight stands out, it has hidden the noise of the other columns from the shrinking in `heavy`.
    sizes = np.maximum(_sizes(heavy, metric), metric.rank)
    kept = np.sqrt(np.maximum(sizes - SHRINKING * blur * metric.rank, metric.rank) / sizes)
    shrunk = metric.centre + (heavy - metric.centre) * kept[:, None]
    return np.column_stack([np.where(is_clear[:, None], shrunk, heavy)[:, :-1], weights])


def _sizes(rows: Floats, metric: Metric) -> Floats:
    """As if each had the usual weight."""
    return energy((rows - metric.centre)[:, :-1] @ metric.to_white[:-1])
