"""`--upsert` for files, whose rows need to be kept only while they are read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from sketchfit._changes.upsert.disk import DiskStore
from sketchfit._changes.upsert.resolve import Resolver
from sketchfit._changes.upsert.versions import Versions
from sketchfit._events.batch import Decoded
from sketchfit._events.spec import EventSpec
from sketchfit._snapshots.layout import ROWS


def resolve_all(read: Iterable[Decoded], spec: EventSpec, scratch: str | None) -> Iterator[Decoded]:
    """Deletes and inserts, from all of the input in order. The rows are kept in a new folder under `scratch`."""
    with TemporaryDirectory(prefix=f"{ROWS}-", dir=scratch, ignore_cleanup_errors=True) as folder:
        store = DiskStore(Path(folder))
        for decoded in read:
            batch = decoded.batch
            yield replace(decoded, batch=replace(batch[:0], rejected=batch.rejected))
            for resolved in Resolver(spec, timed=batch.times is not None).resolve(Versions.of(batch), store):
                yield resolved.decoded
