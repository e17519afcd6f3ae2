"""Estimates a least-squares problem from the buckets, for a sketch that lacks exact second moments.

The second moments are the sums of the products of every two columns, and they decide a least-squares fit. A bucket is
the sum of the rows that are hashed to it. A centred bucket's products have about the same sum as those of its rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.tables import PeeledTable


def with_buckets(rows: Problem, table: PeeledTable) -> Problem:
    """Joins an estimator's weighted `rows` with the buckets of a sketch without weights, each at half weight.

    That averages two estimates of the moments. The rows give less noise, but know the extreme rows only roughly,
    whereas a bucket contains an extreme row's exact values.
    """
    mean = table.sums.sum(axis=0) / table.counts.sum()
    values = np.vstack([table.sample, mean, table.sums - table.counts[:, None] * mean])
    counts = np.repeat([1.0, 0.0], [len(table.sample) + 1, len(table.counts)])
    weights = np.concatenate([table.repeats, [table.hidden], np.full(len(table.counts), 1 / table.shape.copies)])
    both = Problem.concatenate([rows, Problem(np.column_stack([counts, values[:, :-1]]), values[:, -1], weights, 0.0)])
    return replace(both, weights=both.weights / 2)
