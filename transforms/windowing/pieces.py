"""Cuts large values into pieces for a shuffle or for state. Dataflow limits a value to 80 MB, and a sketch can be more.

A part is some of the events of one pane (a slice of event time), as rows or as a sketch.
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any

import numpy as np

from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.split import split
from sketchfit._sketch.window_sum import Counts, Part, Piece
from transforms.sketch import SketchFn

MOST_BYTES = 6 * 10**6
"""The most bytes of rows, sums or ids in a piece. With all that describes them, a piece stays under 10 MB."""


def cut(part: Part) -> Iterator[Part]:
    """Cuts a part into pieces that add up to it, unless it is small enough. The first piece has its counts."""
    if isinstance(part.data, bytes) or part.data.nbytes <= MOST_BYTES:
        yield part
        return
    whole = secrets.randbits(63)
    for number, (named, following) in enumerate(pairwise(chain(named_pieces(part), [None]))):
        assert named is not None
        yield replace(named[1], piece=Piece(whole, number, following is None))


def named_pieces(part: Part) -> Iterator[tuple[str, Part]]:
    """Cuts a part into pieces, each with a name by which a shuffle may group it.

    Pieces of sketches share a name if they cover the same range of sums, so adding them up gives no larger a piece.
    Other pieces get random names.
    """
    data = part.data
    assert not isinstance(data, bytes)
    if isinstance(data, Sketch):
        pieces: Iterable[tuple[str | None, Rows | Sketch]] = split(data, MOST_BYTES)
    else:
        step = len(data) * MOST_BYTES // data.nbytes
        pieces = ((None, data[start : start + step]) for start in range(0, len(data), step))
    for number, (name, piece) in enumerate(pieces):
        yield name or secrets.token_hex(8), replace(part, data=piece, counts=Counts() if number else part.counts)


def join(parts: Iterable[Part]) -> Iterator[Part]:
    """Puts pieces together again. It yields each part as soon as all of its pieces have come, in whatever order."""
    waiting, counts = defaultdict[int, dict[int, Part]](dict), dict[int, int]()
    for part in parts:
        if (piece := part.piece) is None:
            yield part
            continue
        waiting[piece.whole][piece.number] = part
        if piece.is_last:
            counts[piece.whole] = piece.number + 1
        if len(waiting[piece.whole]) == counts.get(piece.whole):
            pieces = waiting.pop(piece.whole)
            yield replace(pieces[0], data=_sum([pieces[number].data for number in sorted(pieces)]), piece=None)
    assert not waiting, "a part lacks some of its pieces"


def cut_batch(batch: EventBatch) -> Iterator[EventBatch]:
    """Cuts a large batch into pieces, always between events, so that an update stays whole."""
    if (size := batch.rows.nbytes + 32 * len(batch)) <= MOST_BYTES:
        yield batch
        return
    starts = np.flatnonzero(batch.first_rows())
    places = starts[np.searchsorted(starts, np.arange(0, len(batch), len(batch) * MOST_BYTES // size), "right") - 1]
    for start, end in pairwise([*places.tolist(), len(batch)]):
        yield replace(batch[start:end], rejected=() if start else batch.rejected)


def _sum(pieces: list[Any]) -> Rows | Sketch:
    if isinstance(pieces[0], Rows):
        return Rows.concatenate([piece for piece in pieces if isinstance(piece, Rows)])
    return (combiner := SketchFn(pieces[0].shape)).add_inputs(combiner.create_accumulator(), pieces)
