"""Warns of a table's second snapshot, which without `--upsert` adds its rows again and deletes none."""

from __future__ import annotations

from dataclasses import dataclass

from sketchfit._events.dialects import SNAPSHOT_ENDS, SNAPSHOT_STARTS

_DURING, _PAST = "in its snapshot", "past its snapshot"
_READ_AGAIN = (
    "the table is being read again: a row counts twice unless this run has just read it, with the same values, in "
    "another snapshot. Start a new output from this snapshot on, or one with --upsert"
)


@dataclass
class SnapshotWatch:
    stages: dict[str, str]
    """How far each table has come in each partition or file. It is kept up to date."""

    def warnings(self, name: str, is_read: bool, mark: object) -> dict[str, str]:
        """Takes the next change of a table in a partition: whether a snapshot has read it, and how that marks it."""
        stage = self.stages.get(name)
        self.stages[name] = (stage or _DURING) if is_read and mark not in SNAPSHOT_ENDS else _PAST
        is_again = stage == _PAST or mark == "incremental" or (stage == _DURING and mark in SNAPSHOT_STARTS)
        return {"second_snapshot": _READ_AGAIN} if is_read and is_again else {}
