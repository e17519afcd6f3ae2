"""Counts a window's rows in each level of its categories and bins. The counts are exact at any size.

## Levels that a window lacks

A model has no estimate for a level or a bin that had no rows in its window. The snapshot lists those in
`unseen_levels`, and their rows get no prediction: `predict` gives a `problem`, Python NaN with a `ModelWarning`, and
SQL NULL. With `--l2` or `--lasso`, such a level is not listed, and is predicted as if its coefficient were 0. With
`--shrink_keys`, it is predicted from the other keys. In a product of two categories, such as `shop*channel`, a
combination without rows is not listed either. It gets the warning `collinear`, and a prediction without that
interaction.

If the baseline is missing, the other levels are compared with the last one that has rows. **Their coefficients then
mean something different than in other windows,** and the warning `absent_baseline` says so. Make the first level or bin
a common one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sketchfit._base.levels import LevelColumns, level_columns
from sketchfit._base.weighted import Floats
from sketchfit._regression.reading.whole import Reading


class LevelCounts(NamedTuple):
    """The number of rows in each level of one categorical or binned term."""

    columns: LevelColumns
    rows: Floats
    """The number of rows in each level, the baseline first."""

    @property
    def unseen(self) -> list[str]:
        """The levels that have no rows."""
        return [level for level, rows in zip(self.columns.levels, self.rows.tolist(), strict=True) if rows < 0.5]

    @property
    def substitute_baseline(self) -> int | None:
        """The index of the level that replaces a baseline without rows (the last that has some), or else None."""
        seen = np.flatnonzero(self.rows >= 0.5)
        return int(seen[-1]) if len(seen) and seen[0] else None


def level_counts(reading: Reading) -> list[LevelCounts]:
    """Counts the rows in each level of each categorical or binned feature.

    A level's column is 1 in its rows and 0 in the others, so the column's sum is its count. That sum has two parts: the
    rows that were read back from the sketch, except those of weight 0, and the rows that remain summed in its buckets.
    Each of those is in `copies` buckets, and `hidden` is their number.
    """
    if not (terms := level_columns(reading.shape.features, reading.shape.encoding)):
        return []
    total, sums = 0.0, np.zeros(1)
    for table in reading.peeled_tables.tables:
        counted = table.repeats * (table.sample[:, -1] > 0 if reading.shape.weighted else 1)
        total += counted.sum() + table.hidden
        sums = sums + counted @ table.sample + table.sums.sum(axis=0) / reading.shape.copies
    return [
        LevelCounts(term, np.append(total - sums[term.columns + term.missing].sum(), sums[term.columns]))
        for term in terms
    ]
