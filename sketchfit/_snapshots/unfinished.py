"""Marks an output folder while a run on files is replacing its snapshots, since it then holds old and new ones."""

from __future__ import annotations

import os

from sketchfit._base.storage import Folder
from sketchfit._base.times import format_instant, now
from sketchfit._snapshots.layout import MODEL, RUN, RUNNING, SNAPSHOT_FILE


def mark_unfinished(files: Folder) -> None:
    files.write(RUNNING, f"The run that began at {format_instant(now())} has not finished.\n".encode())


def mark_finished(files: Folder) -> None:
    if files.exists(RUNNING):
        files.delete([RUNNING], keep_folders=True)


def why_unfinished(files: Folder) -> str | None:
    """A warning if a run is under way or was cut short, or else None. `files` is its output folder, or one in that."""
    if not (output := _output_around(files)).exists(RUNNING):
        return None
    effect = "so snapshots may be missing, or left from the run before: wait for it, or run it again"
    return f"the last run on {output.root} has not finished, {effect}"


def _output_around(files: Folder) -> Folder:
    """The output folder that `files` belongs to. `files` may be that folder, a key's folder or a snapshot's."""
    if files.exists(RUN) or files.exists(RUNNING):
        return files
    path = os.path.abspath(files.root) if files.is_local else files.root.rstrip("/")
    if SNAPSHOT_FILE.fullmatch(f"{os.path.basename(path)}/{MODEL}"):
        path = os.path.dirname(path)
    return Folder(os.path.dirname(path) if os.path.basename(path).startswith("key=") else path)
