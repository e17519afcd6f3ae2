"""Algorithm 1 of Munteanu, Omlor and Woodruff: hashed levels, whose buckets are fitted as rows, and a uniform level.

A large sketch hashes each row to a level, and adds it to s buckets (sums of rows) of that level, called its copies.
Each level gets b times fewer rows than the one before. Logistic loss has a table of levels for each class.

The paper's level h is the sum of our level h and all deeper ones, and its buckets get the weight b^h / s. Its uniform
level is a uniform sample of rows. For that we use the peeled rows, which are those read back exactly from the buckets.
`tests/benchmarks/experiments/README.md` lists the differences from the paper.

## The paper's estimator

`--estimator paper` is Algorithm 1 of [the paper](docs/explanation/method.md#sums-can-be-undone), for logistic, l1 and
quantile loss. It fits buckets as if they were rows, together with the rows that can be read back. It uses no pilot, and
is exact only up to about `--buckets` rows (in each class, for logistic loss).

- `--levels K` fits the buckets of levels 0 to K − 1. The authors ran the default, 1.
- `--copies 1` gives the authors' earlier sketch, of 2021.
- `--ky_fan SHARE` counts only this share of each level's buckets, those with the largest losses. It is for l1 and
  quantile loss.
- `--random_shift` adds buckets of level 0 together, until between `--buckets` / `--level_ratio` and `--buckets` remain.
  The seed chooses the number.

The paper's μ measures how hard data is to compress: the largest ratio, over all coefficients, of the margins on one
side of the boundary to those on the other. A logistic snapshot's `mu_lower_bound` is that ratio at its own
coefficients. It is an estimate unless the window is exact, and null if no row is misclassified.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.feature_names import has_offset
from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.calibration import Sample
from sketchfit._regression.estimators.estimate import Estimate, Stratum
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.tables import PeeledTable, PeeledTables
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.shape import Shape


def algorithm_1(buckets: Buckets, peeled_tables: PeeledTables, options: FitOptions) -> Estimate:
    """The weighted rows of Algorithm 1: each class's peeled rows, and the buckets of `options.levels` levels."""
    shape = buckets.shape
    strata = [_uniform_level(table) for table in peeled_tables.tables]
    # The deepest levels have no buckets left after peeling. They are skipped, as their rows are in the uniform level.
    depth = max(int(table.levels.max(initial=-1)) for table in peeled_tables.tables) + 1
    for level in range(min(options.levels, depth)):
        block = shifted_block(shape) if options.random_shift and level == 0 else shape.block
        sums = level_sums(buckets, level, block)
        strata.append(Stratum(_as_problem(sums[sums[:, 0] > 0], shape, level), level=level))
    return Estimate(strata)


def level_sums(buckets: Buckets, level: int, block: int) -> Floats:
    """The buckets of one of the paper's levels. A level is cut into s blocks, and a row goes to one bucket of each.

    If `block` is below the sketch's own block size, buckets are added together until each block has that many. Each
    bucket has its count, its weight, and then its row of S·[1 X y], where S is the paper's sketching matrix. For
    logistic loss that is S·[y yX] with y = ±1.
    """
    shape, chosen = buckets.shape, buckets.levels >= level
    sums, counts, places = buckets.sums()[chosen], buckets.counts[chosen], buckets.places[chosen]
    rows = np.column_stack([counts, sums[:, : len(shape.features) + (not shape.logistic)]])
    if shape.logistic:
        rows *= 2 * buckets.tables[chosen, None] - 1
    folded = np.zeros((shape.copies * block, 2 + rows.shape[1]))
    addresses = places // shape.block * block + places % shape.block % block
    np.add.at(folded, addresses, np.column_stack([counts, sums[:, -1] if shape.weighted else counts, rows]))
    return folded


def shifted_block(shape: Shape) -> int:
    """The block size for `--random_shift`: from 1/b of a block to all of it, log-uniform over the seeds."""
    chance = int(hash_ids([f"shift {shape.seed}"])[0]) / 2**64
    return max(1, round(shape.block / shape.level_ratio**chance))


def _as_problem(sums: Floats, shape: Shape, level: int) -> Problem:
    """Turns a level's buckets into weighted rows. A bucket's weight is based on the mean of its rows' weights."""
    weights = np.maximum(sums[:, 1], 0) / sums[:, 0] * shape.level_ratio**level / shape.copies
    if shape.logistic:
        return Problem(sums[:, 2:], np.ones(len(sums)), weights, 0.0, has_offset(shape.features))
    return Problem(sums[:, 2:-1], sums[:, -1], weights, 0.0, has_offset(shape.features))


def _uniform_level(table: PeeledTable) -> Stratum:
    """The paper's uniformly sampled level: the peeled rows, weighted to stand for the `hidden` (unpeeled) ones too."""
    peeled, count = table.repeats.sum(), len(table.sample)
    chances = np.full(count, peeled / max(peeled + table.hidden, 1))
    weights, total = table.repeats / chances, np.array([peeled + table.hidden])
    sample = Sample(table.repeats, chances, np.ones((count, 1)), total, np.zeros((1, 1)), np.zeros(count))
    return Stratum(table.problem(table.sample, weights), sample, weights)
