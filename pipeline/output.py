"""Claims the output folder for a run, so that results of other settings are never mixed with its own."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.storage import UNFINISHED, Folder
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.layout import (
    CHECKPOINT,
    CLOSED,
    PILOTS,
    REJECTED,
    REPLAYS,
    RETAINED,
    SNAPSHOT_FILE,
    folder_of,
)
from sketchfit._snapshots.run_settings import read_settings, write_settings
from sketchfit._snapshots.staging import Staging

_MAY_CHANGE = ("passes", "pilot")  # they change a model's precision, and not what it estimates


@contextmanager
def claim_output(output: str, settings: dict[str, Any], *, overwrite: bool, streaming: bool) -> Iterator[bool]:
    """Yields whether the folder holds results of an earlier run with these settings. It deletes only our own files."""
    files = Folder(output, durable=True)
    with hold_output(files):
        names, earlier = files.names(), read_settings(files)
        results = [name for name in names if _is_state(name) or SNAPSHOT_FILE.fullmatch(name)]
        settings = json.loads(json.dumps(settings))
        if results and not overwrite and (difference := _difference(earlier, settings)):
            raise InputError(f"{output} holds results {difference}: choose another --output, or pass --overwrite")

        stale = [name for name in names if name.endswith(UNFINISHED) and name.rpartition("/")[2].startswith(".")]
        resumes = streaming and not overwrite and not _difference(earlier, settings)
        if earlier is not None and not resumes:
            stale += [name for name in names if name.startswith(f"{REJECTED}/") and name.endswith((".jsonl", ".avro"))]
        files.delete(stale + results * overwrite)
        write_settings(files, settings)
        yield bool(results) and not overwrite


@contextmanager
def hold_output(files: Folder, beside_a_job: bool = False) -> Iterator[None]:
    """Keeps other runs, or only other replays, out of a local folder. It completes a replay that was cut short."""
    with _locked(files.path(REPLAYS) if beside_a_job else files.root) if files.is_local else nullcontext():
        Staging(files).complete()
        yield


def close_final_windows(output: str) -> None:
    """For a run that has neither their sketches nor their events, and so must not begin them again."""
    closed = ClosedWindows(output)
    for snapshot in SnapshotFolder(output):
        if snapshot.final and (folder := folder_of(snapshot.key, window_of(snapshot.fields))) not in closed:
            closed.close(folder)


def _is_state(name: str) -> bool:
    return name == CHECKPOINT or name.startswith((f"{RETAINED}/", f"{CLOSED}/", f"{REPLAYS}/", f"{PILOTS}/"))


def _difference(earlier: dict[str, Any] | None, settings: dict[str, Any]) -> str | None:
    if earlier is None:
        return "of unknown settings"
    if earlier.get("allowed_lateness") == "0s" and settings.get("allowed_lateness") is None:
        earlier = earlier | {"allowed_lateness": None}  # how release 0.1 recorded that none was given
    # A setting that the earlier release did not have is no difference.
    changes = [
        f"{name} was {json.dumps(old)}, now {json.dumps(settings.get(name))}"
        for name, old in earlier.items()
        if old != settings.get(name) and name not in _MAY_CHANGE
    ]
    return f"of other settings ({'; '.join(changes[:3])})" if changes else None


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """The lock is the process's, so kill -9 frees it."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if os.path.isfile(folder) else error.strerror
        raise InputError(f"cannot write to --output {folder}: {reason}") from None
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"cannot write to --output {folder}: Permission denied")
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)
