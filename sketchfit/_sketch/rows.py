"""Signed rows in columns: the one thing that a sketch takes in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

INSERT, DELETE, ADD = 1, -1, 0

MAX_MAGNITUDE = 1e15
"""One bucket has room for 3.7e7 values of this size."""

_VALUES_AT_ONCE = 2**21

Selection = slice | NDArray[np.bool_] | NDArray[np.integer]


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """Changes to rows, one per position. An update is a DELETE and an INSERT."""

    ids: NDArray[np.uint64]
    """From `hash_ids`; independent of the sketch's seed."""
    signs: NDArray[np.int8]
    """INSERT, DELETE or ADD: what the change does to the row count. A DELETE holds the row's own values."""
    features: NDArray[np.float64]
    """One row per change, in C or Fortran order."""
    targets: NDArray[np.float64]
    """The class as 0 or 1 (for an ADD too), or the l1 target (for an ADD, its change)."""
    weights: NDArray[np.float64] | None = None
    """For a weighted sketch, each row's weight; 0 for an ADD, which leaves the weight as it is."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, chosen: Selection) -> Rows:
        weights = None if self.weights is None else self.weights[chosen]
        if isinstance(chosen, np.ndarray) and chosen.dtype.kind == "i" and self.features.flags.f_contiguous:
            features = self.features.T.take(chosen, axis=1).T  # a column at a time is several times as fast
        else:
            features = self.features[chosen]
        return Rows(self.ids[chosen], self.signs[chosen], features, self.targets[chosen], weights)

    def pieces(self) -> Iterator[Rows]:
        """With contiguous features, as the kernels need them. Where that takes a copy, the pieces are small."""
        if self.features.flags.forc:
            yield self
            return
        step = _VALUES_AT_ONCE // self.features.shape[1]
        for start in range(0, len(self), step):
            piece = self[start : start + step]
            yield replace(piece, features=piece.features.copy(order="K"))

    @property
    def nbytes(self) -> int:
        columns = (self.ids, self.signs, self.features, self.targets, self.weights)
        return sum(column.nbytes for column in columns if column is not None)

    @staticmethod
    def concatenate(parts: Sequence[Rows]) -> Rows:
        weights = [part.weights for part in parts if part.weights is not None]
        return Rows(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.signs for part in parts]),
            np.concatenate([part.features for part in parts]),
            np.concatenate([part.targets for part in parts]),
            np.concatenate(weights) if weights else None,
        )
