"""What a stream must know of the jobs before it on the same folder, beyond their settings."""

from __future__ import annotations

from typing import Self

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING
from sketchfit._snapshots.layout import HISTORY


class _Record(msgspec.Struct):
    """Its file is named after its class. A folder from an earlier release has none, and gets the defaults."""

    @classmethod
    def read(cls, output: str) -> Self:
        try:
            return msgspec.json.decode((files := Folder(output)).read(cls._name()) or b"{}", type=cls)
        except msgspec.DecodeError as error:
            raise SketchfitError(f"{files.path(cls._name())} is damaged ({error}): restore it") from None

    def write(self, output: str) -> None:
        Folder(output, durable=True).write(self._name(), msgspec.json.encode(self))

    @classmethod
    def _name(cls) -> str:
        return f"{HISTORY}/{cls.__name__.lower()}.json"


class Origin(_Record):
    """Where in a Kafka topic the first job began."""

    topic_id: str = ""
    offsets: dict[int, int] = {}


class LastJob(_Record):
    name: str = ""
    disorder: int | None = None
    closed_until: int = BEGINNING
    """The windows that end by then were freed, whatever lateness a later job allows."""
    has_amended: bool = False
    """Whether any job so far kept its closed windows, and so has state for them."""
