"""The `rejected/` folder: every event that reached no sketch, whole, with its position and the reason."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from sketchfit._base.storage import Folder
from sketchfit._events.batch import Decoded, Rejection
from sketchfit._events.rejections import from_line, to_lines
from sketchfit._snapshots.layout import REJECTED, safe_name
from transforms import metrics

_LOG = logging.getLogger(__name__)
FIRST_REJECTIONS = _LOG.getChild("first")
"""Logs the first rejection of each kind."""


@dataclass
class RejectedEvents:
    """Counts what decoders read, and writes what they refuse. A retry writes the same file again."""

    output: str
    _told: set[str] = field(default_factory=set, repr=False)

    def account(self, decoded: Decoded, name: str | None = None) -> None:
        metrics.READ.inc(decoded.read)
        metrics.SKIPPED.inc(decoded.skipped)
        for code, message in decoded.warnings.items():
            self._tell_once(_LOG, code, message)
        self.write(decoded.rejections, name)

    def write(self, rejections: Sequence[Rejection], name: str | None = None) -> None:
        """Without a `name` from `numbered`, the file is named after its contents."""
        if not rejections:
            return
        data = to_lines(rejections)
        name = name or f"{_stem(rejections[0].source)}.{hashlib.sha256(data).hexdigest()[:16]}"
        Folder(self.output, durable=True).write(f"{REJECTED}/{name}.jsonl", data)
        metrics.REJECTED.inc(len(rejections))
        for code, first in {rejection.code: rejection for rejection in reversed(rejections)}.items():
            self._tell_once(FIRST_REJECTIONS, f"rejected {code}", f"first rejected as {code}: {describe(first)}")

    @staticmethod
    def numbered(source: str, sequence: int) -> str:
        """The name for what a stream rejects in the batch that starts at `sequence`."""
        return f"{safe_name(source)}.{sequence:020d}"

    @staticmethod
    def sequence_of(name: str) -> int | None:
        """Of a file whose name came from `numbered`."""
        return int(found[1]) if (found := re.search(r"\.(\d{20})\.jsonl$", name)) else None

    def rewind(self, source: str, sequence: int) -> None:
        """Removes the files from `sequence` on: a restarted stream reads those events again, in other batches."""
        files = Folder(self.output)
        pattern = re.compile(rf"{REJECTED}/{re.escape(safe_name(source))}\.(\d{{20}})\.jsonl")
        again = [name for name in files.names(REJECTED) if (at := pattern.fullmatch(name)) and int(at[1]) >= sequence]
        files.delete(again, keep_folders=True)

    def first(self) -> Rejection | None:
        files = Folder(self.output)
        names = [name for name in files.names(REJECTED) if name.endswith(".jsonl")]
        return from_line((files.read(names[0]) or b"").partition(b"\n")[0]) if names else None

    def _tell_once(self, log: logging.Logger, code: str, message: str) -> None:
        if code not in self._told:
            self._told.add(code)
            log.warning("%s", message)


def describe(rejection: Rejection) -> str:
    position = ", ".join(f"{name} {value}" for name, value in rejection.position.items())
    return f"{rejection.source}, {position}: {rejection.reason}"


def _stem(source: str) -> str:
    return safe_name(source.rpartition("/")[2]).partition("~")[0]
