"""Warns of a tombstone that follows no delete, because without `--upsert` it deletes nothing."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sketchfit._base.messages import Message
from sketchfit._values.faults import Mask

_IGNORED = Message("tombstones are ignored, so the rows that they delete stay in the models: pass {upsert}")


@dataclass
class TombstoneWatch:
    expects_deletes: bool
    """Whether a tombstone that is the first message to be read may be taken to follow a delete."""
    _ends_in_delete: dict[str, bool] = field(default_factory=dict)

    def warnings(self, source: str, tombstones: Mask, deletes: Mask) -> dict[str, str]:
        """Takes the next messages of a partition or a file."""
        follows_delete = np.append(self._ends_in_delete.get(source, self.expects_deletes), deletes)
        self._ends_in_delete[source] = bool(follows_delete[-1])
        return {"ignored_tombstones": _IGNORED} if (tombstones & ~follows_delete[:-1]).any() else {}
