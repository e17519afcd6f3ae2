"""Checks an output folder, or a backup, for damaged or missing files. It changes nothing, and a stream may be running.

It compares all of the state, the pilots (the earlier models that `--precise` keeps), `run.json`, and every `model.json`
and saved sketch with their checksums. It checks that each closed window's snapshot is there and holds all the events
that the state does, and that `.closed/` has lost no file. It cannot detect a missing `sketch.avro`. `model.avro`,
`rejected/` and `gaps/` have no checksums, and neither do the snapshots and pilots of releases before 0.4.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from pipeline.job import located
from pipeline.local import expired
from pipeline.local.archive import Archive
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.commit import closed_on_shelf, visit_state
from pipeline.local.index import ShelfIndex
from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.integrity import CHANGED, BrokenState, checksum_of
from sketchfit._base.messages import counted
from sketchfit._base.storage import UNFINISHED, Folder
from sketchfit._base.text_table import for_terminal
from sketchfit._pilots.files import contents_of, pilot_in
from sketchfit._sketch.storage import from_avro
from sketchfit._snapshots.checksums import has_changed
from sketchfit._snapshots.document import parse_snapshot
from sketchfit._snapshots.gaps import read_gaps
from sketchfit._snapshots.history import LastCommit, LastJob, TopicStart
from sketchfit._snapshots.layout import (
    CHECKPOINT,
    CLOSED,
    MODEL,
    PILOTS,
    RETAINED,
    ROWS,
    RUN,
    SKETCH,
    SNAPSHOT_FILE,
    folder_of,
    snapshot_folder,
)
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.staging import Staging
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._snapshots.unfinished import why_unfinished

_Stored = dict[str, tuple[int, int]]
"""For each whole snapshot's folder: its `generation`, which a rebuild or restore raises, and its count of changes."""

_MOST_PRINTED = 20
_REMEDY = f"restore it from a backup, or run the same command again (for a stream, delete its {CHECKPOINT} first)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a run's output folder, or a backup")


def run(args: argparse.Namespace) -> None:
    files, faults = Folder(located(args.folder)), list[str]()
    if (record := RunRecord.read(files)) is None:
        raise InputError(f"{args.folder} is not a whole output folder: it has no {RUN}")
    names = files.names()
    for check in _checks(files, record, names):
        try:
            faults += check() or ()
        except SketchfitError as error:
            faults.append(error.for_command)
    for fault in faults[:_MOST_PRINTED] if len(faults) > 1 else ():
        print(for_terminal(fault))
    if faults:
        raise SketchfitError(faults[0] if len(faults) == 1 else f"{args.folder} has {len(faults):,} faults")
    count = sum(name.endswith(MODEL) and bool(SNAPSHOT_FILE.fullmatch(name)) for name in names)
    print(f"{args.folder} is whole: {counted(count, 'snapshot')}", end="")
    print(" and a stream's state." if CHECKPOINT in names else ".")


def _checks(files: Folder, record: RunRecord, names: list[str]) -> Iterator[Callable[[], Iterable[str] | None]]:
    """The checks to run. Each either raises its one fault, or returns a list of them."""
    yield partial(_check_run, files)
    # `read_gaps` reads `gaps/`, which records the stretches of a stream that could not be read.
    for read in (LastJob.read, TopicStart.read, LastCommit.read, lambda _: read_gaps(files)):
        yield partial(_check_record, read, files.root)
    stored: _Stored = {}
    yield partial(_check_files, files, names, stored)
    yield partial(_check_state, files, record, names, stored)


def _check_record(read: Callable[[str], object], output: str) -> None:
    """Reads one of the folder's small records, which raises an error if it is damaged."""
    read(output)


def _check_run(files: Folder) -> None:
    """Checks that no run or replay was cut short, and that `run.json` matches its checksum."""
    if unfinished := why_unfinished(files):
        raise SketchfitError(unfinished)
    if Staging(files).is_cut_short:
        raise SketchfitError(f"a replay on {files.root} has not finished: wait for it, or run it again")
    if has_changed(files.read(RUN) or b""):
        raise SketchfitError(f"{files.path(RUN)} {CHANGED}: restore it, or run the same command again")


def _check_state(files: Folder, record: RunRecord, names: list[str], stored: _Stored) -> Iterator[str]:
    """Checks a local stream's checkpoint and the files that it names, and compares them with the snapshots."""
    commit = LastCommit.read_if_whole(files.root)  # first, since a running stream writes it last
    if CHECKPOINT not in names:
        if commit.saved_at or commit.is_backup or any(name.partition("/")[0] in (RETAINED, ROWS) for name in names):
            raise SketchfitError(f"{files.path(CHECKPOINT)} is gone: restore the folder, or let a run rebuild it")
        return

    def read(name: str) -> int:
        with files.open(name) as file:
            return checksum_of(file)

    checkpoint = visit_state(files, bool(record.spec and record.spec.upsert), read)[1]
    if commit.saved_at > checkpoint.saved_at:
        raise SketchfitError(
            f"{files.path(CHECKPOINT)} is older than its folder: the next run reads the later events again"
        )
    yield from _check_closed_windows(files, record, checkpoint, stored)
    yield from _check_expired_windows(files, record, checkpoint, stored)
    if checkpoint.index is None:
        print("Its state is from an earlier release, which kept no checksums. A run adds them.")


