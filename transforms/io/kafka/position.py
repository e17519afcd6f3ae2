"""The position that a Kafka reader resumes from. Checkpoints hold it as JSON, so every new field needs a default."""

from __future__ import annotations

import re
from typing import Any

import msgspec

from transforms.io.history import HistoryPosition
from transforms.lateness.watermark import Front


class OpenGap(msgspec.Struct):
    """A stretch of lost messages whose end is not known yet, because no event after it has been read."""

    partitions: list[int]
    cause: str
    since: int
    """The event time at which the gap begins."""
    is_head: bool = False
    """Whether the gap lies before the stream's first message, where the files of `--history` may fill it."""
    unchecked_from: int | None = None
    """The first skipped offset, while it is unknown whether `--start` has passed over rows that the files lack."""


class Position(msgspec.Struct):
    """Where one reader stands in a topic, with all else that it must remember across a restart."""

    offsets: dict[int, int]
    """The next offset of each partition."""
    fronts: dict[str, Front] = {}
    """The latest event time of each partition."""
    share: int = 0
    shares: int = 1
    """How many readers share the topic. `share` is the number of this one."""
    job: str = ""
    """An id that tells this job's commits to the consumer group from an earlier job's. It is empty on one machine."""
    letters: dict[int, int] = {}
    """For each partition, how many requests to take back rejected events it has read from `replay` (`inbox.py`)."""
    topic_id: str = ""
    """The topic's id, which changes if the topic is created again. Brokers before Kafka 2.8 give none."""
    epochs: dict[int, int] = {}
    """The leader epoch of each partition's last message. Kafka raises it whenever the partition's leader changes."""
    restarts: dict[int, int] = {}
    """How often each partition's offsets have gone back, as when the topic is created again."""
    gaps: list[OpenGap] = []
    backlog: int = 0
    """About how many bytes wait in these partitions."""
    reaches_back: bool = True
    """Whether the job has all earlier events. Only one that starts without state can lack some."""
    settings: dict[str, Any] = {}
    """The settings that a cluster job's state depends on. Releases before 0.4 did not store them."""
    has_shards: bool = False
    """On a cluster, whether the job keeps many small windows under one key of its state, as releases from 0.4 do."""
    remembered: dict[str, str] = {}
    """What the decoder needs after a restart, to tell a repeated change from a redelivery and to give its warnings."""
    history: HistoryPosition | None = None
    """How far the files of `--history` have been read, if the stream began with any."""

    def name(self, topic: str, partition: int) -> str:
        """A partition's name in row ids and rejections, such as `orders/0`.

        It becomes `orders#2/0` when the offsets go back, so that no pair of name and offset comes twice.
        """
        restarts = self.restarts.get(partition, 0)
        return f"{topic}{f'#{restarts + 1}' * bool(restarts)}/{partition}"


def partition_in(source: str) -> int:
    """The partition's number in a name such as `orders/0`."""
    return int(source.rpartition("/")[2])


def precedes(source: str, offset: int, other_source: str, other_offset: int) -> bool:
    """Whether one place in a partition lies before another. Each has the name that the partition had at the time."""
    return (_log_number(source), offset) < (_log_number(other_source), other_offset)


def _log_number(source: str) -> int:
    """The 2 in a name such as `orders#2/0`, which rises each time the offsets go back. It is 1 for a plain name."""
    return int(found[1]) if (found := re.search(r"#(\d+)/", source)) else 1
