"""Copies a local stream's output folder, with a consistent state. The stream may be running."""

from __future__ import annotations

import argparse
import shutil
from typing import Any

from pipeline.job import located
from pipeline.local.commit import visit_state
from sketchfit._base.errors import InputError
from sketchfit._base.integrity import ChecksumWriter
from sketchfit._base.storage import UNFINISHED, Folder
from sketchfit._snapshots.history import LastCommit
from sketchfit._snapshots.layout import CHECKPOINT, NEWS, REJECTED, RETAINED, ROWS
from sketchfit._snapshots.run_record import RunRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a local stream's output folder")
    parser.add_argument("--output", metavar="DIR", required=True, help="a new folder for the copy")


def run(args: argparse.Namespace) -> None:
    """Copies the state's files, then the snapshots, so that none is older than the state, and last the checkpoint."""
    source, copy = Folder(located(args.folder)), Folder(located(args.output), durable=True)
    if (record := RunRecord.read(source)) is None or not source.exists(CHECKPOINT):
        raise InputError(f"{args.folder} holds no state of a stream on one machine, so a plain copy is a backup")
    if copy.children() or copy.path("").startswith(source.path("")):
        raise InputError(f"--output {args.output} must be a new or empty folder, outside {args.folder}")

    def copy_with_checksum(name: str) -> int:
        with source.open(name) as file, copy.create(name) as target:
            summing: Any = ChecksumWriter(target)
            shutil.copyfileobj(file, summing)
        return summing.checksum

    data, checkpoint, state = visit_state(source, bool(record.spec and record.spec.upsert), copy_with_checksum)
    copy.delete(set(copy.names()) - state)
    # The stream joins small files of rejections into larger ones, so if one is gone, we list that folder again.
    done, under = set[str](), ""
    while not all([_copy(source, copy, name, done) for name in source.names(under) if _is_plain(name)]):
        under = REJECTED
    LastCommit(checkpoint.saved_at, checkpoint.generation, is_backup=True).write(copy.root)
    copy.write(CHECKPOINT, data)
    print(f"Copied {len(done) + len(state) + 1:,} files to {args.output}")


def _is_plain(name: str) -> bool:
    """Whether a file is simply to be copied.

    The stream's state is copied separately. Half-written files are left out, and so is `.news/`, which only tells the
    folder's watchers which snapshots have just been written.
    """
    return name.partition("/")[0] not in (CHECKPOINT, RETAINED, ROWS, NEWS) and not name.endswith(UNFINISHED)


def _copy(source: Folder, copy: Folder, name: str, done: set[str]) -> bool:
    """Copies a file unless it is among those `done`. Returns False if it has gone before it could be read."""
    if name not in done and (data := source.read(name)) is not None:
        copy.write(name, data)
        done.add(name)
    return name in done
