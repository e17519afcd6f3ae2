"""Hands rejected events from the command `replay` to a job on a cluster, as numbered requests in the output folder.

A partition's reader keeps in its checkpoint the number of requests that it has read, so each is applied once. It also
writes down the offset of its last checkpoint. `replay` must leave the rejections after that offset alone, because after
a failure the job would reject those events again.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from sketchfit._base.storage import Folder
from sketchfit._events.batch import Rejection
from sketchfit._events.rejections import from_line, to_lines
from sketchfit._snapshots.layout import REPLAYS


class ReplayRequest(NamedTuple):
    """Rejected events for a job to read again."""

    options: dict[str, Any]
    """The arguments of `EventSpec` that differ from the job's."""
    rejections: Sequence[Rejection]


class Inbox:
    """The replay requests for one partition, and how far its reader has checkpointed."""

    def __init__(self, files: Folder, partition: int) -> None:
        self._files, self._folder = files, f"{REPLAYS}/{partition}"

    def tell_progress(self, job: str, offset: int, source: str) -> None:
        """Records that the job has checkpointed up to this offset. `source` is the partition's name."""
        self._files.write(f"{self._folder}/progress.json", json.dumps([job, offset, source]).encode())

    def progress(self) -> tuple[str, int, str]:
        """The job that reads the partition, the offset up to which it has checkpointed, and the partition's name."""
        job, offset, *source = json.loads(self._files.read(f"{self._folder}/progress.json") or '["", 0]')
        return job, offset, "".join(source)

    def write(self, job: str, number: int, request: ReplayRequest) -> None:
        self._files.write(
            self._name(job, number), f"{json.dumps(request.options)}\n".encode() + to_lines(request.rejections)
        )

    def read(self, job: str, number: int) -> ReplayRequest | None:
        if (data := self._files.read(self._name(job, number))) is None:
            return None
        options, *lines = data.splitlines()
        return ReplayRequest(json.loads(options), list(map(from_line, lines)))

    def _name(self, job: str, number: int) -> str:
        return f"{self._folder}/{job}-{number}.jsonl"
