"""Takes each absorbed level's means out of the moments, in whole numbers, so that no digit is lost.

Least squares on what is left has the slopes of a fit with an intercept for each level (Frisch, Waugh and Lovell).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.group_tables import KEY_SHIFT, LEVELS, GroupTables, check_of, layouts_of, level_keys
from sketchfit._sketch.groups import Groups, in_units
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.limbs import BITS
from sketchfit._sketch.moments import Moments, MomentSums, grid_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape

_EXTRA_BITS = 100  # of a level's means, beyond those of its values
_AT_ONCE = 2**15  # levels. Python's integers take far more memory than their digits


@dataclass(frozen=True, eq=False)
class AbsorbedLevels:
    """The levels that have any weight, by ascending key."""

    keys: Words
    counts: Words
    weights: Floats
    means: Floats
    """Each level's means of the features and the target, less those of all rows."""
    clusters: Words | None
    """The key of each level's cluster. None if there are no clusters, or if some level has rows in several."""
    total: TableMoments
    within: TableMoments
    """The moments about each level's own means. Its `means` are those of all rows."""
    strays: int
    """How many other levels were left out, because they have lost rows that they never had."""

    def __len__(self) -> int:
        return len(self.keys)

    def __bool__(self) -> bool:
        return True

    @property
    def lost_freedom(self) -> float:
        """The degrees of freedom that the levels take, less one. A row alone in its level tells nothing."""
        return float(np.where(self.counts == 1, self.weights, 1).sum()) - 1

    def demeaned(self, rows: Rows, shape: Shape) -> Rows:
        """The rows less their levels' means, plus those of all rows. One whose level is not here has no weight."""
        own = self.means[self.keys.searchsorted(level_keys(rows, shape)).clip(max=len(self) - 1)]
        return replace(rows, values=rows.features - own[:, :-1], targets=rows.targets - own[:, -1])


def levels_of_rows(rows: Rows, shape: Shape) -> AbsorbedLevels:
    """The levels of a sketch that has kept its changes."""
    tables, moments = GroupTables(shape, {LEVELS: layouts_of(shape)[LEVELS]}), MomentSums(grid_of(shape))
    tables.apply(rows)
    moments.apply(rows, rows.features, np.array([rows.targets, np.ones(len(rows))]))
    return read_levels(tables.export()[LEVELS], moments.export(), shape)


def read_levels(groups: Groups, moments: Moments, shape: Shape) -> AbsorbedLevels:
    width, sums, total = len(shape.features) + 1, moments.matrix(0), TableMoments.of(moments, 0)
    between, unit = np.zeros((width, width), object), 2 ** (FRACTION_BITS + _EXTRA_BITS)
    centres = sums[-1, :-1] * unit // (sums[-1, -1] or 1)
    places, strays = np.flatnonzero(groups.is_held), 0
    kept, weights, means = [places[:0]], [np.zeros(0)], [np.zeros((0, width))]
    for some in (places[start : start + _AT_ONCE] for start in range(0, len(places), _AT_ONCE)):
        own = groups[some]
        totals = own.sum_of((width,) * shape.weighted)
        strays += int((is_stray := (own.counts <= 0) | (totals < 0)).sum())
        is_kept = ~is_stray & (totals > 0)
        firsts, totals = own[is_kept].sums(slice(width)), totals[is_kept]
        exact = (firsts << _EXTRA_BITS) // totals[:, None]
        for column in range(width):
            between[column, column:] += firsts[:, column] @ exact[:, column:]
        kept.append(some[is_kept])
        weights.append(in_units(totals, shape.weighted))
        means.append((exact - centres).astype(float) / unit)
    within = (sums[:-1, :-1] << _EXTRA_BITS) - between - np.triu(between, 1).T
    is_constant = within.diagonal() == 0
    within[is_constant] = within[:, is_constant] = 0  # all that is left there is the rounding of other columns' means
    within = replace(total, _numerators=within, _denominator=sums[-1, -1] << _EXTRA_BITS or 1)
    held = np.concatenate(kept)
    counts = groups.counts[held]
    clusters = _clusters_of(groups.digits[held, -2:], counts) if shape.cluster_field else None
    found = np.concatenate(weights), np.concatenate(means), clusters, total, within, strays
    return AbsorbedLevels(groups.keys[held], counts, *found)


def _clusters_of(digits: Words, counts: Words) -> Words | None:
    """Divides each level's sums of its rows' cluster keys, and of their checks, by its rows."""
    quotients, rest = np.zeros((2, len(counts), 2), np.int64)
    for place in reversed(range(digits.shape[2])):
        own, rest = np.divmod((rest << BITS) + digits[:, :, place], counts[:, None])
        quotients = (quotients << BITS) + own
    keys = quotients[:, 0] << KEY_SHIFT
    return None if rest.any() or (check_of(keys) != quotients[:, 1]).any() else keys
