"""The public `SnapshotFolder`, which lists, chooses and follows the snapshots in a run's output folder."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import islice
from typing import Any

from sketchfit._base.errors import InputError, KeyNeeded, ModelWarning, NoModel
from sketchfit._base.messages import for_python
from sketchfit._base.storage import Folder
from sketchfit._snapshots.document import Unreadable, parse_snapshot, warn_of_files, with_unfinished
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.layout import ALWAYS, ending_of, key_folders, own_model_names, safe_name
from sketchfit._snapshots.run_record import read_settings
from sketchfit._snapshots.serving import Choice, ModelCriteria
from sketchfit._snapshots.unfinished import why_unfinished
from sketchfit._snapshots.watch import SnapshotWatcher
from sketchfit.features import key_by_value
from sketchfit.snapshot import Snapshot

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class SnapshotFolder:
    """The snapshots that a run has written. Every call reads the folder afresh, so the run may still be going.

    Where a method takes a key, pass a key of several fields as a tuple.

    Args:
        path: The run's output folder, as a string or a `pathlib.Path`. Only a remote one, on `s3://` or `gs://`, needs
            Beam.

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

    def snapshots(self, key: object = None, *, last: int | None = None) -> list[Snapshot]:
        """Returns all snapshots, or those of one key, sorted by key and then by time.

        Args:
            key: The key whose snapshots to return. By default, all keys.
            last: Return only this many of each key's latest windows. The others are not read.
        """
        found = self._sorted(key, last)
        warn_of_files(each.fields for each in found)
        return found

    def keys(self) -> list[str]:
        """Returns the keys that have snapshots, sorted. A run without a key field has none."""
        return sorted({each.key for each in self._sorted(None, 1) if each.key is not None})

    def latest(self, key: object = None, *, final: bool = False, min_rows: int = 0) -> Snapshot:
        """Returns the snapshot of the last window that has begun and has a model.

        The snapshot's warnings are issued as `ModelWarning`. You also get a warning if it has far fewer rows than the
        windows before it, unless you set `min_rows`. The reference has
        [the rules of the choice](docs/reference/snapshots.md#which-model-serves).

        Args:
            key: The key whose model to return. After a run with `--shrink_keys`, None gives the model of all keys.
                So does a key that has no model, with a `ModelWarning`.
            final: Skip the windows that the watermark has not closed.
            min_rows: Skip the windows with fewer rows, such as one that has only just begun.

        Raises:
            InputError: If no window qualifies, or the run has keys and you must name one.
        """
        return self._last(key, ModelCriteria(final, min_rows), None)

    def at(
        self, moment: datetime | date | str, key: object = None, *, final: bool = False, min_rows: int = 0
    ) -> Snapshot:
        """Returns the latest snapshot among the windows that ended at or before `moment`.

        `moment` is a datetime, a date or ISO 8601 text, in UTC unless it has a zone. The other arguments are as in
        `latest`.
        """
        return self._last(key, ModelCriteria(final, min_rows), _in_utc(moment))

    def follow(
        self, key: object = None, *, existing: bool = True, poll: float = 1.0, timeout: float | None = None
    ) -> Iterator[Snapshot]:
        """Yields each snapshot when it appears, and again whenever it changes. The folder need not exist yet.

        A stream announces its changes in the folder `.news/`. Snapshots that were copied in, or written by a run on
        files, are found by listing the whole folder. `follow` spends at most a twentieth of its time on such listings,
        so in a very large folder those snapshots appear later.

        Args:
            key: The key to follow. By default, all keys.
            existing: Whether to begin with the snapshots that are there already.
            poll: The seconds between two checks of the folder.
            timeout: Stop after this many seconds without a new or changed snapshot. By default, never.
        """
        watch = SnapshotWatcher(self._files, _key_folder(key))
        if not existing:
            watch.skip_existing()  # now, and not when the caller first asks for one

        def changed() -> Iterator[Snapshot]:
            quiet_since = time.monotonic()
            while True:
                is_over = timeout is not None and time.monotonic() - quiet_since >= timeout
                for name, data in watch.look(thoroughly=is_over):
                    for snapshot in self._parsed(name, data, why_unfinished(self._files)):
                        warn_of_files([snapshot.fields])
                        yield snapshot
                    quiet_since, is_over = time.monotonic(), False
                if is_over:
                    return
                time.sleep(poll)

        return changed()

    def settings(self) -> dict[str, Any]:
        """Returns the options of the run that wrote the folder, or an empty dict if it has no record of them."""
        return read_settings(self._files) or {}

    def _sorted(self, key: object, last: int | None) -> list[Snapshot]:
        """The snapshots of one key or of all, by key and time. `last` limits how many are read for each key."""
        self._require_folder()
        series = [self._names(key)] if key is not None else map(self._names_in, ["", *key_folders(self._files)])
        unfinished = why_unfinished(self._files)
        found = (snapshot for names in series for snapshot in islice(self._read(names, unfinished), last))
        return sorted(found, key=lambda each: (each.key or "", each.end or ALWAYS))

    def _last(self, key: object, wanted: ModelCriteria, before: datetime | None) -> Snapshot:
        """Chooses the snapshot for `latest` and `at`, and issues its warnings.

        If the key has no model, it falls back on the model of all keys that `--shrink_keys` writes.
        """
        self._require_folder()
        if key is None and key_folders(self._files) and not of_all_keys(self, last=1) and (keys := self.keys()):
            raise KeyNeeded(f"{self.path} has a model for each key: name one, such as {keys[0]!r}")
        which = ("" if key is None else f" for the key {str(key)!r}") + (f" that closed by {before}" if before else "")
        lack, choice = f"{self.path} has no {wanted}{which}", self._choice(key, wanted, before)
        if (
            choice is None
            and key is not None
            and of_all_keys(self, last=1)
            and (choice := self._choice(None, wanted, before))
        ):
            choice.notes["all_keys"] = f"{lack}, so the model of all keys is used"
        if choice is None:
            raise NoModel(lack)
        for note in choice.notes.values():
            warnings.warn(for_python(note), ModelWarning, stacklevel=3)
        return choice.model

    def _choice(self, key: object, wanted: ModelCriteria, before: datetime | None) -> Choice[Snapshot] | None:
        """Chooses among one key's snapshots, reading from the latest backwards. None if none suits."""
        # The very last window is always read, because it tells where the key's events end.
        names = (name for at, name in enumerate(self._names(key)) if not (at and before and ending_of(name) > before))
        ended_by = (before - _EPOCH) // timedelta(microseconds=1) if before else None
        return wanted.choose(self._read(names, why_unfinished(self._files)), ended_by)

    def _names(self, key: object) -> list[str]:
        """The names of a key's model files, latest first.

        The key is tried as given, and then as a run stores it, for example `17.0` as `17` and `True` as `true`.
        """
        return self._names_in(_key_folder(key)) or (
            [] if key is None else self._names_in(_key_folder(key_by_value(key)))
        )

    def _names_in(self, under: str) -> list[str]:
        """The names of the model files in one key's folder, latest first."""
        return sorted(own_model_names(self._files, under), key=ending_of, reverse=True)

    def _read(self, names: Iterable[str], unfinished: str | None) -> Iterator[Snapshot]:
        """Reads these model files one at a time. `unfinished` is the warning to add if the run has not finished."""
        for name in names:
            if (data := self._files.read(name)) is not None:  # a rerun may have removed it since
                yield from self._parsed(name, data, unfinished)

    def _parsed(self, name: str, data: bytes, unfinished: str | None) -> list[Snapshot]:
        """Parses one file into a list of one snapshot. A damaged file gives an empty list and a warning."""
        try:
            return [Snapshot(with_unfinished(parse_snapshot(data, self._files.path(name)), unfinished))]
        except Unreadable as error:
            warnings.warn(f"{error}, and is skipped", ModelWarning, stacklevel=2)
            return []

    def _require_folder(self) -> None:
        if self._files.is_local and not os.path.isdir(self.path):
            raise NoModel(f"there is no folder {self.path}")


def of_all_keys(folder: SnapshotFolder, last: int | None = None) -> list[Snapshot]:
    """The snapshots of the model of all keys, which a run with `--shrink_keys` writes, in order of time."""
    found = islice(folder._read(folder._names_in(""), why_unfinished(folder._files)), last)
    return [each for each in found if is_of_all_keys(each.fields)][::-1]


def _key_folder(key: object) -> str:
    """The name of a key's folder, which is "" without a key."""
    return "" if key is None else f"key={safe_name(key_by_value(key) if isinstance(key, tuple) else str(key))}"


def _in_utc(moment: datetime | date | str) -> datetime:
    try:
        parsed = moment if isinstance(moment, datetime) else datetime.fromisoformat(str(moment))
    except ValueError:
        raise InputError(f"{moment!r} is not a time such as 2024-05-01T10:00:00Z") from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
