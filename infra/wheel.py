"""Builds the wheel so that sketchfit works beside a project's own `pipeline.py` and `transforms/`.

The two folders go in as `sketchfit._pipeline` and `sketchfit._transforms`, and every import of them is rewritten to
match. Under their short names the wheel has only aliases, so each class exists once, whichever way it is imported.
"""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDERS = ("pipeline", "transforms")
_ENTRY_POINTS = ("__main__.py", "beam.py")  # the modules of sketchfit that import those folders
_IMPORT = re.compile(rf"^( *from )({'|'.join(_FOLDERS)})\b", re.MULTILINE)
_ALIAS = "import sys\nfrom importlib import import_module\n\nsys.modules[__name__] = import_module({!r})\n"


class BundleFolders(BuildHookInterface):
    """The Hatch build hook that adds the two folders, and their aliases, to the wheel."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._staged = Path(tempfile.mkdtemp())
        if version == "editable":  # the checkout serves as it is
            return
        root = Path(self.root)
        for name in _ENTRY_POINTS:
            self._stage(f"sketchfit/{name}", _rewritten(root / "sketchfit" / name))
        for path in (path for folder in _FOLDERS for path in (root / folder).rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                name, contents = path.relative_to(root).as_posix(), _rewritten(path)
                self._stage(f"sketchfit/_{name}", contents)
                if path.name in ("__init__.py", "__main__.py", "py.typed"):
                    self._stage(name, contents)
                elif path.suffix == ".py":
                    self._stage(
                        name, _ALIAS.format(f"sketchfit._{name.removesuffix('.py').replace('/', '.')}").encode()
                    )
        for path in self._staged.rglob("*"):
            if path.is_file():
                build_data["force_include"][str(path)] = path.relative_to(self._staged).as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._staged)

    def _stage(self, name: str, contents: bytes) -> None:
        """Writes a file into a temporary folder, from which it goes into the wheel under this name."""
        (path := self._staged / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(contents)


def _rewritten(path: Path) -> bytes:
    """A file's contents, with any imports of the two folders changed to their names in the wheel."""
    contents = path.read_bytes()
    return _IMPORT.sub(r"\1sketchfit._\2", contents.decode()).encode() if path.suffix == ".py" else contents
