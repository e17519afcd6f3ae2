"""Names the files and folders of a run's output, and finds snapshots there by their names alone.

## The files

```text
output/
  run.json                                  the run's options
  key=north/                                only with --key_field
    20240501T100000Z_20240501T110000Z/      "all" without --window
      model.json
      model.avro                            with --save_avro
      sketch.avro                           with --save_sketch
  rejected/
  gaps/                                     only if a stream has lost events
  .checkpoint, .retained/, ...              a stream's own state
```

If a key has characters outside `a-z0-9_-`, or over 48 of them, its folder's name ends in a hash. So read the key from
`model.json`, and not from the path. Files are replaced atomically, so a reader never sees half of one.
"""

from __future__ import annotations

import hashlib
import re
from datetime import UTC, datetime
from functools import lru_cache

from sketchfit._base.storage import Folder
from sketchfit._base.times import format_instant, parse_instant
from sketchfit._base.windows import Window
from sketchfit._snapshots.fields import Document

MODEL = "model.json"
MODEL_AVRO = "model.avro"
SKETCH = "sketch.avro"
REJECTED = "rejected"
OF_HISTORY = "history@"
"""The prefix of the files in `rejected/` that hold rows of `--history`. No topic's name has an `@`."""
RUN = "run.json"
RUNNING = ".running"
"""A file that exists until a run on files, or a merge, has written all of its snapshots."""
CHECKPOINT = ".checkpoint"
RETAINED = ".retained"
"""The state of a local stream's closed windows."""
ROWS = ".rows"
"""Each id's last row, for a local stream with --upsert."""
REPLAYS = ".replays"
"""The rejected events that `replay` has handed to a job on a cluster."""
PILOTS = ".pilots"
"""A stream's pilots: the earlier models that guide the samples of its large windows."""
CLOSED = ".closed"
"""A file for each window that can no longer be amended."""
NEWS = ".news"
"""Which snapshots a stream has written lately."""
GAPS = "gaps"
"""A file for each stretch of a stream that could not be read."""
HISTORY = ".history"
"""The records that one job on this folder leaves for the next."""
JOBS = ".jobs"
"""The files by which a job on a cluster and the command that submits it signal to each other."""

SNAPSHOT_FILE = re.compile(rf"((?:key=[^/]+/)?(?:all|[-\dT.]+Z_[-\dT.]+Z))/(?:{MODEL}|{MODEL_AVRO}|{SKETCH})")
"""Matches a snapshot's files, relative to the output folder. Its group is the snapshot's folder."""

_PLAIN = re.compile(r"[a-z0-9_-]{1,48}")


def folder_of(key: str | None, window: Window | None) -> str:
    """A snapshot's folder, relative to the output folder. Names sort by time."""
    span = f"{_compact(window.start)}_{_compact(window.end)}" if window else "all"
    return span if key is None else f"key={safe_name(key)}/{span}"


def snapshot_folder(document: Document) -> str:
    """The folder of this snapshot's key and window."""
    return folder_of(document["key"], Window.from_dict(document["window"]) if document["window"] else None)


def window_in(folder: str) -> Window | None:
    """The window that a folder is named after. The name does not tell whether the window is cumulative."""
    start, has_window, end = folder.rpartition("/")[2].partition("_")
    return Window(_expanded(start), _expanded(end)) if has_window else None


def safe_name(text: str) -> str:
    """One path component for any text, distinct even where the file system ignores case or Unicode form."""
    if _PLAIN.fullmatch(text):
        return text
    readable = re.sub(r"[^\w-]+", "_", text)[:48]
    return f"{readable}~{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:16]}"


@lru_cache(maxsize=4096)
def _compact(micros: int) -> str:
    """Formats a time for a folder's name, as in `20240501T100000Z`."""
    return re.sub(r"(?<=\d)[-:]", "", format_instant(micros))


def _expanded(compact: str) -> int:
    """Parses a time that `_compact` has formatted, into microseconds since the epoch."""
    return parse_instant(re.sub(r"(\d\d)(\d\d)T(\d\d)(\d\d)", r"-\1-\2T\3:\4:", compact))


ALWAYS = datetime.min.replace(tzinfo=UTC)
"""The time from which a model without a window applies."""


def key_folders(files: Folder) -> list[str]:
    """The names of the keys' folders. Listing only these avoids a walk through a stream's state."""
    return [name for name in files.children() if name.startswith("key=")]


def own_model_names(files: Folder, under: str) -> list[str]:
    """The paths of `model.json` in one key's folder, or in the top one if `under` is empty.

    The paths come from the names of the windows' folders, so a file may not exist yet.
    """
    names = (name if name == MODEL else f"{name}/{MODEL}" for name in files.children(under))
    return list(filter(is_model, (f"{under}/{name}" for name in names) if under else names))


def model_names(files: Folder, under: str) -> list[str]:
    """The paths of `model.json` in one key's folder or, if `under` is empty, in the whole output."""
    return [name for each in ([under] if under else ["", *key_folders(files)]) for name in own_model_names(files, each)]


def is_model(name: str) -> bool:
    """Whether a path, relative to the output folder, is that of a snapshot's `model.json`."""
    return name.endswith(MODEL) and (name == MODEL or bool(SNAPSHOT_FILE.fullmatch(name)))


def ending_of(name: str) -> datetime:
    """The end of the window that a snapshot's file is named after."""
    _, has_window, end = name.rpartition("/")[0].rpartition("/")[2].partition("_")
    return datetime.fromisoformat(end) if has_window else ALWAYS


def rejection_files(files: Folder) -> list[str]:
    return [name for name in files.names(REJECTED) if name.endswith(".jsonl")]
