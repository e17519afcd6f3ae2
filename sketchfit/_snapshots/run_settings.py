"""`run.json`: the settings of the run that an output folder belongs to."""

from __future__ import annotations

import json
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import RUN

FORMAT_VERSION = 1


def read_settings(files: Folder) -> dict[str, Any] | None:
    """None if the folder has no such file."""
    if (data := files.read(RUN)) is None:
        return None
    try:
        stored = json.loads(data)
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            return dict(stored["settings"])
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{files.path(RUN)} is damaged, or is not sketchfit's: move it away") from None
    raise InputError(f"{files.path(RUN)} has format {version}, from a newer sketchfit: upgrade")


def write_settings(files: Folder, settings: dict[str, Any]) -> None:
    files.write(RUN, f"{json.dumps({'format_version': FORMAT_VERSION, 'settings': settings}, indent=2)}\n".encode())
