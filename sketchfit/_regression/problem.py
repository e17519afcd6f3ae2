"""Defines `Problem`, the weighted rows that are read back from a sketch and that a solver fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats

MOST_COPIED = 2**23
"""The most values in a temporary array. Larger matrices are processed in pieces."""
# A sparse matrix is used from this many columns on, if at most this share of the values is not 0.
_SPARSE_FROM, _SPARSE_SHARE = 48, 0.08


@dataclass(frozen=True, eq=False)
class Problem:
    """A weighted regression problem: a design matrix, with a target and a weight for each row."""

    design: Floats
    """The design matrix. Column 0 is the intercept's, and is 1 for a real row.

    Under `--estimator paper`, a row may be a sum of several real rows, and column 0 is then their count.
    """
    targets: Floats
    weights: Floats
    total: float
    """The number by which the total loss is divided: how many rows the window has, or their total weight."""
    has_offset: bool = False
    """Whether the last column's coefficient is fixed at 1."""
    blur: Floats | None = None
    """Each row's relative imprecision, which the test for collinearity allows for.

    Only heavy rows have any. Those are extreme rows whose values were estimated from the sketch's sums.
    """
    deviations: Floats | None = None
    """The features' standard deviations over all of the window's rows, if these rows only estimate them."""

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def shares(self) -> Floats:
        """Each row's weight as a share of the `total`."""
        return self.weights / self.total

    @property
    def offsets(self) -> Floats | None:
        return self.design[:, -1] if self.has_offset else None

    @staticmethod
    def of_rows(features: Floats, targets: Floats, weights: Floats, has_offset: bool = False) -> Problem:
        """Makes a problem from plain features, by putting the intercept's column of ones before them."""
        design = np.empty((len(targets), 1 + np.shape(features)[1]))
        design[:, 0], design[:, 1:] = 1, features
        return Problem(design, targets, weights, float(weights.sum()), has_offset)

    @staticmethod
    def concatenate(parts: Sequence[Problem]) -> Problem:
        return Problem(
            np.concatenate([part.design for part in parts]),
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.weights for part in parts]),
            sum(part.total for part in parts),
            parts[0].has_offset,
        )

    def where(self, chosen: NDArray[np.bool_]) -> Problem:
        """The chosen rows, with the same `total`. The problem must have no `blur`."""
        return replace(self, design=self.design[chosen], targets=self.targets[chosen], weights=self.weights[chosen])


def blocks(matrix: Floats) -> list[slice]:
    """Cuts a matrix's rows into slices whose temporary arrays fit the processor's cache.

    Without that, the temporary arrays for a sketch with many features would take gigabytes.
    """
    step = 2**18 // max(matrix.shape[1], 1)
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def compact(rows: Floats) -> Any:
    """The rows as a sparse matrix if that makes `gram` faster, as with many categories. Otherwise they stay dense."""
    if rows.shape[1] < _SPARSE_FROM or np.count_nonzero(rows) > _SPARSE_SHARE * rows.size:
        return rows
    from scipy.sparse import csr_array

    return csr_array(rows)


def gram(rows: Any, weights: Floats) -> Floats:
    """The Gram matrix Σ weight × row × rowᵀ, for weights that are not negative. The rows may come from `compact`."""
    if not isinstance(rows, np.ndarray):
        return (rows.T @ rows.multiply(weights[:, None]).tocsr()).toarray()
    if rows.size > MOST_COPIED:
        half = len(rows) // 2
        return np.add(total := gram(rows[:half], weights[:half]), gram(rows[half:], weights[half:]), out=total)
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
