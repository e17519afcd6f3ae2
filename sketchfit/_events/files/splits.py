"""Reading one worker's share of a file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from sketchfit._events.assemble import assemble
from sketchfit._events.batch import Decoded
from sketchfit._events.files.reader import Part, Reader
from sketchfit._events.spec import EventSpec

BATCH_ROWS = 2**16
_BATCH_VALUES = 2**21


@dataclass(frozen=True)
class Split:
    reader: Reader
    part: Part
    identity: str
    """With its place, the id of a row that has none."""
    aliases: Mapping[str, str]
    """The fields that the file spells otherwise than the options do."""
    decimal: str

    @property
    def nbytes(self) -> int:
        return self.part.nbytes


def read_split(split: Split, spec: EventSpec) -> Iterator[Decoded]:
    rows = min(BATCH_ROWS, _BATCH_VALUES // (len(spec.feature_names) + len(spec.row_fields)))
    spec = replace(spec, decimal=split.decimal)
    fields = {split.aliases.get(field, field): field for field in spec.event_fields}
    for parsed in split.reader.parse(split.part, list(fields), rows):
        parsed.columns.arrays = {fields[name]: array for name, array in parsed.columns.arrays.items()}
        yield assemble(replace(parsed, source=split.identity), spec)
