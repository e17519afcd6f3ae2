"""Reading one worker's share of a file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from sketchfit._events.assemble import assemble
from sketchfit._events.batch import Decoded
from sketchfit._events.files.json_file import JsonFile
from sketchfit._events.files.reader import FileRange, Reader
from sketchfit._events.lookout import look_at_columns, look_at_json
from sketchfit._events.origins import TextOrigin
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import EventSpec

BATCH_ROWS = 2**16
_BATCH_VALUES = 2**21


@dataclass(frozen=True)
class Split:
    reader: Reader
    file_range: FileRange
    identity: str
    """With its place, the id of a row that has none."""
    aliases: Mapping[str, str]
    """The fields that the file spells otherwise than the options do."""
    decimal: str
    watched: tuple[str, ...] = ()
    """Columns that may mark deletions."""

    @property
    def nbytes(self) -> int:
        return self.file_range.nbytes

    def fields(self, spec: EventSpec) -> dict[str, str]:
        """The options' name for each of the file's."""
        return {self.aliases.get(field, field): field for field in spec.event_fields}

    def assemble(self, parsed: Parsed, spec: EventSpec) -> Decoded:
        columns, fields = parsed.columns, self.fields(spec)
        unread = {name: array for name, array in columns.arrays.items() if name not in fields}
        columns.faults.warnings |= look_at_columns(unread, spec)
        if isinstance(self.reader, JsonFile) and isinstance(parsed.origin, TextOrigin):
            found = look_at_json(parsed.origin.events, spec)
            columns.faults.warnings |= {name: text for name, text in found.items() if name not in fields}
        columns.arrays = {fields[name]: array for name, array in columns.arrays.items() if name in fields}
        columns.constants = self.reader.file.columns_for(spec)
        return assemble(replace(parsed, source=self.identity), spec)


def read_split(split: Split, spec: EventSpec) -> Iterator[Decoded]:
    rows = min(BATCH_ROWS, _BATCH_VALUES // (len(spec.feature_names) + len(spec.row_fields)))
    spec = replace(spec, decimal=split.decimal)
    for parsed in split.reader.parse(split.file_range, [*split.fields(spec), *split.watched], rows):
        yield split.assemble(parsed, spec)
