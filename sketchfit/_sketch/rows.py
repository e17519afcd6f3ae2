"""A batch of changes to rows, stored by column. It is the only input that a sketch takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

INSERT, DELETE, ADD = 1, -1, 0
"""The signs of a change. An ADD adds amounts to the values of a row that was inserted before."""

MAX_MAGNITUDE = 1e15
"""The largest absolute value that a sketch takes. Each of its fixed-point sums has room for 3.7e7 such values."""

NARROWEST, SHARE = 64, 8
"""Rows count as sparse if they have at least `NARROWEST` features, of which at most one in `SHARE` is not 0."""

_VALUES_AT_ONCE = 2**21  # the most values that `Rows.pieces` copies for one batch

Selection = slice | NDArray[np.bool_] | NDArray[np.integer]


@dataclass(frozen=True, slots=True, eq=False)
class Sparse:
    """A feature matrix that is mostly 0, as from one-hot categories. Each row stores the same number of entries."""

    columns: NDArray[np.int32]
    """The column of each entry, ascending within a row."""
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
    """The rows' ids, as `hash_ids` gives them. They do not depend on the sketch's seed."""
    signs: NDArray[np.int8]
    """INSERT, DELETE or ADD: what the change does to the row count. A DELETE holds the row's own values."""
    values: NDArray[np.float64] | Sparse
    """The features: one row per change, in C or Fortran order unless they are sparse."""
    targets: NDArray[np.float64]
    """The class as 0 or 1 (for an ADD too), or the numeric target (for an ADD, its change)."""
    weights: NDArray[np.float64] | None = None
    """Each row's weight, if the sketch is weighted. It is 0 for an ADD, which leaves the weight as it is."""
    groups: NDArray[np.float64] | None = None
    """The rows' values of `--cluster_field` and `--absorb` as `group_hashes`, with a column for each field."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def features(self) -> NDArray[np.float64]:
        """The features as a dense matrix. Sparse features are expanded anew on every call."""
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
        """Whether the features are sparse or contiguous, so that the Numba kernels can take them without a copy."""
        return isinstance(self.values, Sparse) or self.values.flags.forc

    def pieces(self, dense: bool = False) -> Iterator[Rows]:
        """Yields the rows in a memory layout that the kernels accept, with dense features if `dense` is set.

        If that needs a copy, they come in small batches, to bound memory.
        """
        if self.is_whole and not (dense and isinstance(self.values, Sparse)):
            yield self
            return
        step = _VALUES_AT_ONCE // self.values.shape[1]
        for start in range(0, len(self), step):
            piece = self[start : start + step]
            yield replace(piece, values=piece.features if piece.is_whole else piece.features.copy(order="K"))

    @property
    def nbytes(self) -> int:
        """The rows' size when stored, which is always in dense form."""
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
    """Turns the hashes of groups, such as clusters, into finite floats, so they can be stored among a row's values.

    The floats keep 62 of the 64 bits.
    """
    return (ids & np.uint64(2**64 - 1 - 2**62) | np.uint64(2**61)).view(np.float64)
