"""Changes several files of an output folder as one: after a crash, all are changed or none."""

from __future__ import annotations

import json
from collections.abc import Iterable

from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import MODEL

_STAGED, _DECIDED = ".staged/files", ".staged/deletions.json"


class Staging:
    """A transaction on a folder: write the new files to `files`, and then call `commit`."""

    def __init__(self, files: Folder) -> None:
        self._files = files
        self.files = Folder(files.path(_STAGED), durable=True)
        """The staging folder, which takes the new files under the names that they will have."""

    def commit(self, deletions: Iterable[str]) -> None:
        """Records the decision to apply the staged files and these deletions, and then applies them."""
        self._files.write(_DECIDED, json.dumps(list(deletions)).encode())
        self.complete()

    @property
    def is_cut_short(self) -> bool:
        """Whether some of the files that were committed may not be in their place yet."""
        return self._files.exists(_DECIDED)

    def complete(self) -> None:
        """Carries out what was committed, and discards what was only staged."""
        names = self.files.names()
        if (deletions := self._files.read(_DECIDED)) is not None:
            # model.json goes last, so that a reader who sees it also finds the other files.
            for name in sorted(names, key=lambda name: name.endswith(MODEL)):
                self._files.write(name, self.files.read(name) or b"")
            self._files.delete(filter(self._files.exists, json.loads(deletions)), keep_folders=True)
            self._files.delete([_DECIDED])
        self._files.delete(f"{_STAGED}/{name}" for name in names)
