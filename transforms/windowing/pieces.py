"""Cuts what crosses a shuffle or lies in state into pieces. Dataflow takes 80 MB a value, and a sketch can be more."""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.split import split
from transforms.windowing.parts import Part, Piece

MOST_BYTES = 6 * 10**6
"""Of rows, buckets or ids. With the shape and pilots that go along, a piece stays under 10 MB."""


def cut(part: Part) -> Iterator[Part]:
    """The pieces add up to the part. The first has its counts."""
    if part.data.nbytes <= MOST_BYTES:
        yield part
        return
    whole, pieces = secrets.randbits(63), _pieces_of(part.data)
    for number, (data, following) in enumerate(pairwise(chain(pieces, [None]))):
        assert data is not None
        counted = part if number == 0 else replace(part, changes=0, events=0, rejected={})
        yield replace(counted, data=data, piece=Piece(whole, number, following is None))


def join(parts: Iterable[Part]) -> Iterator[Part]:
    """Gives each part as soon as all of its pieces have come, in whatever order."""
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
    """Between events, so that an update stays whole."""
    if (size := batch.rows.nbytes + 32 * len(batch)) <= MOST_BYTES:
        yield batch
        return
    starts = np.flatnonzero(batch.first_rows())
    places = starts[np.searchsorted(starts, np.arange(0, len(batch), len(batch) * MOST_BYTES // size), "right") - 1]
    for start, end in pairwise([*places.tolist(), len(batch)]):
        yield replace(batch[start:end], rejected=() if start else batch.rejected)


def _pieces_of(data: Rows | Sketch) -> Iterator[Rows | Sketch]:
    if isinstance(data, Sketch):
        return split(data, MOST_BYTES)
    step = len(data) * MOST_BYTES // data.nbytes
    return (data[start : start + step] for start in range(0, len(data), step))


def _sum(pieces: list[Rows | Sketch]) -> Rows | Sketch:
    if isinstance(pieces[0], Rows):
        return Rows.concatenate([piece for piece in pieces if isinstance(piece, Rows)])
    total = Sketch(pieces[0].shape)
    for piece in pieces:
        assert isinstance(piece, Sketch)
        total += piece
    return total
