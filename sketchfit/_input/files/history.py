"""Plans how a new stream reads the files of `--history`, which hold the rows from before its topic's first message.

The files are read with the topic's options, which are an `EventSpec`. A plan says how: it has those options with their
defaults filled in, and the splits (ranges of files) to read. An envelope is the message in which a tool such as
Debezium wraps a change. An export is a plain dump of a table's rows, without envelopes.
"""

from __future__ import annotations

import hashlib
import re
from dataclasses import replace

import msgspec

from sketchfit._base.errors import InputError
from sketchfit._events.spec import EventSpec, fields_in
from sketchfit._input.files.plan import FilePlan, envelope_in, plan_files
from sketchfit._values.faults import listing


class HistoryFiles(msgspec.Struct, frozen=True):
    """The files of `--history`. Checkpoints hold this record, so every new field needs a default."""

    path: str
    time_format: str | None = None
    """A `strptime` pattern, a unit such as `ms`, or `auto`, if the files write times differently from the topic."""
    time: int | None = None
    """The time of every row, for a cumulative stream that names no time field."""
    fingerprint: str = ""
    """The hash that `fingerprint_of` gave for the files when the stream began."""


def plan_history(files: HistoryFiles, stream: EventSpec, output: str) -> FilePlan:
    """Plans the files so that they give the same features as the stream. Their format is detected separately."""
    try:
        plan = _plan(files.path, _with_time_format(stream, files.time_format), output)
    except InputError as error:
        raise InputError(f"--history: {with_history_flags(error.for_command)}") from None
    if (found := plan.spec.feature_names) != stream.feature_names:
        raise InputError(f"--history gives the features {listing(found)}: list each of them in --features")
    if not stream.time_field and not (stream.cumulative and (plan.spec.enveloped or files.time is not None)):
        raise InputError(
            "the rows of --history have no message whose time they could take: name their time with --time_field"
            + ", or on Kafka pass the time of the export as --start" * stream.cumulative
        )
    if plan.spec.enveloped and not (stream.enveloped or stream.upsert):
        raise InputError("--history holds a database's changes, and the topic does not: pass its --format, or --upsert")
    if plan.spec.enveloped:
        return plan
    time = None if stream.time_field else files.time
    return replace(plan, splits=[replace(each, is_export=stream.enveloped, time=time) for each in plan.splits])


def with_history_flags(message: str) -> str:
    """Makes a message about the files name `--history_time_format`, and not the flags for the topic's times."""
    return re.sub(r"--time_(format|unit)\b", "--history_time_format", message)


def fingerprint_of(plan: FilePlan) -> str:
    """A hash of the files' names, sizes and beginnings. It stays the same if their folder is moved."""
    parts = [(each.identity, each.reader.file.size, each.file_range.start) for each in plan.splits]
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:16]


def _with_time_format(spec: EventSpec, spelling: str | None) -> EventSpec:
    """Applies `--history_time_format`, which is a `strptime` pattern, a unit or `auto`, to the spec."""
    if spelling is None:
        return spec
    is_pattern = "%" in spelling
    return replace(spec, time_format=spelling if is_pattern else None, time_unit="auto" if is_pattern else spelling)


def _plan(path: str, stream: EventSpec, output: str) -> FilePlan:
    """Plans the files with the stream's options, leaving out those that an export of a table need not satisfy."""
    spec = replace(stream, format="auto")
    if stream.enveloped and not envelope_in(path, spec, output):  # these options are about the topic's envelopes
        spec = replace(spec, default_value=(), table=None)
    try:
        return plan_files(path, spec, exclude=output)
    except InputError:
        # `--event_id_field` and `--sequence_field` describe a change and not its row, so an export may lack them.
        if len(fields_in(spec.sequence_field)) > 1 or not (lacking := spec.event_id_field or spec.sequence_field):
            raise
    plan = plan_files(path, replace(spec, event_id_field=None, sequence_field=None), exclude=output)
    return replace(plan, notes=[*plan.notes, f"The rows of --history have no {lacking!r}, and are read without it."])
