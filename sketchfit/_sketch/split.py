"""Cuts a sketch into smaller ones whose sum it is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.sketch import Sketch


def split(sketch: Sketch, most_bytes: int) -> Iterator[tuple[str | None, Sketch]]:
    """Each has at most so many bytes of rows or buckets, and every pilot, since a sum keeps only shared guides.

    One that holds buckets comes with the name of their range. Any sum of those of one name is no larger.
    """
    whole, shape = sketch.contents(), sketch.shape
    blanks = [
        replace(each, adds=0, totals=0 * each.totals, buckets=_slice(each.buckets, 0, 0)) for each in whole.guides
    ]
    blank = replace(whole, buckets=_slice(whole.buckets, 0, 0), packed=b"", guides=blanks)
    if whole.changes is not None:
        size = record_type(shape).itemsize
        step, undone = max(most_bytes // size, 1) * size, whole.changes - len(whole.packed) // size
        for start in range(0, max(len(whole.packed), 1), step):
            changes = len(packed := whole.packed[start : start + step]) // size + undone * (start == 0)
            yield None, Sketch.from_contents(replace(blank, packed=packed, changes=changes))
        return
    step = max(most_bytes // shape.bucket_bytes, 1)
    for number, buckets in _ranges(whole.buckets, step):
        yield str(number), Sketch.from_contents(replace(blank, buckets=buckets))
    for at, guide in enumerate(whole.guides):
        for place, (number, buckets) in enumerate(_ranges(guide.buckets, step)):
            guides = [*blanks[:at], replace(blanks[at] if place else guide, buckets=buckets), *blanks[at + 1 :]]
            yield f"{number} {guide.pilot.digest}", Sketch.from_contents(replace(blank, guides=guides))


def _ranges(buckets: Buckets, step: int) -> Iterator[tuple[int, Buckets]]:
    """At least one."""
    for number in np.unique(buckets.addresses // step).tolist() or [0]:
        yield number, _slice(buckets, *buckets.addresses.searchsorted([number * step, (number + 1) * step]))


def _slice(buckets: Buckets, start: int, end: int) -> Buckets:
    return Buckets(buckets.shape, buckets.addresses[start:end], buckets.cells[start:end])
