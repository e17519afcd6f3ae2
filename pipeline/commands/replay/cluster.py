"""Hands rejected events back to a Kafka job on a cluster, for the command `replay`.

The job need not be running. The events wait as numbered requests in the output folder, in an inbox for each partition,
until the job reads them. To stage a file is to write it aside, so that all files can be moved into place or none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.commands.replay.target import StoredRun, Target
from sketchfit._base.errors import InputError
from sketchfit._events.batch import EventBatch, Rejection
from sketchfit._snapshots.staging import Staging
from transforms.io.kafka.inbox import Inbox, ReplayRequest
from transforms.io.kafka.position import partition_in, precedes
from transforms.rejections.files import sequence_of


class ClusterRun(Target):
    """Hands events to a job on a cluster, which checks their lateness itself, and may reject them again."""

    done = "Handed {} to the job, which takes them in within seconds while it runs."

    def __init__(self, run: StoredRun, options: dict[str, Any], staging: Staging) -> None:
        if str(run.record.input).startswith("pubsub://"):
            raise InputError(
                "Dataflow's own reader of Pub/Sub takes nothing but messages, and there is no local checkpoint: "
                "publish the corrected events to the topic instead, and they will amend their windows"
            )
        self._run, self._options, self._staging = run, options, staging
        self._sent: dict[int, list[ReplayRequest]] = {}

    def has_passed(self, name: str, source: str) -> bool:
        """Whether the job has checkpointed beyond the offset in this name of a file in `rejected/`."""
        sequence = sequence_of(name)
        _, offset, current = Inbox(self._run.files, partition_in(source)).progress()
        return sequence is None or precedes(source, sequence, current, offset)

    def can_take(self, batch: EventBatch, name: str) -> np.ndarray:
        """Marks all rows, unless the file's name has no offset: the job wrote such a file for an earlier replay."""
        return np.full(len(batch), sequence_of(name) is not None)

    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """Stages a request that asks the reader of the events' partition to read them again with the new options.

        `before` are all rejections of one file, and `batch` holds the events among them that are now valid.
        """
        inbox = Inbox(self._run.files, partition := partition_in(before[0].source))
        job = inbox.progress()[0]
        if (sent := self._sent.get(partition)) is None:
            sent = self._sent[partition] = []
            while request := inbox.read(job, len(sent)):
                sent.append(request)
        # A job restored from an older savepoint rejects some events again, but also reads their old requests again. A
        # second request would make those events count twice.
        known = {_identity(each) for request in sent for each in request.rejections}
        events = [before[event] for event in np.unique(batch.events).tolist()]
        if new := [each for each in events if _identity(each) not in known]:
            Inbox(self._staging.files, partition).write(job, len(sent), request := ReplayRequest(self._options, new))
            sent.append(request)

    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        staging.commit(deletions)


def _identity(rejection: Rejection) -> tuple[Any, ...]:
    """Identifies a rejected event by its source and its position there."""
    return rejection.source, *rejection.position.values()
