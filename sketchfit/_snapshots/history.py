"""What a stream must know of the jobs before it on the same folder, beyond their settings."""

from __future__ import annotations

from typing import ClassVar, Self

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING
from sketchfit._snapshots.layout import HISTORY


class _Record(msgspec.Struct):
    """A folder from release 0.1 has no such file, and gets the defaults."""

    _FILE: ClassVar[str]

    @classmethod
    def read(cls, output: str) -> Self:
        try:
            return msgspec.json.decode((files := Folder(output)).read(cls._FILE) or b"{}", type=cls)
        except msgspec.DecodeError as error:
            raise SketchfitError(f"{files.path(cls._FILE)} is damaged ({error}): restore it") from None

    def write(self, output: str) -> None:
        Folder(output, durable=True).write(self._FILE, msgspec.json.encode(self))


class TopicStart(_Record):
    """Where in a Kafka topic the first job began."""

    _FILE = f"{HISTORY}/origin.json"

    topic_id: str = ""
    offsets: dict[int, int] = {}


class LastJob(_Record):
    _FILE = f"{HISTORY}/lastjob.json"

    name: str = ""
    disorder: int | None = None
    closed_until: int = BEGINNING
    """The windows that end by then were freed, whatever lateness a later job allows."""
    has_amended: bool = False
    """Whether any job so far kept its closed windows, and so has state for them."""