def _check_closed_windows(files: Folder, record: RunRecord, checkpoint: Checkpoint, stored: _Stored) -> Iterator[str]:
    """Finds closed windows whose snapshots are missing or out of date, since no run would write them again.

    These windows can still be amended, so the stream keeps their state on its shelf, which is the folder `.retained/`.
    """
    if not (windows := record.windows):
        return
    for (key, start), changes in closed_on_shelf(files, checkpoint):
        found = stored.get(folder := folder_of(key, windows.starting_at(start)))
        if not found or (found[0] == checkpoint.generation and found[1] < changes):
            # The snapshot is read once more, because a running stream may have written it since.
            if not (document := SnapshotStore(files.root).read(folder)):
                if not files.exists(f"{folder}/{MODEL}"):  # if it exists it is damaged, which `_check_files` reports
                    yield f"{files.path(folder)}/{MODEL} is gone: {_REMEDY}"
            elif document.get("generation", 0) == checkpoint.generation and (document["changes"] or 0) < changes:
                yield f"{files.path(folder)}/{MODEL} is older than the stream's state: {_REMEDY}"


def _check_expired_windows(files: Folder, record: RunRecord, checkpoint: Checkpoint, stored: _Stored) -> list[str]:
    """Finds windows that can no longer be amended and have lost their snapshot, or their file in `.closed/`.

    That folder has a file for each such window, by which the stream knows to reject the window's late events.
    """
    if not (windows := record.windows) or not windows.amends:
        return []
    try:
        archive = Archive(ShelfIndex(files.root, checkpoint), partial(expired.hash_of, windows))
        lost = [*expired.unmarked(archive, checkpoint, windows, files.root)]
        unseen = expired.without_snapshot(archive, checkpoint, windows, stored)
        gone = [folder for folder in unseen if not files.exists(f"{folder}/{MODEL}")]
    except BrokenState:  # its files were whole just now, so a running stream has replaced one
        if (later := Checkpoint.load(files.root)) is None or later.saved_at == checkpoint.saved_at:
            raise
        return _check_expired_windows(files, record, later, stored)
    faults = [f"{files.path(folder)}/{MODEL} is gone: {_REMEDY}" for folder in gone]
    if lost:
        which = lost[0] + f" and {counted(len(lost) - 1, 'more window')}" * (len(lost) > 1)
        faults.append(f"{files.path(CLOSED)} has lost the file of {which}: the stream's next start mends that")
    return faults


def _check_files(files: Folder, names: list[str], stored: _Stored) -> list[str]:
    """Checks every snapshot, saved sketch and file of `.pilots/`, and notes each whole snapshot in `stored`."""

    def fault_of(name: str) -> str | None:
        try:
            _check_file(files, name, stored)
        except SketchfitError as error:
            return error.for_command
        return None

    ours = [name for name in names if _is_pilot(name) or SNAPSHOT_FILE.fullmatch(name)]
    return [*filter(None, files.each(fault_of, ours))]


def _is_pilot(name: str) -> bool:
    return name.startswith(f"{PILOTS}/") and not name.endswith(UNFINISHED)


def _check_file(files: Folder, name: str, stored: _Stored) -> None:
    """Raises an error if a snapshot, a sketch or a pilot is damaged. A sound snapshot is noted in `stored`."""
    if (data := files.read(name)) is None:  # a running stream has removed it
        return
    path, is_pilot = files.path(name), _is_pilot(name)
    try:
        if is_pilot:
            # The file `given` holds all the pilots of `--pilot` in another format, so only its checksum is checked.
            # A pilot holds no events, and only makes fits more precise, so deleting a damaged one loses no data.
            (contents_of if name.endswith("/given") else pilot_in)(data)
        elif name.endswith(SKETCH):
            from_avro(data)
    except InputError as error:
        raise SketchfitError(f"{path}: {error}" + ": delete it, which costs no event" * is_pilot) from None
    if name.endswith(MODEL) and not is_pilot:
        if has_changed(data):
            raise SketchfitError(f"{path} {CHANGED}: {_REMEDY}")
        document = parse_snapshot(data, path, is_checked=True)
        if name != f"{(folder := snapshot_folder(document))}/{MODEL}":
            raise SketchfitError(f"{path} is the snapshot of another key or window")
        stored[folder] = document.get("generation", 0), document.get("changes") or 0
