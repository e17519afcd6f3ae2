"""A pass over the files before the run, to find what the options leave open."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from sketchfit._events.batch import Decoded
from sketchfit._events.files.change_file import ChangeFile
from sketchfit._events.files.plan import FilePlan
from sketchfit._events.files.splits import Split, read_split
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.rows import Rows

Resolve = Callable[[Iterable[Decoded], EventSpec], Iterable[Decoded]]
"""Turns what `--upsert` reads into its deletes and inserts."""


def splits_for(plan: FilePlan, spec: EventSpec) -> list[Split]:
    return [
        replace(split, reader=replace(split.reader, spec=spec)) if isinstance(split.reader, ChangeFile) else split
        for split in plan.splits
    ]


def values_of(plan: FilePlan, term: str, resolve: Resolve) -> Iterator[Rows]:
    """The changes of the rows that have it, with it as their first feature."""
    spec = replace(plan.spec, features=[term], categorical=(), hashed=(), missing="reject")
    read = (decoded for split in splits_for(plan, spec) for decoded in read_split(split, spec))
    return (decoded.batch.rows for decoded in (resolve(read, spec) if spec.upsert else read))
