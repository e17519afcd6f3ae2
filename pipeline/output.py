"""Claims the output folder for a run, so that results of other settings are never mixed with its own.

## The output folder

`--output` is a local folder, or `gs://` or `s3://` with the `gcp` or `s3` extra. Its `run.json` records the input and
every setting that affects the snapshots, and a later run into the folder compares its own with those.

- **Other settings, or another input.** The run names the difference, and exits with status 2.
- **The same stream.** The run resumes it. [Some options may change](docs/guides/changing-a-model.md).
- **The same files.** The run replaces the results, and removes the snapshots of windows that no longer have events. It
  may have other values of `--precise`, `--passes` and `--pilot`.

`--overwrite` first checks that the source can be reached, or that the files hold a usable event. It then deletes the
snapshots, rejections, gaps and a stream's state, and no other file.

A run on files, or a `merge`, replaces its snapshots one by one, and keeps a file `.running` in the folder until it has
ended. Meanwhile `verify` fails, `replay` refuses, and readers warn of `unfinished_run`. A sum that is made of the
folder's sketches in that time gets the warning `input_gap`. If the run was killed or has failed, run it again.
"""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._base.integrity import CHANGED
from sketchfit._base.storage import UNFINISHED, Folder
from sketchfit._base.times import now
from sketchfit._snapshots.checksums import has_changed
from sketchfit._snapshots.differences import MAY_CHANGE, MAY_CHANGE_IN_A_STREAM, difference
from sketchfit._snapshots.layout import (
    CHECKPOINT,
    CLOSED,
    GAPS,
    HISTORY,
    JOBS,
    NEWS,
    PILOTS,
    REJECTED,
    REPLAYS,
    RETAINED,
    ROWS,
    RUN,
    SNAPSHOT_FILE,
)
from sketchfit._snapshots.run_record import RunRecord, new_run, read_run, read_settings
from sketchfit._snapshots.staging import Staging
from sketchfit._snapshots.unfinished import mark_finished, mark_unfinished

_LOG = logging.getLogger(__name__)


@dataclass
class Claim:
    """A run's exclusive hold on its output folder. The folder's results do not change until `take` is called."""

    earlier: RunRecord | None
    """The earlier run's `run.json`, if this is a stream that resumes it."""
    has_results: bool
    """Whether the folder holds snapshots or a stream's state."""
    take: Callable[[], None]
    """Makes the folder ready: deletes what is stale or to be overwritten, and writes `run.json`."""


@contextmanager
def claim_output(output: str, record: RunRecord, overwrite: bool, publishes: bool = False) -> Iterator[Claim]:
    """Locks the output folder, and refuses one that holds results of other settings. It deletes only our own files.

    A stream, or a run that `publishes`, gets a unique run id in `run.json`. Other runs get none, because they must
    write the same bytes for the same input.
    """
    files = Folder(output, durable=True)
    with hold_output(files):
        names, earlier = files.names(), read_settings(files)
        results = [name for name in names if _is_state(name) or SNAPSHOT_FILE.fullmatch(name)]
        settings, streaming = record.settings(), record.streaming
        if earlier and not streaming:
            earlier = _with_current_findings(earlier, settings)
        if results and streaming and not overwrite and has_changed(files.read(RUN) or b""):
            _LOG.warning("%s %s. The run goes on only if its options are those in that file", files.path(RUN), CHANGED)
        if (other := _how_settings_differ(earlier, settings, streaming)) and results and not overwrite:
            raise InputError(f"{output} holds results {other}: {_remedy(earlier, settings)}")

        run = read_run(files) if results and earlier and not overwrite else None
        # Run ids sort by time. Existing results that have no id get the time 0, so that they sort before any other run.
        if not run and (streaming or publishes):
            run = new_run(0 if results and not overwrite else now())

        def take() -> None:
            stale = [name for name in names if name.endswith(UNFINISHED) and name.rpartition("/")[2].startswith(".")]
            stale += [name for name in names if name.startswith(f"{ROWS}-")]  # a killed run's rows of --upsert
            stale += [name for name in names if overwrite and name.startswith(f"{JOBS}/")]
            if earlier is not None and (overwrite or other or not streaming):
                rejected = (name for name in names if name.startswith(f"{REJECTED}/"))
                stale += [name for name in rejected if name.endswith((".jsonl", ".avro"))]
            if not streaming:
                mark_unfinished(files)
            files.delete(stale + results * overwrite)
            record.write(files, run)
            if streaming:
                mark_finished(files)

        yield Claim(RunRecord.read(files) if streaming and not overwrite else None, bool(results), take)


@contextmanager
def hold_output(files: Folder, beside_a_job: bool = False) -> Iterator[None]:
    """Locks a local folder against other runs, and completes any `replay` that was interrupted there.

    `beside_a_job` is for a replay while a cluster's job runs: it locks out only other replays.
    """
    with _locked(files.path(REPLAYS) if beside_a_job else files.root) if files.is_local else nullcontext():
        Staging(files).complete()
        yield


def _is_state(name: str) -> bool:
    """Whether a file in the output folder is part of a stream's state, or is one of its records of lost events."""
    is_gap = bool(re.fullmatch(rf"{GAPS}/[0-9a-f]{{16}}\.json", name))  # a user may have a folder of that name
    return is_gap or name.partition("/")[0] in (
        CHECKPOINT,
        RETAINED,
        ROWS,
        CLOSED,
        REPLAYS,
        PILOTS,
        HISTORY,
        NEWS,
    )


def _with_current_findings(earlier: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The earlier settings, with the values that are detected from the files replaced by this run's.

    Those are the format, the categories (levels), and the cut points (knots) of bins and splines. The user did not
    choose them, and they may change with the files or with the release, so they must not count as a difference.
    """
    if earlier.get("format") == "auto":
        earlier = earlier | {"format": settings.get("format")}
    if (found := earlier.get("found_levels")) and found == settings.get("found_levels"):
        levels = earlier["categorical"] | {name: settings["categorical"][name] for name in found}
        earlier = earlier | {"categorical": levels, "buckets": settings["buckets"]}
    if earlier.get("knots") and earlier["knots"].keys() == settings.get("knots", {}).keys():
        earlier = earlier | {"knots": settings["knots"], "buckets": settings["buckets"]}
    return earlier


def _how_settings_differ(earlier: dict[str, Any] | None, settings: dict[str, Any], streaming: bool) -> str | None:
    """How the folder's results differ from this run's, as the end of a sentence, or None if they do not."""
    if earlier is None:
        return "of unknown settings"
    changes = difference(earlier, settings, MAY_CHANGE_IN_A_STREAM if streaming else MAY_CHANGE)
    return changes and f"of other settings ({changes})"


def _remedy(earlier: dict[str, Any] | None, settings: dict[str, Any]) -> str:
    """The advice that ends the error about a folder with other settings."""
    if earlier is None or "allowed_lateness" not in earlier:  # only a stream stores that setting
        return "choose another --output, or pass --overwrite"
    if earlier.get("input") != settings.get("input"):
        return "they are a stream's, and may be all that is left of its events, so choose another --output"
    source = "a subscription of its own" if earlier["input"].startswith("pubsub://") else "the same topic"
    return (
        "the stream's sketches depend on those. Resume this stream as it was, and start a second one with the new "
        f"options, another --output and {source}. Give it the events that the source no longer holds as --history, "
        "and stop the first when the second has caught up"
    )


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Holds an exclusive lock on a local folder. The lock is the process's, so kill -9 frees it."""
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
