"""Files of captured Debezium messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sketchfit._events.assemble import Parsed
from sketchfit._events.faults import Fault, Faults
from sketchfit._events.files.avro_file import AvroFile
from sketchfit._events.files.json_file import JsonFile
from sketchfit._events.files.reader import Part
from sketchfit._events.files.storage import File
from sketchfit._events.formats.connect_types import converters_of
from sketchfit._events.formats.debezium import ChangeReader, Envelope, json_envelope
from sketchfit._events.origins import Events
from sketchfit._events.spec import EventSpec


@dataclass(frozen=True)
class ChangeFile:
    messages: JsonFile | AvroFile
    spec: EventSpec
    names = None

    @property
    def file(self) -> File:
        return self.messages.file

    def parts(self, split_bytes: int) -> list[Part]:
        return self.messages.parts(split_bytes)

    def records(self, rows: int) -> Iterator[list[Any]]:
        """The changed rows, which is what a plan needs to see."""
        changes, unwrap = ChangeReader(self.spec), self._unwrapper()
        for messages, _, _ in self._blocks(Part(self.file.size), rows):
            records = []
            for message in messages:
                with suppress(Fault):
                    records.append(changes.whole_row(*unwrap(message)))
            yield [record for record in records if record]

    def parse(self, part: Part, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        changes, unwrap = ChangeReader(self.spec), self._unwrapper()
        for messages, origin, faults in self._blocks(part, rows):
            yield changes.parse(messages, unwrap, origin, faults)

    def _blocks(self, part: Part, rows: int) -> Iterator[tuple[Any, Events, Faults]]:
        if isinstance(self.messages, JsonFile):
            return ((block.events, block, Faults()) for block in self.messages.blocks(part, rows))
        return ((origin.records, origin, faults) for origin, faults in self.messages.blocks(part, rows))

    def _unwrapper(self) -> Callable[[Any], Envelope]:
        if isinstance(self.messages, JsonFile):
            return json_envelope
        converters = converters_of(self.messages.definition)
        return lambda record: (record, converters)
