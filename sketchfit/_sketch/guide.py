"""The guide: the extra sums that a sketch keeps when it has a pilot, which is an earlier model of similar data.

For a fixed pilot, all three parts are sums over the rows, so they support deletes and merges. They are not part of the
digest. Each is kept for each table, that is for each class under logistic loss.

- The **totals** are the loss's gradient at the pilot, summed over all rows. For l1 and quantile loss, the slope is
  smoothed over the band in which the best fit is likely to lie.
- The **curvature** is the loss's Hessian at the pilot. It tells how the gradient changes between the pilot and the fit,
  so that an outdated pilot is still useful.
- The **guided sample** is a second set of buckets, which hold the sums of the rows that are hashed to them, and are
  arranged in levels. A row's sampling score is high if it is unusual, near the decision boundary or the fitted value,
  or misclassified. The row lies on level h if that score, divided by a hash of its id, is between 2^h and 2^(h + 1).
  Influential rows thus lie on the deep, sparse levels, where they can be read back (peeled) with known probabilities.
  In all, one to two times as many rows are read back as one level has buckets. Rows below level 0, which are most rows,
  are not stored.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss, loss_kind
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.group_tables import SCORES, GroupTables, guide_layouts_of
from sketchfit._sketch.groups import Groups
from sketchfit._sketch.influence import Influence, influence_of
from sketchfit._sketch.moments import Grid, Moments, MomentSums
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import ADD, Rows
from sketchfit._sketch.shape import MAX_BUCKETS, Shape
from sketchfit._sketch.slots import Slots
from sketchfit._sketch.update import add_rows

LEVELS = 64
"""The number of levels in the guided sample."""


def guided_shape(shape: Shape, pilot: Pilot) -> Shape:
    """The shape of the guided sample. Each level gets half the rows of the last, and the pilot sets its size."""
    return _shape_for_growth(shape, int(pilot.tuning.growth))


@lru_cache(maxsize=64)
def _shape_for_growth(shape: Shape, growth: int) -> Shape:
    return replace(shape, level_ratio=2, buckets=min(growth * shape.buckets, MAX_BUCKETS))


def curvature_grid(shape: Shape) -> Grid:
    """The dimensions of a guide's Hessian: the intercept and the features, for each table."""
    return Grid(shape.tables, 1 + len(shape.features), weighted=False)


@dataclass(frozen=True, eq=False)
class Guided:
    """A guide's contents in canonical form, so that equal guides have equal arrays."""

    pilot: Pilot
    adds: int
    """The net number of `add` events, which add amounts to some features of an existing row.

    A guide with any is unusable: an add does not tell how its row's slope changes.
    """
    totals: NDArray[np.object_]
    """The loss's gradient at the pilot, summed for each table, in multiples of 1 / `influence.UNITS`."""
    buckets: Buckets
    """The buckets of the guided sample."""
    curvature: Moments | None = None
    """The Hessian at the pilot, as the sum of the outer products of the rescaled rows. Release 0.2 kept none."""
    groups: Mapping[str, Groups] = field(default_factory=dict)
    """The gradient and the curvature of each cluster, if the standard errors are clustered or robust."""


class Guide:
    """Accumulates one pilot's gradient, Hessian and guided sample, as rows and other guides are added."""

    def __init__(self, shape: Shape, pilot: Pilot) -> None:
        self.pilot = pilot
        self._adds = 0
        self._totals = np.zeros((shape.tables, len(pilot.terms)), object)
        self._slots = Slots(guided_shape(shape, pilot))
        self._curvature = MomentSums(curvature_grid(shape)) if pilot.version > 1 else None
        self._groups = GroupTables(shape, guide_layouts_of(shape) if pilot.version > 1 else {})

    def apply(self, rows: Rows, direction: int = 1) -> None:
        """Adds valid rows, or with direction -1 subtracts them."""
        influence = influence_of(rows, self.pilot, self._slots.shape)
        self._adds += direction * int((rows.signs == ADD).sum())
        self._totals += direction * influence.totals
        if self._curvature:
            self._curvature.apply(rows, influence.roots, np.empty((0, len(rows))), direction)
        if SCORES in self._groups:
            scaled = (rows.features - self.pilot.terms[1:, 0]) * self.pilot.terms[1:, 1]
            self._groups.apply_scores(rows, direction, self._true_slopes(rows, influence), scaled, influence.roots)
        stored = np.flatnonzero((influence.priorities >= 1) & (rows.signs != ADD))
        if len(stored):
            levels = np.minimum(np.frexp(influence.priorities[stored])[1], LEVELS) - 1
            add_rows(self._slots, rows[stored], direction, levels)

    def add(self, other: Guided, sign: int = 1) -> None:
        """Adds another guide of the same pilot, or with sign -1 subtracts it."""
        self._adds += sign * other.adds
        self._totals += sign * other.totals
        self._slots.add(other.buckets.addresses, other.buckets.cells, sign)
        self._curvature = self._curvature and self._curvature.add(other.curvature, sign)
        self._groups.add(other.groups, sign)

    def export(self) -> Guided:
        curvature = self._curvature.export() if self._curvature else None
        return Guided(
            self.pilot, self._adds, self._totals.copy(), self._slots.export(), curvature, self._groups.export()
        )

    @property
    def nbytes(self) -> int:
        curvature = self._curvature.nbytes if self._curvature else 0
        sample = self._slots.used * self._slots.shape.bucket_bytes
        return self.pilot.terms.nbytes + curvature + self._groups.nbytes + sample

    def _true_slopes(self, rows: Rows, influence: Influence) -> Floats:
        """The loss's slope at each row, up to a constant factor, for the sums by cluster.

        Unlike `influence.slopes`, it is not smoothed for l1 loss, and has opposite signs for the two classes.
        """
        shape = self._slots.shape
        if not issubclass(loss_kind(self.pilot.loss), SmoothLoss):
            influence = influence_of(rows, replace(self.pilot, tuning=self.pilot.tuning._replace(doubt=0.0)), shape)
        return influence.slopes * (1 - 2 * rows.targets) if shape.logistic else influence.slopes


def chances_of(scores: Floats, shares: Floats) -> Floats:
    """Each row's inclusion probability in the guided sample, from its score.

    `shares` has, for each level, the share of its rows that could be peeled.
    """
    return np.minimum(scores[:, None] * 0.5 ** np.arange(LEVELS), 1) @ np.diff(shares, prepend=0)
