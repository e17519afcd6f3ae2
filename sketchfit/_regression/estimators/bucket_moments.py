"""Least squares for a sketch that lacks exact second moments, which are then estimated from its buckets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.tables import PeeledTable


def with_buckets(rows: Problem, table: PeeledTable) -> Problem:
    """Joins the weighted `rows` with an unweighted table's buckets, each at half weight, to average their moments.

    The rows have less noise. But they have heavy rows only roughly, and a bucket has their moments exactly.
    """
    mean = table.sums.sum(axis=0) / table.counts.sum()
    values = np.vstack([table.sample, mean, table.sums - table.counts[:, None] * mean])
    counts = np.repeat([1.0, 0.0], [len(table.sample) + 1, len(table.counts)])
    weights = np.concatenate([table.repeats, [table.hidden], np.full(len(table.counts), 1 / table.shape.copies)])
    both = Problem.concatenate([rows, Problem(np.column_stack([counts, values[:, :-1]]), values[:, -1], weights, 0.0)])
    return replace(both, weights=both.weights / 2)
