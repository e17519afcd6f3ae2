"""Signed rows in columns: the one thing that a sketch takes in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

INSERT, DELETE, ADD = 1, -1, 0

MAX_MAGNITUDE = 1e15
"""One bucket has room for 3.7e7 values of this size."""

NARROWEST, SHARE = 64, 8
"""Rows are sparse from so many features, if at most one in so many is not 0: the dense kernel adds eight at a time."""

_VALUES_AT_ONCE = 2**21

Selection = slice | NDArray[np.bool_] | NDArray[np.integer]


@dataclass(frozen=True, slots=True, eq=False)
class Sparse:
    """Features of which most are 0, as categories make them. Each row has the same number of others."""

    columns: NDArray[np.int32]
    """They ascend within a row."""
    values: NDArray[np.float64]
    width: int

    def __getitem__(self, chosen: Selection) -> Sparse:
        return Sparse(self.columns[chosen], self.values[chosen], self.width)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width

    def dense(self) -> NDArray[np.float64]:
        np.put_along_axis(features := np.zeros(self.shape), self.columns, self.values, axis=1)
        return features


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """Changes to rows, one per position. An update is a DELETE and an INSERT."""

    ids: NDArray[np.uint64]
    """From `hash_ids`; independent of the sketch's seed."""
    signs: NDArray[np.int8]
    """INSERT, DELETE or ADD: what the change does to the row count. A DELETE holds the row's own values."""
    values: NDArray[np.float64] | Sparse
    """The features: one row per change, in C or Fortran order unless they are sparse."""
    targets: NDArray[np.float64]
    """The class as 0 or 1 (for an ADD too), or the l1 target (for an ADD, its change)."""
    weights: NDArray[np.float64] | None = None
    """For a weighted sketch, each row's weight; 0 for an ADD, which leaves the weight as it is."""
    groups: NDArray[np.float64] | None = None
    """A column for each of the shape's `group_fields`, with the `group_hashes` of the rows' values."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def features(self) -> NDArray[np.float64]:
        """Sparse ones are written out, each time."""
        return self.values.dense() if isinstance(self.values, Sparse) else self.values

    def __getitem__(self, chosen: Selection) -> Rows:
        weights = None if self.weights is None else self.weights[chosen]
        is_list, values = isinstance(chosen, np.ndarray) and chosen.dtype.kind == "i", self.values
        if is_list and isinstance(values, np.ndarray) and values.flags.f_contiguous:
            values = values.T.take(np.asarray(chosen), axis=1).T  # a column at a time is several times as fast
        else:
            values = values[chosen]
        groups = None if self.groups is None else self.groups[chosen]
        return Rows(self.ids[chosen], self.signs[chosen], values, self.targets[chosen], weights, groups)

    @property
    def is_whole(self) -> bool:
        """Whether the kernels take its features without a copy."""
        return isinstance(self.values, Sparse) or self.values.flags.forc

    def pieces(self, dense: bool = False) -> Iterator[Rows]:
        """As the kernels need them. Where that takes a copy, the pieces are small."""
        if self.is_whole and not (dense and isinstance(self.values, Sparse)):
            yield self
            return
        step = _VALUES_AT_ONCE // self.values.shape[1]
        for start in range(0, len(self), step):
            piece = self[start : start + step]
            yield replace(piece, values=piece.features if piece.is_whole else piece.features.copy(order="K"))

    @property
    def nbytes(self) -> int:
        """As they are stored, which is never sparse."""
        columns = (self.ids, self.signs, self.targets, self.weights, self.groups)
        return 8 * len(self) * self.values.shape[1] + sum(column.nbytes for column in columns if column is not None)

    @staticmethod
    def concatenate(parts: Sequence[Rows]) -> Rows:
        weights = [part.weights for part in parts if part.weights is not None]
        groups = [part.groups for part in parts if part.groups is not None]
        sparse = [part.values for part in parts if isinstance(part.values, Sparse)]
        values: NDArray[np.float64] | Sparse
        if len(sparse) == len(parts) and len({each.values.shape[1] for each in sparse}) == 1:
            columns = np.concatenate([each.columns for each in sparse])
            values = Sparse(columns, np.concatenate([each.values for each in sparse]), sparse[0].width)
        else:
            values = np.concatenate([part.features for part in parts])
        return Rows(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.signs for part in parts]),
            values,
            np.concatenate([part.targets for part in parts]),
            np.concatenate(weights) if weights else None,
            np.concatenate(groups) if groups else None,
        )


def group_hashes(ids: NDArray[np.uint64]) -> NDArray[np.float64]:
    """Turns hashes into finite floats that keep 62 of their bits, so that they can be stored among a row's values."""
    return (ids & np.uint64(2**64 - 1 - 2**62) | np.uint64(2**61)).view(np.float64)
