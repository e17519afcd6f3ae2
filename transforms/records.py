"""Decodes the records and messages of a user's own Beam job, for both `DecodeEvents` and `SketchFn`.

A record is an event that is already parsed, such as a dict. A message is one that is still encoded, as from Kafka.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import filterfalse, groupby
from typing import Any

import numpy as np
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.errors import InputError
from sketchfit._base.messages import for_python
from sketchfit._events.batch import Decoded, EventBatch
from sketchfit._events.inspection import with_avro_floats
from sketchfit._events.rejections import describe
from sketchfit._events.spec import EventSpec
from sketchfit._formats.avro import given_schema
from sketchfit._input.messages import MessageDecoder
from sketchfit._input.records import decode_records, is_batch
from sketchfit._values.paths import as_dict
from transforms.messages import by_source, is_message
from transforms.rejections.events import RejectedEvents


class RecordDecoder:
    """Decodes records and messages by an `EventSpec`, and writes the bad ones to `rejected/`."""

    def __init__(self, spec: EventSpec, output: str | os.PathLike[str] | None) -> None:
        spec.require_features()
        given_schema(spec)  # so that a bad Avro schema fails when the graph is built
        # The windows' time zone is not known yet. Dates in change events are read in UTC, and moved to it later.
        if spec.enveloped and not spec.date_timezone:
            spec = replace(spec, date_timezone="UTC")
        self.spec, self._rejected = spec, RejectedEvents(os.path.expanduser(output or ""))

    @cached_property
    def _messages(self) -> MessageDecoder:
        return MessageDecoder(with_avro_floats(self.spec), of_collection=True)

    def batches(self, elements: list[Any]) -> Iterator[EventBatch]:
        return (decoded.batch for decoded in self.decode(elements))

    def decode(self, elements: list[Any]) -> Iterator[Decoded]:
        """Decodes elements, each of which is a record, a message, or a batch of them."""
        for are_batches, run in groupby(elements, lambda each: is_batch(each) and not is_message(each)):
            for records in run if are_batches else [list(run)]:
                for decoded in self._decode(records):
                    self.account(decoded)
                    yield decoded

    def account(self, decoded: Decoded) -> None:
        """Counts the events, and saves the bad ones. Without an output folder, a bad one raises an error."""
        rejections = [replace(each, reason=for_python(each.reason)) for each in decoded.rejections]
        if rejections and not self._rejected.output:
            example = describe(rejections[0])
            raise InputError(f"{example}. With an `output` for bad events, the job goes on")
        warnings = {code: for_python(message) for code, message in decoded.warnings.items()}
        self._rejected.account(replace(decoded, rejections=rejections, warnings=warnings))

    def _decode(self, batch: Any) -> Iterator[Decoded]:
        if isinstance(batch, list) and (raw := list(filter(is_message, batch))):
            yield from map(self._messages.decode, by_source(raw, self.spec))
            batch = list(filterfalse(is_message, batch))
            if not batch:
                return
        yield decode_records(_with_dicts(batch), self.spec)


def _with_dicts(records: Any) -> Any:
    """Converts a list of records to dicts. A table or a DataFrame is returned as it is."""
    if not isinstance(records, Sequence | np.ndarray):
        return records
    return [record if type(record) is dict else as_dict(record, _without_beam) for record in records]


def _without_beam(value: Any) -> Any:
    """Converts Beam's `Timestamp` to a `datetime`, and returns any other value as it is."""
    return value.to_utc_datetime(has_tz=True) if isinstance(value, Timestamp) else value
