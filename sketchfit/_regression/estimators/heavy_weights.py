"""Corrects the weights of heavy rows: the very large rows that are estimated from a sketch's buckets.

A bucket is a sum of several rows, with one total for their weights and one for each of their values. A heavy row stands
out either in its weight or in its values. What is read for the other is mostly noise from the bucket's other rows. For
example, an insurance claim on a policy of one day has a huge rate and a tiny weight, but would be read with the weight
of an ordinary policy, or more. So a heavy row's weight is drawn towards the typical weight of sampled rows of its size,
unless it is clearly above the noise.

The sample is the rows that were read back exactly. The metric gives coordinates in which ordinary rows have unit
variance.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.heavy import SHRINKING, energy
from sketchfit._regression.estimators.metric import Metric
from sketchfit._regression.factor import Factor

_SIGNIFICANT = 3.0  # standard errors, beyond which the weights are taken to depend on a column's size
_CLEAR = 5.0  # standard deviations of the noise, beyond which a weight is the row's own


def with_corrected_weights(heavy: Floats, sample: Floats, blur: Floats, metric: Metric) -> Floats:
    """The heavy rows with corrected weights, which are their last column.

    `blur` is the variance of each heavy row's noise, in units of an ordinary row's variance.
    """
    read, usual = heavy[:, -1], sample[:, -1]
    (expected, variance), noise = _expected_weights(heavy[:, :-1], sample[:, :-1], usual), usual.var() * blur
    believed = variance / (variance + noise + 1e-300)
    is_clear = read - usual.mean() > _CLEAR * np.sqrt(noise)
    weights = np.where(is_clear, read, np.maximum(expected + believed * (read - expected), 0))

    # `heavy.py` shrinks each row towards the centre by as much as is likely to be noise. A row whose weight stands out
    # looks large, and so was hardly shrunk, although its other columns may be mostly noise. Those are shrunk here.
    sizes = np.maximum(_sizes(heavy, metric), metric.rank)
    kept = np.sqrt(np.maximum(sizes - SHRINKING * blur * metric.rank, metric.rank) / sizes)
    shrunk = metric.centre + (heavy - metric.centre) * kept[:, None]
    return np.column_stack([np.where(is_clear[:, None], shrunk, heavy)[:, :-1], weights])


def _expected_weights(heavy: Floats, sample: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of each heavy row's weight, by a log-log regression of sampled weights on the columns."""
    centres, spreads = np.median(sample, axis=0), np.quantile(np.abs(sample - np.median(sample, axis=0)), 0.98, axis=0)
    spreads = np.where(spreads > 0, spreads / 2, np.inf)
    ours, theirs = (np.log(np.maximum(np.abs(rows - centres) / spreads, 1)) for rows in (sample, heavy))
    logs, design = np.log(np.maximum(weights, 1e-3 * weights.mean() + 1e-300)), ours - ours.mean(axis=0)
    inverse = Factor(design.T @ design + np.eye(len(centres))).solve(np.eye(len(centres)))
    powers = inverse @ (design.T @ logs)
    powers *= np.abs(powers) > _SIGNIFICANT * logs.std() * np.sqrt(inverse.diagonal())
    rest = weights / np.exp(ours @ powers)
    factors = np.minimum(np.exp(theirs @ powers), weights.max() / (rest.mean() + 1e-300))
    return rest.mean() * factors, rest.var() * factors**2


def _sizes(rows: Floats, metric: Metric) -> Floats:
    """Each row's squared length in the metric's coordinates, as if it had the typical weight."""
    return energy((rows - metric.centre)[:, :-1] @ metric.to_white[:-1])
