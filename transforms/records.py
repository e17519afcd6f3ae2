"""Decodes the records of another Beam job, for `DecodeEvents` and `SketchFn` alike."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.errors import InputError
from sketchfit._base.messages import for_python
from sketchfit._events.batch import Decoded, EventBatch
from sketchfit._events.rejections import describe
from sketchfit._events.spec import EventSpec
from sketchfit._input.records import decode_records, is_batch
from sketchfit._values.paths import as_dict
from transforms.rejections.events import RejectedEvents


class RecordDecoder:
    def __init__(self, spec: EventSpec, output: str | os.PathLike[str] | None) -> None:
        spec.require_features()
        if spec.upsert:
            raise InputError("`upsert` needs events in order, which a PCollection does not keep: use the command")
        self._spec, self._rejected = spec, RejectedEvents(os.path.expanduser(output or ""))

    def batches(self, elements: list[Any]) -> Iterator[EventBatch]:
        return (decoded.batch for decoded in self.decode(elements))

    def decode(self, elements: list[Any]) -> Iterator[Decoded]:
        """Each element is a record, or a batch of them."""
        for are_batches, run in groupby(elements, is_batch):
            for records in run if are_batches else [list(run)]:
                decoded = decode_records(_with_dicts(records), self._spec)
                rejections = [replace(each, reason=for_python(each.reason)) for each in decoded.rejections]
                if rejections and not self._rejected.output:
                    raise InputError(f"{describe(rejections[0])} (with an `output` for bad events, the job goes on)")
                warnings = {code: for_python(message) for code, message in decoded.warnings.items()}
                self._rejected.account(replace(decoded, rejections=rejections, warnings=warnings))
                yield decoded


def _with_dicts(records: Any) -> Any:
    if not isinstance(records, Sequence | np.ndarray):
        return records
    return [record if type(record) is dict else as_dict(record, _without_beam) for record in records]


def _without_beam(value: Any) -> Any:
    return value.to_utc_datetime(has_tz=True) if isinstance(value, Timestamp) else value
