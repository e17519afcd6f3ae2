"""Lists of the snapshots that a stream has just written, so that a program that waits for them need not search.

Each list is a file in `.news/`, called a note, with one snapshot's folder on each line.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field

from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND, now
from sketchfit._snapshots.layout import NEWS

LIFETIME = 120 * SECOND
"""How long a note is kept, at least."""


@dataclass
class ChangeNotifier:
    """Collects the folders of new snapshots, and writes them as a note about once a second."""

    output: str
    _folders: set[str] = field(default_factory=set)
    _since: int = 0
    _next_sweep: int = 0

    def add(self, folder: str) -> ChangeNotifier:
        """Adds a folder to the next note. Call it only after the snapshot is stored."""
        self._since = self._since if self._folders else now()
        self._folders.add(folder)
        if now() >= self._since + SECOND:
            self.flush()
        return self

    def flush(self) -> None:
        """Writes the collected folders as a note, and now and then deletes the old notes."""
        if not self._folders:
            return
        files, text = Folder(self.output), "\n".join(sorted(self._folders))
        files.write(f"{NEWS}/{now():020d}-{uuid.uuid4().hex[:8]}", text.encode())
        self._folders = set()
        if now() >= self._next_sweep:
            self._next_sweep, oldest = now() + LIFETIME // 4, f"{NEWS}/{now() - LIFETIME:020d}"
            files.delete([name for name in notes_in(files) if name < oldest], keep_folders=True)


def notes_in(files: Folder) -> list[str]:
    """The paths of the notes in an output folder."""
    return [f"{NEWS}/{name}" for name in files.children(NEWS) if not name.startswith(".")]


def folders_in(files: Folder, note: str) -> list[str]:
    """The snapshots' folders that one note lists."""
    return (files.read(note) or b"").decode(errors="replace").splitlines()
