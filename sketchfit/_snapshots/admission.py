"""How a job on a cluster and the command that submits it meet in the output folder.

The command invites the job, a worker says that it has started, and the command admits it once the folder is ready.
So a submission that fails has changed nothing, and a worker with another folder of the same name writes nothing there.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cache

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import JOBS

_INVITED, _STARTED, _ADMITTED = _STEPS = "invited", "started", "admitted"
_MOST_SECONDS = 900  # --overwrite may have much to delete
PAUSE_SECONDS = 0.2


@dataclass(frozen=True)
class Admission:
    output: str
    job: str

    def invite(self) -> None:
        self._mark(_INVITED)

    def admit(self) -> None:
        self._mark(_ADMITTED)

    def withdraw(self) -> None:
        files = Folder(self.output)
        files.delete(filter(files.exists, map(self._name, _STEPS)))

    @property
    def has_started(self) -> bool:
        return self._has(_STARTED)

    @property
    def never_started(self) -> bool:
        """A job on one machine is never invited, and nor was one of release 0.2."""
        return self._has(_INVITED) and not self.has_started

    def _has(self, step: str) -> bool:
        return Folder(self.output).exists(self._name(step))

    def _mark(self, step: str) -> None:
        Folder(self.output, durable=True).write(self._name(step), b"\n")

    def _name(self, step: str) -> str:
        return f"{JOBS}/{self.job}/{step}"


@cache
def enter(admission: Admission) -> None:
    """What a worker does before anything else."""
    deadline = time.monotonic() + _MOST_SECONDS
    while admission._has(_INVITED):
        if not admission.has_started:
            admission._mark(_STARTED)
        if admission._has(_ADMITTED):
            return
        if time.monotonic() > deadline:
            raise SketchfitError(f"the submission ended before {admission.output} was ready: submit the job again")
        time.sleep(PAUSE_SECONDS)
    raise SketchfitError(
        f"this worker does not see the submitter's {admission.output}, where {JOBS}/{admission.job} was written: "
        "mount the same volume at that path for every worker, or choose an --output on an object store"
    )
