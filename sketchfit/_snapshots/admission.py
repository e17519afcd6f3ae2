"""The handshake between a job on a cluster and the command that submits it, through files in the output folder.

The command invites the job, a worker says that it has started, and the command admits it once the folder is ready.
So a submission that fails has changed nothing, and a worker that sees a different disk at that path writes nothing.
A job that restores a savepoint is admitted only once a worker has reported that the state suits the job's settings.
"""

from __future__ import annotations

import json
import time
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import JOBS

_INVITED, _STARTED, _REPORTED, _ADMITTED = _STEPS = "invited", "started", "reported", "admitted"
_MOST_SECONDS = 900  # how long a worker waits to be admitted. --overwrite may have much to delete
PAUSE_SECONDS = 0.2  # between two checks of the handshake's files


class StateReport(NamedTuple):
    """A worker's verdict on whether the job may use the state that it restored from a savepoint."""

    refusal: str | None
    """Why the job must not use the state, or None if it may."""
    is_known: bool
    """Whether the state records the settings that it was made with."""


@dataclass(frozen=True)
class Admission:
    """One job's handshake. Each step is a file under `.jobs/`."""

    output: str
    job: str

    def invite(self) -> None:
        """Records that the command is submitting this job. A worker that cannot see this record fails."""
        self._mark(_INVITED)

    def admit(self) -> None:
        """Tells the job's workers that the output folder is ready for them."""
        self._mark(_ADMITTED)

    def report_state(self, refusal: str | None, is_known: bool) -> None:
        """Stores a worker's `StateReport` for the command, unless the invitation has been withdrawn."""
        if self._has(_INVITED):
            self._mark(_REPORTED, json.dumps([refusal, is_known]))

    def withdraw(self) -> None:
        """Deletes the handshake's files, which makes a waiting worker fail."""
        files = Folder(self.output)
        files.delete(filter(files.exists, map(self._name, _STEPS)))

    @property
    def has_started(self) -> bool:
        return self._has(_STARTED)

    @property
    def is_admitted(self) -> bool:
        return self._has(_ADMITTED)

    @property
    def state_report(self) -> StateReport | None:
        data = Folder(self.output).read(self._name(_REPORTED))
        return StateReport(*json.loads(data)) if data else None

    @property
    def never_started(self) -> bool:
        """Whether the job was invited, but has not started. Local jobs and those of release 0.2 are not invited."""
        return self._has(_INVITED) and not self.has_started

    def _has(self, step: str) -> bool:
        return Folder(self.output).exists(self._name(step))

    def _mark(self, step: str, text: str = "") -> None:
        Folder(self.output, durable=True).write(self._name(step), f"{text}\n".encode())

    def _name(self, step: str) -> str:
        return f"{JOBS}/{self.job}/{step}"


@cache
def enter(admission: Admission, waits: bool = True) -> None:
    """Checks that this worker sees the output folder, marks the job as started and, if it `waits`, awaits admission."""
    if not admission._has(_INVITED):
        raise SketchfitError(
            f"this worker does not see the submitter's {admission.output}, where {JOBS}/{admission.job} was written: "
            "mount the same volume at that path for every worker, or choose an --output on an object store"
        )
    if not admission.has_started:
        admission._mark(_STARTED)
    deadline = time.monotonic() + _MOST_SECONDS
    while waits and not admission.is_admitted:
        if time.monotonic() > deadline or not admission._has(_INVITED):
            raise SketchfitError(f"the submission ended before {admission.output} was ready, and its log says why")
        time.sleep(PAUSE_SECONDS)
