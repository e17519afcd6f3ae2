"""Reads files in splits (stretches of a file), which the workers share.

A run with `--precise` or `--passes` reads the files several times, to fit large windows more precisely, and each time
is a pass. With `--upsert`, an event replaces the earlier row of its id, so the files must be read in order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._changes.upsert.resolve import resolve_all
from sketchfit._events.batch import Decoded, EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._formats.files.storage import File
from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import Split, read_splits
from sketchfit._pilots.passes import NextPass
from transforms import metrics
from transforms.rejections.events import RejectedEvents
from transforms.rejections.share import FirstLabels, Tally

CHANGED = "changed between passes: run it again when nothing writes to the input, or with --passes 1"
"""The end of the message for an input that differs from one pass to the next."""

_SURVEYED = "surveyed"


Splits = Sequence[Split]
"""What one worker reads in one go: a split or, with `--upsert`, all of them in order."""


@dataclass
class Survey:
    """What the first pass found in some splits, so that a later pass can skip them, or see that the files changed."""

    splits: Splits
    scratch: str | None
    """The local folder for the rows of `--upsert`, as in `ReadFiles`."""
    versions: dict[File, tuple[int, float] | None]
    """Each file's size and time of last change, or None if it is gone."""
    keys: set[str | None]
    earliest: float = math.inf
    latest: float = -math.inf
    """The event times in the splits range from `earliest` to `latest`."""

    def note(self, batch: EventBatch) -> None:
        """Adds a batch's keys and event times to the survey."""
        if len(batch):
            self.keys.update([None] if batch.key_codes is None else batch.keys)
            self.earliest = min(self.earliest, 0 if batch.times is None else int(batch.times.min()))
            self.latest = max(self.latest, 0 if batch.times is None else int(batch.times.max()))


@dataclass(eq=False)
class ReadFiles(beam.PTransform):
    """Reads files into batches of events. Bad events go to `rejected/` under `output`.

    With `surveys`, it has a second output: a `Survey` of each split.
    """

    plan: FilePlan
    output: str
    surveys: bool = False
    max_rejected_share: float | None = None
    """The fraction of the events that may be rejected.

    If it is set, the files are first read once to count them, so that a run which stops has replaced no snapshot.
    """
    scratch: str | None = None
    """A local folder for the rows of `--upsert`. None is the system's temporary folder."""

    def expand(self, begin: beam.pvalue.PBegin) -> Any:
        shares = [self.plan.splits] if self.plan.spec.upsert else [[split] for split in self.plan.splits]
        splits = begin | "Splits" >> beam.Create(shares).with_output_types(Any)
        if self.max_rejected_share is not None:
            tallies = splits | "Tally" >> beam.Map(_tally, self.plan.spec, self.scratch)
            total = tallies | "List" >> beam.combiners.ToList() | "Check" >> beam.Map(_check, self.max_rejected_share)
            splits |= "Wait" >> beam.Map(lambda split, _: split, beam.pvalue.AsSingleton(total)).with_output_types(Any)
        read = _ReadSplits(self.plan.spec, self.output, self.surveys, self.scratch, self.max_rejected_share)
        reading = beam.ParDo(read).with_output_types(EventBatch)
        if not self.surveys:
            return splits | "Read" >> reading
        outputs = splits | "Read" >> reading.with_outputs(_SURVEYED, main="main")
        outputs[_SURVEYED].element_type = Any
        return outputs.main, outputs[_SURVEYED]


def read_again(spec: EventSpec, survey: Survey, again: NextPass) -> Iterator[EventBatch]:
    """Reads a survey's splits again, if the next pass needs any of their events. Bad events are not saved again."""
    for file, version in survey.versions.items():
        if file.version() != version:
            raise InputError(f"{file.path} {CHANGED}")
    # If duplicates are dropped, no split can be skipped, because an event may duplicate one in any other split.
    if spec.deduplicates or any(again.between(key, survey.earliest, survey.latest) for key in survey.keys):
        for decoded in _read(survey.splits, spec, survey.scratch):
            metrics.READ_AGAIN.inc(decoded.batch.event_count)
            yield replace(decoded.batch, origin=None, rejected=())


def _read(splits: Splits, spec: EventSpec, scratch: str | None) -> Iterator[Decoded]:
    read = read_splits(splits, spec)
    return resolve_all(read, spec, scratch) if spec.upsert else read


def _tally(splits: Any, spec: EventSpec, scratch: str | None) -> Any:
    """Reads some splits only to count their events and rejections."""
    return Tally.total(Tally.of(each.read, each.rejections) for each in _read(splits, spec, scratch))


def _check(tallies: list[Any], share: float) -> bool:
    """Raises an error if more than this share of the events was rejected. The real read waits for its result."""
    Tally.total(tallies).require_within(share, "No snapshot was written")
    return True


class _ReadSplits(beam.DoFn):
    """Reads splits into batches, saves their rejected events, and with `surveys` also outputs their `Survey`."""

    def __init__(self, spec: EventSpec, output: str, surveys: bool, scratch: str | None, share: float | None) -> None:
        self._spec, self._rejected, self._surveys, self._scratch = spec, RejectedEvents(output), surveys, scratch
        self._share = share

    def process(self, splits: Any) -> Iterator[Any]:
        files = {split.reader.file for split in splits}
        survey = (
            Survey(splits, self._scratch, {file: file.version() for file in files}, set()) if self._surveys else None
        )
        labels = FirstLabels(self._spec, self._share)
        for decoded in _read(splits, self._spec, self._scratch):
            labels.check(decoded)
            self._rejected.account(decoded)
            if survey:
                survey.note(decoded.batch)
            yield replace(decoded.batch, origin=None)
        if survey:
            yield beam.pvalue.TaggedOutput(_SURVEYED, survey)
