"""The small records in `.history/` that tell a stream about the jobs that ran before it on the same output folder.

They are not to be confused with the option `--history`, which names files that a stream reads before its topic.
"""

from __future__ import annotations

import zlib
from typing import ClassVar, Self

import msgspec

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING
from sketchfit._snapshots.layout import HISTORY
from sketchfit._snapshots.releases import ROW_SHARES_OF_0_2


class _Record(msgspec.Struct, kw_only=True):
    """A small JSON file with a checksum. A folder that lacks the file gets the defaults."""

    _FILE: ClassVar[str]

    checksum: str = ""
    """The checksum of the file with this field empty. A file that has none is not checked."""

    @classmethod
    def read(cls, output: str) -> Self:
        data = (files := Folder(output)).read(cls._FILE)
        try:
            record = msgspec.json.decode(b"{}" if data is None else data, type=cls)
            if (
                data
                and record.checksum
                and record.checksum != _checksum(data.replace(f'"{record.checksum}"'.encode(), b'""'))
            ):
                raise ValueError("it does not match its checksum")
        except (ValueError, msgspec.DecodeError) as error:
            raise SketchfitError(f"{files.path(cls._FILE)} is damaged ({error}): restore it, or delete it") from None
        return msgspec.structs.replace(record, checksum="")

    def write(self, output: str, durable: bool = True) -> None:
        whole = msgspec.structs.replace(self, checksum=_checksum(msgspec.json.encode(self)))
        Folder(output, durable).write(self._FILE, msgspec.json.encode(whole))


def _checksum(data: bytes) -> str:
    return f"crc32 {zlib.crc32(data)}"


class TopicStart(_Record):
    """Where in a Kafka topic the first job began."""

    _FILE = f"{HISTORY}/origin.json"

    topic_id: str = ""
    offsets: dict[int, int] = {}
    """The first offset, by partition."""
    history: str = ""
    """The path of the files that it read before the topic, if there were any."""
    fingerprint: str = ""
    """A hash of those files' names, sizes and first bytes."""


class HistoryEnd(_Record):
    """Tells a cluster job's other Kafka readers that the first one has finished the files of `--history`."""

    _FILE = f"{HISTORY}/files.json"

    job: str = ""
    latest: list[int] = []
    """The times of the files' latest events."""


class LastJob(_Record):
    """The facts about the last job on a folder that the next job needs in order to resume its state."""

    _FILE = f"{HISTORY}/lastjob.json"

    name: str = ""
    disorder: int | None = None
    """The job's `--disorder`, in microseconds, if it is known."""
    closed_until: int = BEGINNING
    """The windows that end by this time have no state left, so they stay final even if a job allows more lateness."""
    has_amended: bool = False
    """Whether any job so far kept its closed windows, and so has state for them."""
    row_shares: int = ROW_SHARES_OF_0_2
    """Over how many Beam keys a cluster spreads the rows that `--upsert` remembers."""
    follows: LastJob | None = None
    """On Dataflow, the record of the job before this one, which still applies if this one never starts."""


class ShardLayout(_Record):
    """How a stream groups its windows into shards. It stays the same for as long as the stream's state does.

    A shard is the windows whose state is kept under one Beam key: a block of consecutive windows, for one group of
    keys.
    """

    _FILE = f"{HISTORY}/shards.json"

    key_groups: int = 64
    """How many groups the keys fall into. No option changes it, so a savepoint resumes even if this record is lost."""
    block: int = 8
    """How many consecutive windows share a shard."""
    moved_until: int = BEGINNING
    """The windows that start by this time may still have state of their own, from a release without shards."""

    @staticmethod
    def for_new_stream(is_keyed: bool, local: bool) -> ShardLayout:
        """The layout of a new stream.

        With keys on one machine, a block is one window, since a shard stays in memory until all its windows close.
        """
        return ShardLayout(block=16 if not is_keyed else 1 if local else 8)

    @classmethod
    def recorded(cls, output: str) -> ShardLayout | None:
        """Reads the layout that a job on a cluster stored. None if there is none, as before release 0.4."""
        return cls.read(output) if Folder(output).exists(cls._FILE) else None

    @classmethod
    def record(cls, layout: ShardLayout | None, output: str) -> None:
        """Stores the layout, or deletes the stored one if it is None."""
        if layout:
            layout.write(output)
        elif (files := Folder(output)).exists(cls._FILE):
            files.delete([cls._FILE])


class LastCommit(_Record):
    """The time of a local stream's last checkpoint, which shows when an older checkpoint has been put back."""

    _FILE = f"{HISTORY}/commit.json"

    saved_at: int = 0
    generation: int = 0
    """The stream's generation, a number that rises with each rebuild or restore."""
    is_backup: bool = False
    """Whether the folder is a backup. The stream is then assumed to have read more events after the backup was made."""

    @classmethod
    def read_if_whole(cls, output: str) -> LastCommit:
        """The record, or the defaults if it is damaged. It is not synced, so a power cut may leave it empty."""
        try:
            return cls.read(output)
        except SketchfitError:
            return cls()

    def is_after(self, saved_at: int) -> bool:
        """Whether the stream has gone on since a checkpoint that was saved at this time."""
        return self.is_backup or self.saved_at > saved_at
