"""Turns a large window's cells (its distinct rows, with their sums) into weighted rows that give the exact fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.feature_names import has_offset
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._regression.problem import Problem
from sketchfit._sketch.group_tables import CELLS, FEATURE_CELLS, cell_product
from sketchfit._sketch.groups import Groups, in_units
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.wire import Contents


@dataclass(frozen=True, eq=False)
class CellTargets:
    """The mean and standard deviation of each cell's targets, with rows weighted by their weight or by its square."""

    totals: Floats
    """Each cell's sum of its rows' weights, or of their squares."""
    means: Floats
    deviations: Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """A window's distinct rows that have any weight, with the targets of each."""

    shape: Shape
    features: Floats
    by_weight: CellTargets
    by_squared_weight: CellTargets
    one_target_each: bool
    """Whether a cell's rows also share their target. Otherwise they share only their features."""
    orphan_groups: int
    """How many cells were left out because their sums are impossible, as after the delete of a row never inserted."""

    def __len__(self) -> int:
        return len(self.features)

    def __bool__(self) -> bool:
        return True

    @cached_property
    def problem(self) -> Problem:
        """One weighted row for each cell.

        A smooth loss's gradient is linear in the target, so the mean target suffices.
        """
        targets = self.by_weight
        return Problem.of_rows(self.features, targets.means, targets.totals, has_offset(self.shape.features))

    def spread_out(self, targets: CellTargets) -> Problem:
        """Weighted rows that also reproduce each cell's sum of squared targets.

        A cell whose targets may differ becomes two rows, at its mean target ± their standard deviation.
        """
        if self.one_target_each:
            return replace(self.problem, weights=targets.totals)
        own = np.append(targets.means - targets.deviations, targets.means + targets.deviations)
        design, weights = np.tile(self.problem.design, (2, 1)), np.tile(targets.totals / 2, 2)
        return replace(self.problem, design=design, targets=own, weights=weights)


def read_cells(contents: Contents, loss: Loss) -> Cells | str:
    """A large sketch's cells, if they determine the fit for this loss. Otherwise it returns the reason, as text."""
    shape, tables = contents.buckets.shape, contents.groups
    if CELLS not in tables:
        return "some of the window's rows were sketched by release 0.3 or an earlier one, which kept no sums by group"
    if not tables[CELLS].is_past_limit:
        return _cells_of(tables[CELLS], shape, one_target_each=True)
    if contents.moments and contents.moments.adds:
        return "the window has add events, which cells cannot follow: send updates instead"
    too_many = f"the window has had more than {tables[CELLS].layout.limit:,} distinct rows of features"
    if FEATURE_CELLS not in tables:
        return f"{too_many} and class"
    if tables[FEATURE_CELLS].is_past_limit:
        return too_many
    if not isinstance(loss, SmoothLoss):
        return f"{too_many} and target, and {loss.name} loss needs each target"
    return _cells_of(tables[FEATURE_CELLS], shape, one_target_each=False)


def _cells_of(groups: Groups, shape: Shape, one_target_each: bool) -> Cells:
    """Converts a table of exact sums by cell to floats, and leaves out the cells whose sums no rows could have."""
    groups, width = groups[groups.is_held], len(shape.features)
    sums = [
        [groups.sum_of(cell_product(shape, weights, targets)) for targets in range(1 if one_target_each else 3)]
        for weights in (1, 2)
    ]
    is_possible = np.all([groups.counts > 0, *map(_are_possible, sums)], axis=0)
    kept = is_possible & (sums[0][0] > 0) & (sums[1][0] > 0)
    targets = []
    for power, (totals, *others) in enumerate(([each[kept] for each in own] for own in sums), 1):
        if one_target_each:
            means, variances = groups.values[kept, width], np.zeros(len(totals))
        else:
            means = in_units(others[0] / totals, 1)
            variances = in_units((others[1] * totals - others[0] ** 2) / totals**2, 2)
        targets.append(CellTargets(in_units(totals, power * shape.weighted), means, np.sqrt(variances)))
    return Cells(shape, groups.values[kept, :width], targets[0], targets[1], one_target_each, int((~is_possible).sum()))


def _are_possible(sums: list[NDArray[np.object_]]) -> NDArray[np.bool_]:
    """Whether any rows could have these sums of a weight, and of that weight times the target and its square."""
    return np.asarray((sums[0] >= 0) & (len(sums) == 1 or sums[2] * sums[0] >= sums[1] ** 2), np.bool_)
