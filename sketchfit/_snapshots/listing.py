"""Finds snapshots by the names of their folders, without reading them and without walking through a stream's state."""

from __future__ import annotations

from datetime import UTC, datetime

from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import MODEL, SNAPSHOT_FILE

ALWAYS = datetime.min.replace(tzinfo=UTC)
"""When a model without a window came into force."""


def key_folders(files: Folder) -> list[str]:
    return [name for name in files.children() if name.startswith("key=")]


def own_model_names(files: Folder, under: str) -> list[str]:
    """For one key's folder, or the top one. A folder whose snapshot is still being written has a name here too."""
    names = (name if name == MODEL else f"{name}/{MODEL}" for name in files.children(under))
    return list(filter(is_model, (f"{under}/{name}" for name in names) if under else names))


def model_names(files: Folder, under: str) -> list[str]:
    return [name for each in ([under] if under else ["", *key_folders(files)]) for name in own_model_names(files, each)]


def is_model(name: str) -> bool:
    return name.endswith(MODEL) and (name == MODEL or bool(SNAPSHOT_FILE.fullmatch(name)))


def ending_of(name: str) -> datetime:
    """The end of the window that a snapshot's file is named after."""
    _, has_window, end = name.rpartition("/")[0].rpartition("/")[2].partition("_")
    return datetime.fromisoformat(end) if has_window else ALWAYS
