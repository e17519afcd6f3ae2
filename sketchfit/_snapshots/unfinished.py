"""A run on files replaces its snapshots one by one. Until it ends, a file says that the folder may be a mixture."""

from __future__ import annotations

import os

from sketchfit._base.storage import Folder
from sketchfit._base.times import format_instant, now
from sketchfit._snapshots.layout import MODEL, RUNNING, SNAPSHOT_FILE


def mark_unfinished(files: Folder) -> None:
    files.write(RUNNING, f"The run that began at {format_instant(now())} has not finished.\n".encode())


def mark_finished(files: Folder) -> None:
    if files.exists(RUNNING):
        files.delete([RUNNING], keep_folders=True)


def why_unfinished(files: Folder | None) -> str | None:
    """None if no run is under way in this output folder, or was cut short there."""
    if files is None or not files.exists(RUNNING):
        return None
    effect = "so snapshots may be missing, or left from the run before: wait for it, or run it again"
    return f"the last run on {files.root} has not finished, {effect}"


def output_around(path: str) -> Folder | None:
    """The output folder in which a snapshot's file lies, if it still has its place in one."""
    folder = os.path.dirname(path if "://" in path else os.path.abspath(path))
    *above, parent, own = ["", *folder.split("/")]
    if not SNAPSHOT_FILE.fullmatch(f"{own}/{MODEL}"):
        return None
    return Folder("/".join([*above, *[parent] * (not parent.startswith("key="))][1:]) or "/")
