"""Where a job starts that has no state, and whether the topic still holds what earlier jobs on its folder read."""

from __future__ import annotations

import logging

from sketchfit._base.storage import Folder
from sketchfit._snapshots.gaps import read_gaps
from sketchfit._snapshots.history import TopicStart
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.settings import StreamSettings
from transforms.io.kafka.position import Position
from transforms.io.kafka.source import KafkaSource, TopicExtent
from transforms.io.lost_events import go_on_without_state, refusal

_LOG = logging.getLogger(__name__)


def missing_history(source: KafkaSource, extent: TopicExtent, output: str) -> str | None:
    """Why the folder's snapshots could not be made again, if it has any."""
    origin, topic = TopicStart.read(output), source.connection.address.topic
    if not SnapshotStore(output).folders():
        return None
    if origin.topic_id and extent.topic_id not in ("", origin.topic_id):
        return f"the topic {topic} has been created again"
    if source.start == "latest":
        return "--start latest passes over their events"
    for partition, (first, _) in sorted(extent.bounds.items()):
        if first > (began := origin.offsets.get(partition, 0)):
            return f"{topic}/{partition} no longer reaches back to offset {began}, but only to {first}"
    return None


def check_start(source: KafkaSource, extent: TopicExtent, settings: StreamSettings) -> str | None:
    """Returns the loss that the user has accepted, if there is one."""
    if (why := missing_history(source, extent, settings.output)) and not source.accept_gaps:
        raise refusal(settings, why)
    return why


def first_position(source: KafkaSource, settings: StreamSettings) -> Position:
    extent, output = source.extent(), settings.output
    offsets = {partition: bounds[source.start == "latest"] for partition, bounds in extent.bounds.items()}
    position = Position(offsets, topic_id=extent.topic_id)
    if not (why := check_start(source, extent, settings)):
        if not SnapshotStore(output).folders():
            TopicStart(extent.topic_id, offsets).write(output)
        elif not settings.local:
            _LOG.warning(f"{output} holds snapshots, so this job without a savepoint is a rebuild")
        return position
    go_on_without_state(settings, why)
    position.reaches_back = False
    if TopicStart.read(output).topic_id not in ("", extent.topic_id):
        # Each earlier name of a partition has had its gap.
        position.restarts = dict.fromkeys(offsets, len(read_gaps(Folder(output))))
    return position
