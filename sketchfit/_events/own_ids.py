"""Generates ids for the rows that are given to a `Sketch` without any.

A batch's ids are hashes of its rows and of all earlier batches, so running a script again gives the same digest. Two
sketches that begin with equal rows therefore give them equal ids, which would clash if the sketches were added. So each
sketch has a ledger, which counts its copies of each batch. When sketches are added, the clashing copies get new ids. As
a result, n copies of a batch have the same ids, however they were added or subtracted.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.rows import Rows

MOST_BYTES = 2**25
"""The size limit of a ledger.

Batches that do not fit are not tracked, so they never get new ids. If theirs clash, the fit warns of `duplicate_ids`.
"""

_BYTES_OF_A_BATCH = 1000  # the overhead of one entry, beside the bytes of its rows


class LedgerEntry(NamedTuple):
    """One batch of rows, and how many copies of it a sketch holds."""

    rows: Rows
    """The rows, with the ids of their first copy."""
    copies: int
    """The number of copies, which is negative if more were subtracted than added."""

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + _BYTES_OF_A_BATCH


def own_ids(name: str, size: int) -> NDArray[np.uint64]:
    """The ids of the first copy of a batch. `name` is a hash of its rows and of all that came before them."""
    return combine_ids(np.repeat(hash_ids([name]), size), hash_ids(np.arange(size)))


@dataclass(frozen=True)
class IdLedger:
    """Counts the copies of each batch of rows whose ids were generated, by the batch's name."""

    batches: Mapping[str, LedgerEntry] = field(default_factory=dict)
    nbytes: int = 0

    @staticmethod
    def of(name: str, rows: Rows, copies: int = 1) -> IdLedger:
        """The ledger of a single batch, which is empty if the batch is over the size limit."""
        if (batch := LedgerEntry(rows, copies)).nbytes > MOST_BYTES:
            return IdLedger()
        # The rows are copied, because the caller may change its arrays.
        return IdLedger({name: LedgerEntry(rows[np.arange(len(rows))], copies)}, batch.nbytes)

    def plus(self, other: IdLedger, sign: int) -> tuple[IdLedger, list[Rows]]:
        """Adds (`sign` 1) or subtracts (-1) a ledger. Also returns the changes that renumber the clashing copies."""
        if not other.batches:
            return self, []
        batches, nbytes, moves = dict(self.batches), self.nbytes, list[Rows]()
        for name, theirs in other.batches.items():
            ours = batches[name].copies if name in batches else 0
            if not ours and nbytes + theirs.nbytes > MOST_BYTES:
                continue
            moves += _renumbering(theirs.rows, ours, sign * theirs.copies) if ours else ()
            batches[name] = LedgerEntry(theirs.rows, total := ours + sign * theirs.copies)
            nbytes += theirs.nbytes * (bool(total) - bool(ours))
            if not total:
                del batches[name]
        return IdLedger(batches, nbytes), moves

    def stored(self) -> dict[str, list[int]]:
        """The ledger as it is saved, in JSON values: each batch's numbers of rows and of copies, by its name."""
        return {name: [len(batch.rows), batch.copies] for name, batch in sorted(self.batches.items())}

    @staticmethod
    def from_stored(stored: Mapping[str, Sequence[int]], kept: Rows) -> IdLedger:
        """Rebuilds a ledger from the result of `stored`.

        A batch is restored only if its rows are all in `kept`, the rows that a small sketch holds as they are.
        """
        order, batches = np.argsort(kept.ids), {}
        ascending = kept.ids[order]
        for name, (size, copies) in stored.items() if len(kept) else ():
            places = order[np.minimum(ascending.searchsorted(ids := own_ids(name, size)), len(kept) - 1)]
            if (kept.ids[places] == ids).all():
                batches[name] = LedgerEntry(replace(kept[places], signs=np.ones(size, np.int8)), copies)
        return IdLedger(batches, sum(batch.nbytes for batch in batches.values()))


def _renumbering(rows: Rows, one: int, other: int) -> Iterator[Rows]:
    """Yields the deletes and inserts that renumber the copies of a batch when two sketches are added.

    The sketches hold `one` and `other` copies, each numbered from 0. Afterwards they run from 0 to one + other - 1.
    """
    for start, stop in pairwise(sorted({0, abs(one), abs(other), abs(one + other)})):
        wanted, *held = (int(np.sign(count)) * (start < abs(count)) for count in (one + other, one, other))
        if change := wanted - sum(held):
            copies = np.repeat(np.arange(start, stop), len(rows))
            moved = rows[np.tile(np.arange(len(rows)), stop - start)]
            ids = np.where(copies > 0, combine_ids(moved.ids, copies.astype(np.uint64)), moved.ids)
            yield from [replace(moved, ids=ids, signs=np.full(len(ids), np.sign(change), np.int8))] * abs(change)
