"""The snapshots under a run's output folder."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

from sketchfit._base.errors import InputError, ModelWarning, NoModel
from sketchfit._base.storage import Folder, Stamp
from sketchfit._snapshots.layout import MODEL, SNAPSHOT_FILE, safe_name
from sketchfit._snapshots.run_record import read_settings
from sketchfit._snapshots.serving import has_begun, may_serve, wanted
from sketchfit.features import key_by_value
from sketchfit.snapshot import Snapshot

_STAMP_SECONDS = 2.0  # on an object store, two revisions of one second can have the same stamp


class _Seen(NamedTuple):
    snapshot: Snapshot
    stamp: Stamp
    since: float
    """When it was first listed with that stamp."""
    settled: bool
    """Whether another revision must have another stamp."""


class SnapshotFolder:
    """The snapshots that a run has written. Every call reads the folder afresh, so the run may still be going.

    Args:
        path: The run's output folder. A remote one, on `s3://` or `gs://`, is read through Beam's file systems.

    Example:
        >>> SnapshotFolder("output").at("2013-01-20")
        <Snapshot from 2013-01-03T00:00:00Z to 2013-01-17T00:00:00Z: ok, 12,075 rows>
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.expanduser(path)
        self._files = Folder(self.path)

    def __repr__(self) -> str:
        return f"SnapshotFolder({self.path!r})"

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(self.snapshots())

    def snapshots(self, key: object = None) -> list[Snapshot]:
        """Returns all snapshots, or those of one key, sorted by key and then by time."""
        self._require_folder()
        return sorted(self._read(self._names(key)), key=lambda each: (each.key or "", _closing(each)))

    def keys(self) -> list[str]:
        """Returns the keys that have snapshots, in order. A run without a key field has none."""
        self._require_folder()
        one_of_each = {name.partition("/")[0]: name for name in self._names()}
        return sorted({each.key for each in self._read(one_of_each.values()) if each.key is not None})

    def latest(self, key: object = None, *, final: bool = False, min_rows: int = 0) -> Snapshot:
        """Returns the last window that has begun and has a model. Its warnings are issued as `ModelWarning`.

        Args:
            final: Pass over the windows that the watermark has not closed.
            min_rows: Pass over those with fewer rows, such as one that has only just begun.
        """
        return self._last(key, final, min_rows, None)

    def at(
        self, moment: datetime | date | str, key: object = None, *, final: bool = False, min_rows: int = 0
    ) -> Snapshot:
        """Like `latest`, among the windows that ended at or before `moment`. A time without a zone is UTC."""
        return self._last(key, final, min_rows, _in_utc(moment))

    def follow(
        self, key: object = None, *, existing: bool = True, poll: float = 1.0, timeout: float | None = None
    ) -> Iterator[Snapshot]:
        """Yields snapshots as they appear, are revised or are amended. The folder need not exist yet.

        Args:
            existing: Begin with those that are there already.
            poll: The seconds between two looks.
            timeout: End after this many seconds without news.
        """
        seen: dict[str, _Seen] = {}
        if not existing:
            self._news(key, seen)  # now, and not when the caller first asks for one

        def news() -> Iterator[Snapshot]:
            quiet_since = time.monotonic()
            while True:
                if found := self._news(key, seen):
                    yield from found
                    quiet_since = time.monotonic()
                elif timeout is not None and time.monotonic() - quiet_since >= timeout:
                    return
                time.sleep(poll)

        return news()

    def settings(self) -> dict[str, Any]:
        """The options of the run that wrote the folder, or nothing if it has no record of them."""
        return read_settings(self._files) or {}

    def _last(self, key: object, final: bool, min_rows: int, before: datetime | None) -> Snapshot:
        self._require_folder()
        names = self._names(key)
        if key is None and any(name.startswith("key=") for name in names):
            raise InputError(f"{self.path} has a model for each key: name one, such as {self.keys()[0]!r}")
        by_age = sorted(names, key=_ending, reverse=True)  # by name, so that few files are read
        ahead: list[Snapshot] = []
        for snapshot in self._read(name for name in by_age if before is None or _ending(name) <= before):
            if may_serve(snapshot.fields, final, min_rows):
                if before or has_begun(snapshot.fields):
                    return _told(snapshot, ahead)
                ahead.append(snapshot)
        if ahead:  # there is nothing better
            return _told(ahead[0], ahead)
        which = ("" if key is None else f" for the key {str(key)!r}") + (f" that closed by {before}" if before else "")
        raise NoModel(f"{self.path} has no {wanted(final, min_rows)}{which}")

    def _news(self, key: object, seen: dict[str, _Seen]) -> list[Snapshot]:
        news, stamps, present = [], self._files.listing(_under(key)), time.monotonic()
        for name in sorted(filter(_is_model, stamps), key=_ending):
            old = seen.get(name)
            since = old.since if old and old.stamp == stamps[name] else present
            if old and old.stamp == stamps[name] and old.settled:
                continue
            for snapshot in self._read([name]):
                settled = self._files.is_local or present - since >= _STAMP_SECONDS
                seen[name] = _Seen(snapshot, stamps[name], since, settled)
                if old is None or snapshot != old.snapshot:
                    news.append(snapshot)
        return news

    def _names(self, key: object = None) -> list[str]:
        names = list(filter(_is_model, self._files.names(_under(key))))
        if not names and key is not None:
            return list(filter(_is_model, self._files.names(_under(key_by_value(key)))))
        return names

    def _read(self, names: Iterable[str]) -> Iterator[Snapshot]:
        for name in names:
            if (data := self._files.read(name)) is not None:  # a rerun may have removed it since
                yield Snapshot.from_json(data, self._files.path(name))

    def _require_folder(self) -> None:
        if self._files.is_local and not os.path.isdir(self.path):
            raise NoModel(f"there is no folder {self.path}")


_ALWAYS = datetime.min.replace(tzinfo=UTC)
"""When a model without a window came into force."""


def _told(chosen: Snapshot, ahead: list[Snapshot]) -> Snapshot:
    messages = [f"{chosen!r} warns of {code}: {message}" for code, message in chosen.warnings.items()]
    if ahead:
        fate = "is used, as no other has" if chosen is ahead[0] else "is passed over"
        messages.append(f"{ahead[0]!r} has not begun, and {fate}: check the clocks of its events")
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=4)
    return chosen


def _under(key: object) -> str:
    return "" if key is None else f"key={safe_name(key_by_value(key) if isinstance(key, tuple) else str(key))}"


def _is_model(name: str) -> bool:
    return name.endswith(MODEL) and (name == MODEL or bool(SNAPSHOT_FILE.fullmatch(name)))


def _closing(snapshot: Snapshot) -> datetime:
    return snapshot.end or _ALWAYS


def _ending(name: str) -> datetime:
    """The end of the window that a snapshot's file is named after."""
    _, has_window, end = name.rpartition("/")[0].rpartition("/")[2].partition("_")
    return datetime.fromisoformat(end) if has_window else _ALWAYS


def _in_utc(moment: datetime | date | str) -> datetime:
    try:
        parsed = moment if isinstance(moment, datetime) else datetime.fromisoformat(str(moment))
    except ValueError:
        raise InputError(f"{moment!r} is not a time such as 2024-05-01T10:00:00Z") from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
