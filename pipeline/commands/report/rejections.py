"""Counts a run's rejected events by key and by cause. The events stay out of the page, which may be shared."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sketchfit._base.storage import Folder
from sketchfit._base.times import parse_instant
from sketchfit._snapshots.layout import rejection_files


@dataclass
class Rejections:
    """The rejected events of one key, or of the whole run."""

    by_code: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each code's count, with the reason and the file of its first event."""
    after_the_end: int = 0
    """How many are dated after the last window that has a snapshot. A window of only rejected events has none."""
    unplaced: int = 0
    """How many belong to no window, because their key or their time cannot be read."""

    @property
    def count(self) -> int:
        return sum(cause["count"] for cause in self.by_code.values())

    @property
    def causes(self) -> list[dict[str, Any]]:
        """The entries of `by_code`, the most frequent first."""
        return sorted(self.by_code.values(), key=lambda cause: -cause["count"])


def rejections_in(folder: Folder, ends: Mapping[str | None, int]) -> defaultdict[str | None, Rejections]:
    """The rejections of each key, and under None those of the whole run. `ends` has each key's last window's end."""
    by_key = defaultdict[str | None, Rejections](Rejections)
    for name in rejection_files(folder):
        for line in (folder.read(name) or b"").splitlines():
            code, reason, place = _parsed(line)
            key, time = place or (None, None)
            for owner in {None, key}:
                own = by_key[owner]
                own.by_code.setdefault(code, {"code": code, "count": 0, "reason": reason, "file": name})["count"] += 1
                own.after_the_end += time is not None and owner in ends and time >= ends[owner]
                own.unplaced += place is None
    return by_key


def _parsed(line: bytes) -> tuple[str, str, tuple[str | None, int | None] | None]:
    """A line's code and reason, and its event's key and time, or None if those could not be read."""
    try:
        rejection = json.loads(line)
        code, reason = str(rejection["code"]), str(rejection["reason"])
        if not (place := rejection.get("counted_at")):
            return code, reason, None
        key, time = place.get("key"), place.get("time")
        return code, reason, (None if key is None else str(key), parse_instant(time) if time else None)
    except (ValueError, TypeError, KeyError, AttributeError):
        return "unreadable", "A line of this file is not a rejection.", None
