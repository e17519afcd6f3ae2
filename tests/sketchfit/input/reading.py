"""Reads events the ways that the product does, into one form that tests can compare."""

import json
from dataclasses import dataclass

import numpy as np

from sketchfit._events.batch import Messages
from sketchfit._events.spec import EventSpec
from sketchfit._input.files.plan import plan_files
from sketchfit._input.files.splits import read_split
from sketchfit._input.messages import MessageDecoder
from sketchfit._input.records import decode_records
from sketchfit._sketch.ids import hash_ids


@dataclass(frozen=True)
class Row:
    id: int
    sign: int
    features: tuple
    target: float
    time: int | None = None
    key: str | None = None
    weight: float | None = None


class Outcome:
    def __init__(self, parts, plan=None):
        self.plan, self.rows, self.event_ids, self.rejections, self.warnings, self.skipped = plan, [], [], [], {}, 0
        for decoded in parts:
            batch, rows = decoded.batch, decoded.batch.rows
            assert decoded.read == batch.event_count + len(decoded.rejections) + decoded.skipped
            assert np.isfinite(rows.features).all()
            keys = None if batch.key_codes is None else np.array(batch.keys, dtype=object)[batch.key_codes]
            columns = [rows.ids, rows.signs, rows.features, rows.targets, batch.times, keys, rows.weights]
            lists = [[None] * len(rows) if column is None else column.tolist() for column in columns]
            self.rows += [Row(id_, sign, tuple(x), *rest) for id_, sign, x, *rest in zip(*lists, strict=True)]
            self.event_ids += [] if batch.event_ids is None else batch.event_ids.tolist()
            self.rejections += decoded.rejections
            self.warnings |= decoded.warnings
            self.skipped += decoded.skipped
        json.dumps([each.event for each in self.rejections], allow_nan=False)

    @property
    def codes(self):
        return [each.code for each in self.rejections]

    @property
    def features(self):
        return [row.features for row in self.rows]


def spec_of(**options):
    return EventSpec(**{"label": "y", "features": ["x"]} | options)


def id_of(value):
    return int(hash_ids([value])[0])


def from_file(path, split_bytes=2**25, **options):
    plan = plan_files(str(path), spec_of(**options), split_bytes=split_bytes)
    return Outcome((decoded for split in plan.splits for decoded in read_split(split, plan.spec)), plan)


def from_topic(events, **options):
    values = [each if each is None or isinstance(each, bytes) else json.dumps(each).encode() for each in events]
    return Outcome([MessageDecoder(spec_of(**options)).decode(Messages("topic", values, range(len(values))))])


def from_records(records, **options):
    return Outcome([decode_records(records, spec_of(**options))])


def write(path, content):
    """Bytes, a text, or events as JSON Lines."""
    if isinstance(content, list):
        content = "".join(f"{each if isinstance(each, str) else json.dumps(each)}\n" for each in content)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
