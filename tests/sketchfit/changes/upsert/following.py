"""A reader of a topic and its store, as a stream has them."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np

from sketchfit._changes.upsert.disk import DiskStore
from sketchfit._changes.upsert.resolve import Resolver, resolve_all
from sketchfit._changes.upsert.versions import Versions
from sketchfit._events.batch import Decoded, Messages
from sketchfit._input.files.plan import plan_files
from sketchfit._input.files.splits import read_split
from sketchfit._input.messages import MessageDecoder
from tests.sketchfit.input.reading import Outcome, spec_of


class Follower:
    def __init__(self, folder, **options):
        self.spec, self.store = spec_of(upsert=True, **options), folder and DiskStore(folder, durable=True)
        self.changes, self.rejections, self.warnings, self.offset, self.skipped = [], [], {}, 0, 0
        self.lacking = Counter()

    def take(self, events, keys=None, offset=None, partition="t/0", times=None):
        values = [each if each is None or isinstance(each, bytes) else json.dumps(each).encode() for each in events]
        first, self.offset = self.offset if offset is None else offset, self.offset + len(events)
        offsets, times = range(first, first + len(events)), times and np.array(times)
        messages = Messages(partition, values, offsets, times, keys=keys or [None] * len(events))
        decoded = MessageDecoder(self.spec).decode(messages)
        self.note(replace(decoded, batch=replace(decoded.batch[:0], rejected=decoded.batch.rejected)))
        resolver = Resolver(self.spec, timed=decoded.batch.times is not None)
        for resolved in resolver.resolve(Versions.of(decoded.batch), self.store):
            self.note(resolved.decoded)
        return self

    def note(self, decoded):
        self.changes += Outcome([Decoded(decoded.batch, decoded.batch.event_count)]).rows
        self.skipped += decoded.skipped
        self.rejections += decoded.rejections
        self.warnings |= decoded.warnings
        for place, code, events in decoded.batch.rejected:
            self.lacking[place, code] += events

    @property
    def table(self):
        return net(self.changes)

    @property
    def xs(self):
        return sorted(row[1][0] for row in self.table)


def net(changes):
    counts = Counter()
    for row in changes:
        counts[row.id, row.features, row.target, row.time, row.key] += row.sign
        assert min(counts[row.id, row.features, row.target, row.time, row.key], 0) == 0, "a delete before its insert"
    return +counts


def from_files(path, **options):
    """As a run on files resolves them."""
    plan = plan_files(str(path), spec_of(upsert=True, **options))
    follower = Follower(None)
    for decoded in resolve_all(
        (each for split in plan.splits for each in read_split(split, plan.spec)), plan.spec, None
    ):
        follower.note(decoded)
    return follower
