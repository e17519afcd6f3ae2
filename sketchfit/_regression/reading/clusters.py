"""Finds the sums by cluster that a sketch holds for clustered standard errors.

A cluster is the rows that share a value of `--cluster_field`. A small sketch has its rows. A large one has each
cluster's moments (the sums of the products of every two columns) for least squares. For other losses it has each
cluster's score, which is the loss's gradient at a pilot (an earlier model). A guide is the sums that a sketch keeps for
one pilot. A group is one entry of a table of sums: a cluster, or several that share their sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._losses.l1 import L1
from sketchfit._sketch.group_tables import CLUSTERS, SCORES
from sketchfit._sketch.groups import Groups
from sketchfit._sketch.loose import cancelled
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.wire import Contents


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """One sketch's rows or sums by cluster."""

    shape: Shape
    data: Rows | Groups
    """The stored changes of a small sketch, or else a table of sums by cluster."""
    pilot: Pilot | None = None
    """The pilot at which the table's scores (gradients) were taken, or None if the table holds moments."""
    sign: int = 1
    """The sign of this sketch in a merge: 1 if it is added, and -1 if it is subtracted."""

    @property
    def orphan_groups(self) -> int:
        """How many rows or groups show a delete that matches no row of its cluster."""
        if isinstance(self.data, Rows):
            return int((self.data.signs < 0).sum())
        return int((self.data.is_held & (self.data.counts <= 0)).sum())


ClusterParts = Callable[[], Iterable[ClusterSums | None]]
"""A function that yields the `ClusterSums` of each sketch that a window was added up from.

It yields None for a sketch that has no usable ones.
"""


def clusters_of_changes(sketch: Sketch) -> ClusterSums:
    """The clusters of a small sketch, which stores its changes."""
    kept = sketch.kept_changes(borrow=True)
    assert kept is not None
    return ClusterSums(sketch.shape, cancelled(kept, sketch.shape))


def read_clusters(contents: Contents, loss: Loss) -> ClusterSums | None:
    """A large sketch's sums by cluster for this loss, or None if it has none that can be used."""
    shape = contents.buckets.shape
    if contents.moments is None or contents.moments.adds:
        return None
    if isinstance(loss, SmoothLoss) and loss.is_quadratic:
        return ClusterSums(shape, contents.groups[CLUSTERS]) if CLUSTERS in contents.groups else None
    guides = [each for each in contents.guides if SCORES in each.groups and slope_unit(each.pilot, loss)]
    # A pilot of a later generation has been refitted more often, each time with the one before as its own pilot.
    best = max(guides, key=lambda each: each.pilot.tuning.generation, default=None)
    return ClusterSums(shape, best.groups[SCORES], best.pilot) if best else None


def slope_unit(pilot: Pilot, loss: Loss) -> float | None:
    """The factor that turns the slopes in a table of scores into the loss's own, or None for a pilot of another loss.

    A slope is the derivative of a row's loss by its prediction, and a pilot computes it in a unit of its own. The
    factor is measured at two arbitrary points, which disagree if the pilot has another quantile or Tweedie power.
    """
    if pilot.loss != loss.name or pilot.tuning.variance_penalty:
        return None
    linear, targets = np.array([0.3, 1.5]), np.zeros(2) if loss.has_classes else np.array([2.5, 0.5])
    theirs = [loss.pilot_score(*each, 1e-9, pilot.tuning)[0] for each in zip(linear, targets, strict=True)]
    first, second = slopes_of(loss, linear, targets) / theirs / pilot.tuning.per_weight
    return float(first) if abs(first / second - 1) < 1e-3 else None


def slopes_of(loss: Loss, linear: Floats, targets: Floats) -> Floats:
    """The derivative of each row's loss by its linear prediction."""
    if isinstance(loss, SmoothLoss):
        return np.asarray(loss.derivatives(linear, targets)[0])
    assert isinstance(loss, L1), "a loss is smooth, or has two slopes"
    return np.where(targets > linear, -loss.slopes[0], loss.slopes[1])
