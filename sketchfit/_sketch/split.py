"""Cuts a sketch into smaller sketches, called pieces, that add up to it. Runners limit the size of one value.

A small sketch stores its changes one by one. A large one has buckets (sums of the rows that a hash puts together),
moments (sums of products of columns), sums for each group of rows, such as a cluster, and a guide (extra sums) for each
pilot, which is an earlier model. An address is the number of one bucket or moment. Each piece holds one range of one of
these, and is zero elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.groups import Groups
from sketchfit._sketch.guide import Guided
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.moments import Moments
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.wire import Contents


def split(sketch: Sketch, most_bytes: int) -> Iterator[tuple[str | None, Sketch]]:
    """Cuts a sketch into pieces of about `most_bytes` or less that add up to it, and yields each with a name.

    The name says which range of the sums a piece holds, and a sum of pieces of one name keeps to the same size. It is
    None for a piece of stored changes. Every piece has all pilots, since a sum of sketches keeps only the guides that
    all of them have.
    """
    whole, shape = sketch.contents(), sketch.shape
    blanks = [
        Guided(each.pilot, 0, 0 * each.totals, _slice(each.buckets, 0, 0), _zero(each.curvature), _empty(each.groups))
        for each in whole.guides
    ]
    beside = blanks, whole.mixed, _zero(whole.moments), _empty(whole.groups)
    blank = Contents(_slice(whole.buckets, 0, 0), b"", whole.changes, *beside)
    if whole.changes is not None:
        size = record_type(shape).itemsize
        step, undone = max(most_bytes // size, 1) * size, whole.changes - len(whole.packed) // size
        for start in range(0, max(len(whole.packed), 1), step):
            changes = len(packed := whole.packed[start : start + step]) // size + undone * (start == 0)
            yield None, Sketch.from_contents(replace(blank, packed=packed, changes=changes))
        return
    step = max(most_bytes // shape.bucket_bytes, 1)
    for number, buckets in _bucket_ranges(whole.buckets, step):
        yield str(number), Sketch.from_contents(replace(blank, buckets=buckets))
    for number, moments in _moment_ranges(whole.moments, most_bytes):
        yield f"{number} moments", Sketch.from_contents(replace(blank, moments=moments))
    for name, groups in _group_ranges(whole.groups, most_bytes):
        yield name, Sketch.from_contents(replace(blank, groups=groups))
    for at, guide in enumerate(whole.guides):
        pieces = {"totals": replace(blanks[at], adds=guide.adds, totals=guide.totals)}
        pieces |= {
            str(number): replace(blanks[at], buckets=each) for number, each in _bucket_ranges(guide.buckets, step)
        }
        for number, curvature in _moment_ranges(guide.curvature, most_bytes):
            pieces[f"{number} curvature"] = replace(blanks[at], curvature=curvature)
        pieces |= {name: replace(blanks[at], groups=each) for name, each in _group_ranges(guide.groups, most_bytes)}
        for name, piece in pieces.items():
            guides = [*blanks[:at], piece, *blanks[at + 1 :]]
            yield f"{name} {guide.pilot.digest}", Sketch.from_contents(replace(blank, guides=guides))


def _bucket_ranges(buckets: Buckets, step: int) -> Iterator[tuple[int, Buckets]]:
    """Cuts buckets into ranges of `step` addresses, and yields each range's number and buckets."""
    return ((number, _slice(buckets, start, end)) for number, start, end in _spans(buckets.addresses, step))


def _moment_ranges(moments: Moments | None, most_bytes: int) -> Iterator[tuple[int, Moments]]:
    """Cuts moments into numbered ranges of addresses. Only the first keeps the count `adds`, so that it counts once."""
    if moments:
        for number, start, end in _spans(moments.addresses, max(most_bytes // moments.grid.entry_bytes, 1)):
            yield number, replace(moments[start:end], adds=0 if start else moments.adds)


def _group_ranges(tables: Mapping[str, Groups], most_bytes: int) -> Iterator[tuple[str, dict[str, Groups]]]:
    """Cuts each table of sums by group into ranges of the groups' hashes, which hold about equally many groups."""
    for name, groups in tables.items():
        step = max(most_bytes // groups.layout.entry_bytes, 1)
        places = ((groups.keys >> 32) + 2**31) * (1 + groups.layout.limit // step) >> 32
        for number, start, end in _spans(places, 1) if len(groups) else ():
            for first in range(start, end, step):
                yield f"{number} {name}", _empty(tables) | {name: groups[first : min(first + step, end)]}


def _empty(tables: Mapping[str, Groups]) -> dict[str, Groups]:
    """The same tables of sums by group, without any groups."""
    return {name: groups[:0] for name, groups in tables.items()}


def _spans(addresses: Words, step: int) -> Iterator[tuple[int, int, int]]:
    """Groups sorted addresses by `address // step`, and yields each group's number, start and end.

    Without any addresses, it yields one empty group.
    """
    for number in np.unique(addresses // step).tolist() or [0]:
        start, end = addresses.searchsorted([number * step, (number + 1) * step])
        yield number, start, end


def _zero(moments: Moments | None) -> Moments | None:
    """Moments of the same dimensions that are all 0, or None for None."""
    return moments and replace(moments[:0], adds=0)


def _slice(buckets: Buckets, start: int, end: int) -> Buckets:
    return Buckets(buckets.shape, buckets.addresses[start:end], buckets.cells[start:end])
