"""The position that a Kafka feed resumes from. Checkpoints hold it as JSON, so every new field needs a default."""

from __future__ import annotations

import re
from typing import Any

import msgspec

from transforms.io.history import HistoryPosition
from transforms.lateness.watermark import Front


class OpenGap(msgspec.Struct):
    """A gap whose far side has not been read yet."""

    partitions: list[int]
    cause: str
    since: int
    is_head: bool = False
    """Whether it lies before the stream's first message, where the files of `--history` may fill it."""


class Position(msgspec.Struct):
    offsets: dict[int, int]
    """The next offset of each partition."""
    fronts: dict[str, Front] = {}
    share: int = 0
    shares: int = 1
    job: str = ""
    """Tells this job's notes in the group from those of an earlier job. It is empty on one machine."""
    letters: dict[int, int] = {}
    """How many replay requests have been read from each partition's inbox."""
    topic_id: str = ""
    """A topic that is created again has another. Brokers before Kafka 2.8 tell none."""
    epochs: dict[int, int] = {}
    """The leader epoch of each partition's last message."""
    restarts: dict[int, int] = {}
    """How often each partition's offsets have gone back."""
    gaps: list[OpenGap] = []
    backlog: int = 0
    """About how many bytes wait in these partitions."""
    reaches_back: bool = True
    """Whether the job has all earlier events. Only one that starts without state can lack some."""
    settings: dict[str, Any] = {}
    """On a cluster, those that the job's whole state depends on. Releases before 0.4 did not store them."""
    has_shards: bool = False
    """On a cluster, whether the job's state has small windows in shards."""
    remembered: dict[str, str] = {}
    """What the decoder needs after a restart, to tell a repeated change from a redelivery and to give its warnings."""
    history: HistoryPosition | None = None
    """How far the files of `--history` have been read, if the stream began with any."""

    def name(self, topic: str, partition: int) -> str:
        """Offsets that come a second time get another name, since ids and rejections go by both."""
        restarts = self.restarts.get(partition, 0)
        return f"{topic}{f'#{restarts + 1}' * bool(restarts)}/{partition}"


def partition_in(source: str) -> int:
    return int(source.rpartition("/")[2])


def precedes(source: str, offset: int, other_source: str, other_offset: int) -> bool:
    """Whether one place in a partition lies before another. Each has the name that the partition had at the time."""
    return (_life(source), offset) < (_life(other_source), other_offset)


def _life(source: str) -> int:
    return int(found[1]) if (found := re.search(r"#(\d+)/", source)) else 1
