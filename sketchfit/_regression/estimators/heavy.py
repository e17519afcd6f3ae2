"""Finds, in one level's buckets, the rows that stand out from the noise of their neighbours.

Everything here is in the coordinates of a `Metric`. A row's energy is its squared length.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.metric import Metric
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.tables import PeeledTable

THRESHOLD = 4.0
"""A row starts to count at this many times the energy of a bucket's noise, and counts fully at twice as many."""
LEAST_NOISE = 6.0
"""The noise is taken to be that of at least so many columns. With fewer, it often passes the threshold by chance."""
MATCHING = 4.0
"""Buckets hold the same row if they differ by less than this many times what their noise explains."""
SHRINKING = 2.0
"""How many times the typical noise is taken off a row. The noise of real data is skewed, so its mean is higher."""
_CLEAR = 12 * MATCHING  # below this many times the noise, any bucket would pass for a sum of others

Indices = NDArray[np.int64]


def impossible_energy(table: PeeledTable, moments: TableMoments) -> Floats:
    """For each bucket, the energy that no single row can have, because it lies in columns that have only two values.

    A column is such if the sample has two, and the exact variance is the one that those two give.
    """
    values, means, variances = table.sample[:, : len(moments.means)], moments.means, moments.covariance.diagonal()
    low, high = values.min(axis=0), values.max(axis=0)
    chosen = np.flatnonzero((high > low) & np.isclose((means - low) * (high - means), variances, rtol=1e-6, atol=0))
    centres = table.sums[:, chosen].sum(axis=0) / table.counts.sum()
    below, above = centres - low[chosen], high[chosen] - centres
    beyond = (table.sums[:, chosen] - np.outer(table.counts, centres)) ** 2 - np.maximum(below, above) ** 2
    return np.maximum(beyond, 0) @ (1 / (below * above + 1e-3 * variances[chosen]))


def visibility(energies: Floats, noise: float | Floats) -> Floats:
    """From 0 to 1: how fully a row of this energy counts among buckets with this noise."""
    return np.clip(energies / (THRESHOLD * noise) - 1, 0, 1)


def extract(buckets: Floats, blocks: Indices, heavy: Indices, noise: float, metric: Metric) -> tuple[Floats, Indices]:
    """One row for each copy of a heavy row, and a bucket that holds it alone.

    Heavy rows that share a bucket can cancel each other's loss, so they are parted where other buckets tell how.
    """
    buckets, covers = _lift_covers(buckets, heavy, noise, metric)
    found = buckets[heavy]
    totals, matches = found.copy(), np.ones(len(heavy))
    for block in np.unique(blocks):
        candidates = buckets[blocks == block]
        asking = np.flatnonzero(blocks[heavy] != block)
        nearest = candidates[_nearest(found[asking], candidates)]
        same = energy(nearest - found[asking]) < 2 * MATCHING * noise
        totals[asking[same]] += nearest[same]
        matches[asking[same]] += 1
    rows = _denoise(totals / matches[:, None], noise / matches, metric)
    sources = np.concatenate([_split(found, blocks[heavy], matches, noise), covers])
    return rows[sources], heavy[sources]


def energy(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def _nearest(rows: Floats, candidates: Floats, beyond: float = 0) -> Indices:
    """For each row, the nearest candidate whose squared distance is at least `beyond`."""
    halves, nearest = energy(candidates) / 2, []
    for piece in np.array_split(rows, len(rows) * len(candidates) // 2**16 + 1):  # each stays in the cache
        closeness = piece @ candidates.T
        closeness -= halves
        if beyond:
            closeness[closeness > (energy(piece)[:, None] - beyond) / 2] = -np.inf
        nearest.append(np.argmax(closeness, axis=1))
    return np.concatenate(nearest)


def _lift_covers(buckets: Floats, heavy: Indices, noise: float, metric: Metric) -> tuple[Floats, Indices]:
    """Parts a bucket that repeats another heavy one, but for something in directions that the sample does not see.

    A common kind of heavy row can cover a rare one in all of its copies. Returns the buckets without their covers, and
    for each cover a heavy bucket that holds the like of it alone.
    """
    found = buckets[heavy]
    seen, seen_energy = found * metric.seen, metric.seen_energy(found)
    large, rare = seen_energy > _CLEAR * noise, energy(found - seen) > _CLEAR * noise
    asking, plain = np.flatnonzero(large & rare), np.flatnonzero(large & ~rare)
    if not len(asking) or not len(plain):
        return buckets, asking[:0]
    covers = plain[_nearest(seen[asking], seen[plain])]
    alike = energy(seen[asking] - seen[covers]) < 0.01 * seen_energy[asking]
    buckets = buckets.copy()
    buckets[heavy[asking[alike]]] -= found[covers[alike]]
    return buckets, covers[alike]


def _split(found: Floats, blocks: Indices, matches: Floats, noise: float) -> Indices:
    """Which of the buckets to take as rows: all, but one that is the sum of two others gives way to those."""
    sources, seconds = np.arange(len(found)), []
    clear = energy(found) > _CLEAR * noise
    unmatched = np.flatnonzero(clear & (matches < len(np.unique(blocks))))
    for block in np.unique(blocks[unmatched]):
        asking, others = unmatched[blocks[unmatched] == block], np.flatnonzero(clear & (blocks != block))
        if len(others):
            first = others[_nearest(found[asking], found[others], beyond=2 * MATCHING * noise)]
            rest = found[asking] - found[first]
            second = others[_nearest(rest, found[others])]
            explained = energy(rest - found[second]) < 3 * MATCHING * noise
            sources[asking[explained]] = first[explained]
            seconds.append(second[explained])
    return np.concatenate([sources, *seconds])


def _denoise(rows: Floats, noise: Floats, metric: Metric) -> Floats:
    """Takes the noise's energy off each row, down to that of an ordinary row.

    Noise would otherwise put a row far on one side of the fit or the other, at random. Directions that the sample does
    not see, such as a rare category, hold no noise and stay as they are.
    """
    held = np.maximum(metric.seen_energy(rows), metric.rank)
    kept = np.sqrt(np.maximum(held - SHRINKING * noise, metric.rank) / held)
    return rows * np.where(metric.seen, kept[:, None], 1)
