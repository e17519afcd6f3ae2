"""Decodes rejected events once more, from what `rejected/` holds of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.commands.replay.target import StoredRun
from sketchfit._base.errors import InputError
from sketchfit._changes.envelopes import json_envelope
from sketchfit._changes.file import ChangeFile
from sketchfit._events.batch import Decoded, Rejection
from sketchfit._events.origins import EventOrigin, EventPosition
from sketchfit._events.parsed import Parsed
from sketchfit._events.rejections import as_bytes, as_messages
from sketchfit._formats.delimited import parse_csv
from sketchfit._formats.files.csv_file import CsvFile
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.json_events import JsonParser
from sketchfit._formats.spans import Spans
from sketchfit._input.assemble import assemble
from sketchfit._input.files.plan import plan_files
from sketchfit._input.files.splits import Split
from sketchfit._input.messages import MessageDecoder
from sketchfit._sketch.ids import hash_ids
from sketchfit._values.faults import Faults


class Rereader:
    """Decodes a run's rejected events again with some options changed, for the command `replay`.

    `changes` are arguments of `EventSpec`. They may say where to find a value and how to read it, but no more.
    """

    def __init__(self, run: StoredRun, changes: dict[str, Any]) -> None:
        self.run, old = run, run.spec
        self._spec = new = replace(old, **changes)
        if old.upsert or new.upsert:
            why = "a later version of the row may have come since"
            raise InputError(f"--upsert has no replay, as {why}: send the rows again, or read the input again")
        if len(new.feature_names) != len(old.feature_names):
            raise InputError(f"the run has {len(old.feature_names)} features: a replay may rename them, in their order")
        for name in ("key_field", "weight_field", "trials_field"):
            if (getattr(new, name) is None) != (getattr(old, name) is None):
                raise InputError(f"a replay may rename --{name}, but not add or remove it")
        for name in ("cluster_field", "absorb"):
            places = ([spec.group_fields.index(each) for each in getattr(spec, name)] for spec in (old, new))
            if next(places) != next(places):
                raise InputError(f"a replay may rename the fields of --{name}, but not add or remove any")
        if new.enveloped and (new.missing, new.default_value) != (old.missing, old.default_value):
            why = "an update may since have brought the row in whole"
            raise InputError(f"--missing and --default_value cannot change for a database's changes: {why}")

    def decode(self, rejections: Sequence[Rejection]) -> Decoded:
        """Decodes rejected events that all have one source. An event's number in the result is its index among them."""
        return (
            self._decoder.decode(as_messages(rejections)) if self.run.record.streaming else self._from_file(rejections)
        )

    @cached_property
    def _decoder(self) -> MessageDecoder:
        if self._spec.format == "avro" and not (self._spec.avro_schema or self._spec.schema_registry):
            raise InputError("the run's schema is not stored: pass --avro_schema or --schema_registry again")
        return MessageDecoder(self._spec)

    @cached_property
    def _splits(self) -> dict[str, Split]:
        """How each input file is laid out: its header, its delimiter and its own spelling of names."""
        plan = plan_files(str(self.run.record.input), self._spec, exclude=self.run.files.root, split_bytes=2**62)
        return {split.reader.file.path: split for split in plan.splits}

    def _from_file(self, rejections: Sequence[Rejection]) -> Decoded:
        """Decodes rejected events that came from one input file, by that file's own format and header."""
        values = [as_bytes(rejection.event) for rejection in rejections]
        origin = _RejectionOrigin(source := rejections[0].source, rejections)
        if (split := self._splits.get(source)) is None:
            raise InputError(f"{source} is no longer among the run's input, and a replay needs its header")
        spec, reader = replace(self._spec, decimal=split.decimal), split.reader
        if isinstance(reader, ChangeFile):
            return assemble(reader.changes().parse(values, json_envelope, origin, Faults()), spec)
        fields = split.fields(spec)
        if isinstance(reader, CsvFile):
            wanted = {place: name for place, name in enumerate(reader.names) if name in fields}
            columns, _ = parse_csv(Spans.of(values), reader.dialect, len(reader.names), wanted)
        else:
            columns = JsonParser(list(fields)).parse(Spans.of(values))
        places: Any = np.array([next(iter(each.position.values())) for each in rejections], np.int64)
        if isinstance(reader, JsonFile) and not reader.by_line:  # a line does not tell which event of the file it is
            places = hash_ids([b"%d %s" % pair for pair in zip(places.tolist(), values, strict=True)])
        return split.assemble(Parsed(columns, origin, places), spec)


@dataclass
class _RejectionOrigin(EventOrigin):
    """Gives an event that is rejected again the position and the content that its first rejection recorded."""

    source: str
    earlier: Sequence[Rejection]

    def position(self, event: int) -> EventPosition:
        return self.earlier[event].position

    def fetch(self, events: list[int]) -> Sequence[Any]:
        return [self.earlier[event].event for event in events]
