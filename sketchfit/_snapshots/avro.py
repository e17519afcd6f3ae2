"""Encodes a snapshot as an Avro container file, whose schema is published as `snapshot.avsc`."""

from __future__ import annotations

import hashlib
import io
import json
from functools import cache
from importlib import resources
from typing import Any

import fastavro

from sketchfit._snapshots.checksums import without_checksum
from sketchfit._snapshots.document import Document, window_of

_AS_JSON = "encoding", "evaluation", "shrinkage", "prior"  # the fields that the schema holds as JSON text


def snapshot_to_avro(document: Document) -> bytes:
    """Encodes a snapshot as an Avro file. Equal snapshots give equal bytes."""
    document = without_checksum(document)
    texts = {name: (value := document.get(name)) and json.dumps(value) for name in _AS_JSON}
    record = {**document, **texts, "window": (window := window_of(document)) and vars(window)}
    file = io.BytesIO()
    fastavro.writer(file, _schema(), [record], sync_marker=hashlib.sha256(json.dumps(document).encode()).digest()[:16])
    return file.getvalue()


@cache
def _schema() -> Any:
    return json.loads(resources.files(__package__).joinpath("snapshot.avsc").read_bytes())
