"""Reads a run's rejected events again, and adds those that are now valid to their windows, each only once.

It takes the run's options from `run.json`, except for the path or URL of an Avro schema, which you must pass again.
Replayed events no longer count as rejected in the snapshots.

- **A run on files** must have used `--save_sketch`, and its input must still be there, because `replay` reads the
  files' headers. Running again on the files undoes the replay.
- **A stream on one machine** must be stopped first, and started again afterwards. A window that can no longer be
  amended accepts replayed events only if the run used `--save_sketch`.
- **A Kafka job on Flink or Dataflow** may keep running. The events wait in `.replays/` until its readers fetch them,
  which they do every 5 seconds. Events of windows that can no longer be amended are rejected again.
- **A run with `--upsert`** cannot replay, because an old event could replace a newer version of its row. Send the row's
  current values to the source instead, or correct the files and run again.
- **Pub/Sub on Dataflow, and your own Beam job,** cannot replay. Send the corrected events to the source instead.

Saved sketches do not store event ids. So if a replay into a saved sketch brings a duplicate of an event that the window
already has, it counts twice, and the command warns of that.
"""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from pipeline.commands.replay.cluster import ClusterRun
from pipeline.commands.replay.files import FileRun
from pipeline.commands.replay.reading import Rereader
from pipeline.commands.replay.stream import StreamRun
from pipeline.commands.replay.target import StoredRun, Target
from pipeline.job import located, publishing_address
from pipeline.options.events import spec_options, unlisted_categories
from pipeline.options.run import add_input_arguments
from pipeline.output import hold_output
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.storage import Folder
from sketchfit._base.text_table import for_terminal
from sketchfit._events.batch import Rejection
from sketchfit._events.rejections import describe, from_line, to_lines
from sketchfit._snapshots.layout import CHECKPOINT, OF_HISTORY, REJECTED, RUN, rejection_files
from sketchfit._snapshots.staging import Staging
from sketchfit._snapshots.unfinished import why_unfinished
from transforms.io.publish import PublishFn
from transforms.rejections.files import covered


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder; a local stream must be stopped")
    add("--publish_to", metavar="TOPIC", help="for a local stream, also send each changed snapshot to this topic")
    add("--kafka_config", metavar="FILE", help="a file of Kafka client settings, for --publish_to")
    add_input_arguments(
        parser.add_argument_group("how to read the events (default: as in the run)"), has_defaults=False
    )


@dataclass
class _Outcome:
    """How many events were replayed, and how many stay rejected for each reason."""

    replayed: int = 0
    still: Counter[str] = field(default_factory=Counter)
    """The number of events that were rejected again, by their code. `examples` has one of each."""
    examples: dict[str, Rejection] = field(default_factory=dict)
    without_sketch: int = 0
    """Good events whose windows are closed and have no saved sketch."""
    not_reached: int = 0
    """Events from after the stream's last checkpoint, which it will read again itself."""
    of_history: int = 0
    """Rows from the files that a stream read before its topic (`--history`), which are not replayed."""


def run(args: argparse.Namespace) -> None:
    files = Folder(located(args.folder), durable=True)
    if not files.exists(RUN):
        raise InputError(f"{args.folder} is not a run's output folder: it has no {RUN}")
    if unfinished := why_unfinished(files):
        raise InputError(unfinished)
    topic = publishing_address(args.publish_to)
    publish = PublishFn(topic, args.kafka_config) if topic else None
    if unlisted_categories(args):
        raise InputError("a replay keeps the run's levels: list them, as in --categorical NAME=a,b")
    given = {name: value for name, value in spec_options(args).items() if getattr(args, name, None) is not None}

    stored, staging, outcome = StoredRun.of(files), Staging(files), _Outcome()
    reader, is_local = Rereader(stored, given), files.exists(CHECKPOINT)
    if publish and not is_local:
        raise InputError("replay takes --publish_to only for a local stream: a job on a cluster publishes by itself")
    on_cluster = stored.record.streaming and not is_local
    with hold_output(files, beside_a_job=on_cluster):
        target: Target = (
            StreamRun(stored, publish)
            if is_local
            else ClusterRun(stored, given, staging)
            if on_cluster
            else FileRun(stored)
        )
        with closing(target):
            names = rejection_files(files)
            redundant = covered(names)  # files whose rejections are all in a larger file too
            names = sorted(set(names).difference(redundant))
            emptied = [name for name in names if _replay_file(name, reader, target, staging, outcome)]
            target.commit(staging, [*redundant, *emptied])
    _print_outcome(outcome, args.folder, target)
    if stored.spec.deduplicates and target.forgot_ids and outcome.replayed:
        print("The event ids of closed windows are not kept, so an event that repeats one of those now counts twice.")


def _replay_file(name: str, reader: Rereader, target: Target, staging: Staging, outcome: _Outcome) -> bool:
    """Hands the valid events in one file of rejections to the run (`target`). Returns whether none are left.

    The remaining rejections are written to `staging`, and replace the file when the replay is committed.
    """
    if not (rejections := _read(reader.run.files, name)):
        return True
    if name.startswith(f"{REJECTED}/{OF_HISTORY}"):
        outcome.of_history += len(rejections)
        return False
    if not target.has_passed(name, rejections[0].source):
        outcome.not_reached += len(rejections)
        return False
    decoded = reader.decode(rejections)
    batch = decoded.batch
    refused = np.unique(batch.events[~target.can_take(batch, name)])
    remaining = [*decoded.rejections, *(rejections[event] for event in refused.tolist())]
    batch = replace(batch[~np.isin(batch.events, refused)], origin=None)
    target.take(batch, before=rejections, after=remaining)

    outcome.replayed += batch.event_count
    outcome.without_sketch += len(refused)
    for rejection in decoded.rejections:
        outcome.still[rejection.code] += 1
        outcome.examples.setdefault(rejection.code, rejection)
    if remaining:
        staging.files.write(name, to_lines(remaining))
    return not remaining


def _read(files: Folder, name: str) -> list[Rejection]:
    rejections = []
    for number, line in enumerate((files.read(name) or b"").splitlines(), 1):
        try:
            rejections += [from_line(line)] if line.strip() else []
        except ValueError as error:
            raise InputError(f"line {number} of {files.path(name)} is not a rejection ({error}): mend it") from None
    return rejections


def _print_outcome(outcome: _Outcome, folder: str, target: Target) -> None:
    left = outcome.still.total() + outcome.without_sketch + outcome.not_reached + outcome.of_history
    print(
        f"{target.done.format(counted(outcome.replayed, 'event'))} Still rejected: {left:,}"
        + f", in {folder}/{REJECTED}" * bool(left)
    )
    for code, count in outcome.still.most_common():
        print(for_terminal(f"  {count:,} {code}, such as {describe(outcome.examples[code])}"))
    if outcome.without_sketch:
        print(f"  {outcome.without_sketch:,} can be read, but cannot be added to a closed window with no saved sketch")
    if outcome.of_history:
        cure = "correct the files and start a new output, or send the corrected rows to the topic"
        print(f"  {outcome.of_history:,} came from --history, whose rows are not replayed: {cure}")
    if outcome.not_reached:
        print(
            f"  {outcome.not_reached:,} came after the last checkpoint: replay again once the stream has made another"
        )
