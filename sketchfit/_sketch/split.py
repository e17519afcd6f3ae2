"""Cuts a sketch into smaller ones whose sum it is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.sketch import Sketch


def split(sketch: Sketch, most_bytes: int) -> Iterator[Sketch]:
    """Each has at most so many bytes of rows or buckets, and every pilot, since a sum keeps only shared guides."""
    whole, shape = sketch.contents(), sketch.shape
    blanks = [
        replace(guide, adds=0, totals=0 * guide.totals, buckets=_slice(guide.buckets, 0, 0)) for guide in whole.guides
    ]
    blank = replace(whole, buckets=_slice(whole.buckets, 0, 0), packed=b"", guides=blanks)
    if whole.changes is not None:
        size = record_type(shape).itemsize
        step, undone = max(most_bytes // size, 1) * size, whole.changes - len(whole.packed) // size
        for start in range(0, max(len(whole.packed), 1), step):
            packed = whole.packed[start : start + step]
            yield Sketch.from_contents(
                replace(blank, packed=packed, changes=len(packed) // size + undone * (start == 0))
            )
        return
    step = max(most_bytes // shape.bucket_bytes, 1)
    for start in range(0, max(len(whole.buckets), 1), step):
        yield Sketch.from_contents(replace(blank, buckets=_slice(whole.buckets, start, step)))
    for at, guide in enumerate(whole.guides):
        for start in range(0, max(len(guide.buckets), 1), step):
            piece = replace(blanks[at] if start else guide, buckets=_slice(guide.buckets, start, step))
            yield Sketch.from_contents(replace(blank, guides=[*blanks[:at], piece, *blanks[at + 1 :]]))


def _slice(buckets: Buckets, start: int, count: int) -> Buckets:
    return Buckets(buckets.shape, buckets.addresses[start : start + count], buckets.cells[start : start + count])
