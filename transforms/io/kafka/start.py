"""Chooses where a job without state starts in a Kafka topic, and checks what the topic no longer holds.

A rebuild is such a job on a folder that already has snapshots. It needs all messages that the earlier jobs read. A
gap is a stretch of messages that could not be read. `--history` names files of past events to read before the topic.

## A topic whose oldest messages have expired

If Kafka has deleted messages that a new stream would have read, the run records a gap. The windows up to each such
partition's first remaining events, or up to the present if none remain, get the warning `input_gap`. With
`--cumulative`, all windows do. The gap's end is an estimate.

- **`cleanup.policy=compact`** makes no gap, because such a topic keeps each key's last message. The run needs the
  permission `DescribeConfigs` to see that setting. A topic with `compact,delete` does expire.
- **`--start TIME`** makes no gap if each partition still has an earlier message, or if only `retention.ms` limits the
  topic and it reaches back that far.
- **`--history`** leaves a gap only from the files' latest events to the topic's first, if those are later.
- **`--start latest`** makes no gap.

**Some losses get no warning:**

- With `compact` or `--start TIME`, messages that were deleted by hand or under earlier settings may go undetected. The
  run only logs where the topic begins.
- Only the windows within the gap's time span get the warning. If a lost message updated or deleted an older row, that
  row's window is wrong and has no warning.
- With `--start` and no `--history`, the first window lacks the rows before the start.
"""

from __future__ import annotations

import logging

from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, MILLISECOND, format_instant, now
from sketchfit._snapshots.gaps import read_gaps
from sketchfit._snapshots.history import TopicStart
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.settings import StreamSettings
from transforms.io.history import HistoryPosition
from transforms.io.kafka.position import OpenGap, Position
from transforms.io.kafka.source import KafkaSource, TopicExtent
from transforms.io.lost_events import go_on_without_state, refusal

_LOG = logging.getLogger(__name__)


def missing_history(source: KafkaSource, extent: TopicExtent, settings: StreamSettings) -> str | None:
    """Why this run could not rebuild the folder's snapshots, or None if it can or there are none."""
    origin, topic, files = TopicStart.read(settings.output), source.connection.address.topic, settings.history_files
    if not SnapshotStore(settings.output).folders():
        return None
    if origin.history and not files:
        return f"they began with --history {origin.history}, which this run lacks"
    if files and files.fingerprint != origin.fingerprint:  # new files are trusted to hold what the topic lost
        return None
    if origin.topic_id and extent.topic_id not in ("", origin.topic_id):
        return f"the topic {topic} has been created again"
    if source.start == "latest":
        return "--start latest passes over their events"
    for partition, start in sorted(source.first_offsets(extent).items()):
        began, first = origin.offsets.get(partition, 0), extent.bounds[partition][0]
        if first > began and not _is_compacted(extent):
            return f"{topic}/{partition} no longer reaches back to offset {began}, but only to {first}"
        if start > max(began, first):
            return "--start passes over some of their events"
    return None


def check_start(source: KafkaSource, extent: TopicExtent, settings: StreamSettings) -> str | None:
    """Refuses a run that cannot rebuild the folder's snapshots. With `--accept_gaps`, returns the reason instead."""
    if (why := missing_history(source, extent, settings)) and not source.accept_gaps:
        raise refusal(settings, why)
    return why


def first_position(source: KafkaSource, settings: StreamSettings) -> Position:
    """The position of a job that has no state. It also records in the output folder where the job starts."""
    extent, output = source.extent(), settings.output
    offsets, files = source.first_offsets(extent), settings.history_files
    position = Position(offsets, topic_id=extent.topic_id, history=HistoryPosition(files) if files else None)
    if not (why := check_start(source, extent, settings)):
        is_rebuild = bool(SnapshotStore(output).folders())
        if files:
            TopicStart(extent.topic_id, offsets, files.path, files.fingerprint).write(output)
        elif not is_rebuild:
            TopicStart(extent.topic_id, offsets).write(output)
        if is_rebuild and not settings.local:
            _LOG.warning(f"{output} holds snapshots, so this job without a savepoint is a rebuild")
        position.gaps = _gaps_from_expiry(source, extent, has_history=bool(files))
        position.gaps += _gaps_from_start(source, extent) if files else []
        return position
    go_on_without_state(settings, why)
    position.reaches_back = False
    if TopicStart.read(output).topic_id not in ("", extent.topic_id):
        # Offsets start again in a new topic, so its partitions need unused names, such as `orders#2/0`, for row ids.
        # Each earlier renaming recorded a gap, so the count of gaps gives a number that is not taken.
        position.restarts = dict.fromkeys(offsets, len(read_gaps(Folder(output))))
    return position


def _gaps_from_expiry(source: KafkaSource, extent: TopicExtent, has_history: bool) -> list[OpenGap]:
    """Gives a gap to each partition that has lost messages which the run would have read, and warns of them."""
    if source.start == "latest":
        return []
    topic, starts = source.connection.address.topic, source.first_offsets(extent)
    firsts = {partition: first for partition, (first, _) in sorted(extent.bounds.items())}
    lost = {partition: first for partition, first in firsts.items() if 0 < first == starts[partition]}
    if lost and (_is_compacted(extent) or _retains_start(source, extent)):
        why = "is compacted" if _is_compacted(extent) else "keeps messages for longer than --start needs"
        _LOG.warning(
            f"{topic}/{min(lost)} begins at offset {lost[min(lost)]}. The topic {why}, so it is taken to be whole. "
            "If its messages were deleted by hand or under other settings, pass the older events as --history"
        )
        return []
    causes = {
        p: f"offsets 0 to {first - 1} of {topic}/{p} had expired before the stream began" for p, first in lost.items()
    }
    if causes:
        where = "its beginning" if isinstance(source.start, str) else f"--start {format_instant(source.start)}"
        found = f"the topic {topic} no longer reaches back to {where}: {next(iter(causes.values()))}"
        found += f", and {len(causes)} partitions in all have lost messages" * (len(causes) > 1)
        marked = "Any windows between the end of --history and" if has_history else "The windows up to"
        cure = " To make them whole, start a new output with the older events as --history"
        if has_history:
            cure = " A lost correction also leaves an earlier window stale, so if in doubt, take a newer export"
        _LOG.warning(f"{found}. {marked} the first events that are left get the warning input_gap.{cure}")
    return [OpenGap([partition], cause, BEGINNING, is_head=True) for partition, cause in causes.items()]


def _gaps_from_start(source: KafkaSource, extent: TopicExtent) -> list[OpenGap]:
    """A possible gap for each partition in which `--start` skips messages. The feed checks them after `--history`."""
    topic, gaps = source.connection.address.topic, []
    for partition, start in source.first_offsets(extent).items():
        if start > (first := extent.bounds[partition][0]):
            cause = f"--start has passed over rows before offset {start} of {topic}/{partition} that --history lacks"
            gaps.append(OpenGap([partition], cause, BEGINNING, True, unchecked_from=first))
    return gaps


def _is_compacted(extent: TopicExtent) -> bool:
    """Whether the topic keeps each key's last message for ever. With `compact,delete` it does not."""
    return extent.config.get("cleanup.policy") == "compact"


def _retains_start(source: KafkaSource, extent: TopicExtent) -> bool:
    """Whether the topic's retention is so long that it cannot have deleted a message from the time of `--start` on."""
    millis, size = (int(extent.config.get(name, 0)) for name in ("retention.ms", "retention.bytes"))
    return isinstance(source.start, int) and size < 0 < millis and source.start > now() - millis * MILLISECOND
