"""Events from the messages of a topic."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from transforms.errors import InputError
from transforms.events.assemble import Parsed, assemble
from transforms.events.batch import Decoded, Messages
from transforms.events.formats.json_events import JsonParser
from transforms.events.formats.spans import Spans
from transforms.events.origins import MessageOrigin
from transforms.events.spec import EventSpec
from transforms.sketch.ids import hash_ids

__all__ = ["MessageDecoder"]


class MessageDecoder:
    """Decodes each message on its own evidence, so that no result depends on how messages are batched."""

    def __init__(self, spec: EventSpec) -> None:
        spec.require_features()
        if spec.format in ("csv", "parquet"):
            raise InputError(f"--format {spec.format} is for files: a topic carries json, avro or debezium")
        self._spec = spec
        self._parser = JsonParser(spec.event_fields)

    def decode(self, messages: Messages) -> Decoded:
        values = messages.values
        columns = self._parser.parse(Spans.of([value or b"" for value in values]))
        places = hash_ids(pa.array(messages.positions))
        skipped = np.array([value is None for value in values], dtype=np.bool_)
        parsed = Parsed(
            columns, MessageOrigin(messages.source, messages), places, messages.source, skipped, messages.times
        )
        return assemble(parsed, self._spec)
