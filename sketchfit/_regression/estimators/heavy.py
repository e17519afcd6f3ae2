"""Finds the heavy rows in one level of buckets: rows so large that they stand out from those summed with them.

A bucket holds the sum of the rows that are hashed to it, and a level is a set of buckets that is cut into blocks. A
copy of each of the level's rows was added to one bucket in each block. The steps are to find a heavy row's copies and
average them, to separate heavy rows that share a bucket, and to shrink each row to allow for the noise that remains.

Everything here is in the whitened coordinates of a `Metric`, in which ordinary rows have unit variance. A row's energy
is its squared length, and a bucket's noise is the energy of its ordinary rows. The sample is the rows that were read
back exactly, and a direction is "seen" if the sample varies in it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.metric import Metric
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.tables import PeeledTable

THRESHOLD = 4.0
"""A row starts to count as heavy at this many times a bucket's noise, and counts fully at twice as many."""
LEAST_NOISE = 6.0
"""The least energy assumed for an ordinary row. With fewer columns, noise would often pass the threshold by chance."""
MATCHING = 4.0
"""Buckets hold the same row if they differ by less than this many times what their noise explains."""
SHRINKING = 2.0
"""How many times the typical noise is taken off a row's energy. Real noise is skewed, so its mean is higher."""
_CLEAR = 12 * MATCHING  # below this many times the noise, any bucket would pass for a sum of others

Indices = NDArray[np.int64]


def impossible_energy(table: PeeledTable, moments: TableMoments) -> Floats:
    """The part of each bucket's energy that no single row can have, and that must therefore be noise.

    An example is 30 in a column that is always 0 or 1. A column is taken to have only two values if its exact variance
    is the one that the sample's least and greatest values would give.
    """
    values, means, variances = table.sample[:, : len(moments.means)], moments.means, moments.covariance.diagonal()
    low, high = values.min(axis=0), values.max(axis=0)
    chosen = np.flatnonzero((high > low) & np.isclose((means - low) * (high - means), variances, rtol=1e-6, atol=0))
    centres = table.sums[:, chosen].sum(axis=0) / table.counts.sum()
    below, above = centres - low[chosen], high[chosen] - centres
    beyond = (table.sums[:, chosen] - np.outer(table.counts, centres)) ** 2 - np.maximum(below, above) ** 2
    return np.maximum(beyond, 0) @ (1 / (below * above + 1e-3 * variances[chosen]))


def visibility(energies: Floats, noise: float | Floats) -> Floats:
    """How fully a row of this energy counts as heavy among buckets with this noise, from 0 to 1."""
    return np.clip(energies / (THRESHOLD * noise) - 1, 0, 1)


def extract(buckets: Floats, blocks: Indices, heavy: Indices, noise: float, metric: Metric) -> tuple[Floats, Indices]:
    """Estimates the heavy rows in the buckets whose indexes are `heavy`. `blocks` has each bucket's block.

    Returns one row for each copy that was found, and the index of a bucket that holds that row alone. Heavy rows that
    share a bucket can cancel each other's loss, so they are separated where other buckets tell how.
    """
    buckets, covers = _unmask(buckets, heavy, noise, metric)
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
    """Each row's squared length."""
    return np.einsum("ij,ij->i", rows, rows)


def _nearest(rows: Floats, candidates: Floats, beyond: float = 0) -> Indices:
    """The index of each row's nearest candidate, among those whose squared distance is at least `beyond`."""
    halves, nearest = energy(candidates) / 2, []
    for piece in np.array_split(rows, len(rows) * len(candidates) // 2**16 + 1):  # each stays in the cache
        closeness = piece @ candidates.T
        closeness -= halves
        if beyond:
            closeness[closeness > (energy(piece)[:, None] - beyond) / 2] = -np.inf
        nearest.append(np.argmax(closeness, axis=1))
    return np.concatenate(nearest)


def _unmask(buckets: Floats, heavy: Indices, noise: float, metric: Metric) -> tuple[Floats, Indices]:
    """Separates a rare heavy row from a common one that masks it, by being in the same bucket.

    Such a bucket equals another heavy one, except in directions in which the sample does not vary. Returns the buckets
    with the masking rows subtracted, and for each masking row the index in `heavy` of a bucket that holds a similar row
    alone.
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
    """The indexes in `found` of the buckets to use as rows. One that is the sum of two others is replaced by those.

    `matches` says in how many blocks each bucket's row was found.
    """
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
    """Shrinks each row by the energy of its noise, but not below the energy of an ordinary row.

    Noise would otherwise put a row far on one side of the fit or the other, at random. Directions that the sample does
    not see, such as a rare category, hold no noise and stay as they are.
    """
    held = np.maximum(metric.seen_energy(rows), metric.rank)
    kept = np.sqrt(np.maximum(held - SHRINKING * noise, metric.rank) / held)
    return rows * np.where(metric.seen, kept[:, None], 1)
