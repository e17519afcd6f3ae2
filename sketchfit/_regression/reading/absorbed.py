"""Absorbs fixed effects: subtracts each level's means from the second moments, in integers, so no digit is lost.

A level here is one value of the `--absorb` fields, such as one user, and its key is a hash of that value. The second
moments are the sums of the products of every two columns. Least squares on what is left of them has the slopes of a fit
with an intercept for each level (Frisch, Waugh and Lovell).

A cluster is the rows that share a value of `--cluster_field`, whose errors may be correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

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

EXTRA_BITS = 100
"""How many more bits a level's means get than its values have."""

_AT_ONCE = 2**15  # levels in one batch: Python's integers take far more memory than their digits


@dataclass(frozen=True, eq=False)
class AbsorbedLevels:
    """A window's absorbed levels (the values of `--absorb`) that have any weight, by ascending key."""

    keys: Words
    counts: Words
    weights: Floats
    means: Floats
    """Each level's means of the features and the target, less those of all rows."""
    clusters: Words | None
    """The key of each level's cluster. None if there are no clusters, or if some level has rows in several."""
    within: TableMoments
    """The moments about each level's own means. Its `means` are those of all rows."""
    by_cluster: NDArray[np.object_] | None
    """Each cluster's part of `within`, as fixed-point integers with `EXTRA_BITS` more bits than the sketch's moments.

    It is None in a small window, and whenever `clusters` is None.
    """
    orphan_groups: int
    """How many other levels were left out, because rows that they never had were deleted from them."""

    def __len__(self) -> int:
        return len(self.keys)

    def __bool__(self) -> bool:
        return True

    @property
    def lost_freedom(self) -> float:
        """The degrees of freedom that the levels take, beyond the one that the fit's own intercept takes.

        A row that is alone in its level is fitted perfectly, so all of its weight is taken out.
        """
        return float(np.where(self.counts == 1, self.weights, 1).sum()) - 1

    def demeaned(self, rows: Rows, shape: Shape) -> Rows:
        """The rows less their levels' means, plus those of all rows. Rows of levels that are not here are left out."""
        rows = rows[np.isin(level_keys(rows, shape), self.keys)]
        own = self.means[self.keys.searchsorted(level_keys(rows, shape))]
        return replace(rows, values=rows.features - own[:, :-1], targets=rows.targets - own[:, -1])


def levels_of_rows(rows: Rows, shape: Shape) -> AbsorbedLevels:
    """Computes the absorbed levels of a small sketch from its stored changes."""
    tables, moments = GroupTables(shape, {LEVELS: layouts_of(shape)[LEVELS]}), MomentSums(grid_of(shape))
    tables.apply(rows)
    moments.apply(rows, rows.features, np.array([rows.targets, np.ones(len(rows))]))
    return read_levels(tables.export()[LEVELS], moments.export(), shape, None)


def read_levels(groups: Groups, moments: Moments, shape: Shape, of_clusters: Groups | None) -> AbsorbedLevels:
    """Computes the absorbed levels from their sums (`groups`) and the window's moments.

    `of_clusters` is the table of each cluster's moments, if the sketch has one.
    """
    width, sums, unit = len(shape.features) + 1, moments.matrix(0), 2 ** (FRACTION_BITS + EXTRA_BITS)
    counts, places = groups.counts, np.flatnonzero(groups.is_held)
    weights = groups.digits[places, 1 + width] if shape.weighted else counts[places, None]
    is_stray = (counts[places] <= 0) | (weights[:, -1] < 0)
    kept = places[~is_stray & weights.any(axis=1)]
    clusters = _clusters_of(groups.digits[kept, -2:], counts[kept]) if shape.cluster_field else None
    if clusters is None or of_clusters is None:
        of_clusters, own_clusters = None, np.zeros(len(kept), np.intp)
    else:
        # A table with too many clusters has merged (folded) them into fewer groups, which have keys of their own.
        keys = of_clusters.layout.folded(clusters) if of_clusters.is_past_limit else clusters
        own_clusters = of_clusters.keys.searchsorted(keys)

    between = np.zeros((1 if of_clusters is None else len(of_clusters), width, width), object)
    centres = sums[-1, :-1] * unit // (sums[-1, -1] or 1)
    totals, means = np.empty(len(kept)), np.empty((len(kept), width))
    for some in (slice(start, start + _AT_ONCE) for start in range(0, len(kept), _AT_ONCE)):
        own = groups[kept[some]]
        firsts, exact_totals = own.sums(slice(width)), own.sum_of((width,) * shape.weighted)
        exact_means = (firsts << EXTRA_BITS) // exact_totals[:, None]
        for column in range(width):
            np.add.at(between[:, column, column:], own_clusters[some], firsts[:, [column]] * exact_means[:, column:])
        totals[some], means[some] = in_units(exact_totals, shape.weighted), (exact_means - centres).astype(float) / unit
    between += np.triu(between, 1).swapaxes(1, 2)

    within = (sums[:-1, :-1] << EXTRA_BITS) - between.sum(axis=0)
    is_constant = within.diagonal() == 0
    within[is_constant] = within[:, is_constant] = 0  # all that is left there is the rounding of other columns' means
    within = replace(TableMoments.of(moments, 0), _numerators=within, _denominator=sums[-1, -1] << EXTRA_BITS or 1)
    by_cluster = None if of_clusters is None else (of_clusters.moments()[:, :-1, :-1] << EXTRA_BITS) - between
    found = totals, means, clusters, within, by_cluster, int(is_stray.sum())
    return AbsorbedLevels(groups.keys[kept], counts[kept], *found)


def _clusters_of(digits: Words, counts: Words) -> Words | None:
    """Each level's cluster key, or None if some level has rows in several clusters.

    `digits` has two sums for each level: that of its rows' cluster keys, and that of a second hash (`check_of`) of
    those keys. If all rows share a cluster, the first mean is its key and the second mean is that key's hash.
    """
    quotients, rest = np.zeros((2, len(counts), 2), np.int64)
    for place in reversed(range(digits.shape[2])):
        own, rest = np.divmod((rest << BITS) + digits[:, :, place], counts[:, None])
        quotients = (quotients << BITS) + own
    keys = quotients[:, 0] << KEY_SHIFT
    return None if rest.any() or (check_of(keys) != quotients[:, 1]).any() else keys
