"""Counts a run's rejected events by key and by cause. The events themselves stay out of a page that gets passed on."""

from __future__ import annotations

import json
from collections import defaultdict
from typing import Any

from sketchfit._base.storage import Folder
from sketchfit._base.times import parse_instant
from sketchfit._snapshots.layout import rejection_files

Causes = list[dict[str, Any]]
"""Each code with its count, its first case and its latest event time, the most frequent first."""


def rejections_in(folder: Folder) -> tuple[Causes, dict[str, Causes]]:
    """The causes for the whole run, and for each key. An event whose key or time cannot be read has no key."""
    by_key = defaultdict[str | None, dict[str, dict[str, Any]]](dict)
    for name in rejection_files(folder):
        for line in (folder.read(name) or b"").splitlines():
            code, reason, key, time = _parsed(line)
            for owner in {None, key}:
                first = {"code": code, "count": 0, "reason": reason, "file": name, "latest": 0}
                cause = by_key[owner].setdefault(code, first)
                cause["count"], cause["latest"] = cause["count"] + 1, max(cause["latest"], time)
    causes = {key: sorted(own.values(), key=lambda cause: -cause["count"]) for key, own in by_key.items()}
    return causes.get(None, []), {key: own for key, own in causes.items() if key is not None}


def _parsed(line: bytes) -> tuple[str, str, str | None, int]:
    try:
        rejection = json.loads(line)
        key, time = map((rejection.get("counted_at") or {}).get, ("key", "time"))
        time = parse_instant(time) if time else 0
        return str(rejection["code"]), str(rejection["reason"]), None if key is None else str(key), time
    except (ValueError, TypeError, KeyError, AttributeError):
        return "unreadable", "A line of this file is not a rejection.", None, 0
