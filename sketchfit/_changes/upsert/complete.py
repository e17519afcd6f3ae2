"""Completes partial versions of rows from the versions before them, and counts the rows that stay rejected.

A version is one state of a row, and its sign says what it does (`version_kinds.py`). It is partial if a value is left
out, bad or still to come (`partial.py`). Here a version is given by its index in `Completion.versions`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from sketchfit._base.feature_names import split_key
from sketchfit._changes.upsert.events import NO_TIME, key_of
from sketchfit._changes.upsert.follow import NOTHING, OF_ANOTHER_TABLE, STALE, VersionChain
from sketchfit._changes.upsert.partial import AWAITED, PartialRow, ValueLayout
from sketchfit._changes.upsert.version_kinds import PARTIAL
from sketchfit._changes.upsert.versions import Versions
from sketchfit._events.batch import Place, RejectedCount, Rejection
from sketchfit._events.spec import EventSpec, fields_in
from sketchfit._sketch.rows import INSERT

_PARTIAL = msgspec.json.Decoder(PartialRow)


@dataclass
class Completion:
    """Completes the versions of one batch in place. A version that becomes whole gets the sign INSERT."""

    spec: EventSpec
    layout: ValueLayout
    timed: bool
    """Whether the events have times."""
    versions: Versions
    """The stored versions, followed by the new ones."""

    counts: list[RejectedCount] = field(default_factory=list)
    """The changes to the windows' counts of rejected events."""
    rejections: list[Rejection] = field(default_factory=list)
    refused: list[int] = field(default_factory=list)
    """The indexes of the versions whose events are rejected, here or when they were decoded."""
    moved: list[int] = field(default_factory=list)
    """The indexes of the completed versions whose key or time was not known when they were decoded."""

    def __post_init__(self) -> None:
        self._keys, self._codes = list(self.versions.keys), dict[str, int]()
        self.versions = Versions(self.versions.records, self._keys)
        self._columns = {name: self.versions.records[name] for name in ("sign", "time", "key", "values")}

    def run(self, first: int, followed: VersionChain) -> None:
        """Completes the new partial versions, and updates the rejected counts for them and for those that are replaced.

        The new versions begin at index `first`. `followed` says which version each of them replaces.
        """
        replaced, is_partial = followed.replaced, self._columns["sign"] == PARTIAL
        touched = is_partial | ((replaced >= 0) & is_partial[replaced])
        for version in (first + np.flatnonzero(touched[first:])).tolist():
            old, own = int(replaced[version]), self._partial(version)
            self.refused += [version] * bool(own and own.code)
            if old != STALE:
                self._count(old, -1, version)
                if own:
                    self._complete(version, own, NOTHING if followed.noticed[version] & OF_ANOTHER_TABLE else old)
                    self._count(version, 1, version)

    def _complete(self, version: int, own: PartialRow, old: int) -> None:
        """Fills in a version's gaps from the `old` one. It then becomes an INSERT, or stays partial."""
        signs, times, keys, all_values = self._columns.values()
        values, earlier = all_values[version], self._partial(old)
        if is_moved := times[version] == NO_TIME:
            times[version] = NO_TIME if own.time is None else own.time
        if own.left_out and old != NOTHING and signs[old] in (INSERT, PARTIAL):
            for _, found, reason in self.layout.inherit(values, all_values[old], own.left_out):
                if own.rejection and found != "missing_value":
                    own.rejection = replace(own.rejection, code=found, reason=f"with the row's stored values, {reason}")
            times[version] = times[old] if self.spec.time_field in own.left_out else times[version]
            names = [self.spec.key_field] if len(own.key) == 1 else fields_in(self.spec.key_field)
            stored = earlier.key if earlier else split_key(self._keys[keys[old]], len(names))
            own.key = [
                kept if name in own.left_out else new for name, new, kept in zip(names, own.key, stored, strict=False)
            ]

        key, code = key_of(own), own.code
        has_place = key is not None and not (self.spec.time_field and times[version] == NO_TIME)
        if code is None and has_place and np.isfinite(values[: self.layout.in_model]).all():
            signs[version], keys[version] = INSERT, self._code_of(key or "")
            self.moved += [version] * bool(is_moved or not self.spec.time_field)
            return
        if values[0] == AWAITED:  # a label that is still to come is no reason to reject the row
            code = None
        elif not (code := code or (earlier.code if earlier and own.left_out else None)):
            assert own.rejection is not None
            code = own.rejection.code
            self.rejections.append(replace(own.rejection, counted_at=self._place(version, own)))
            self.refused.append(version)
        keys[version] = self._code_of(msgspec.json.encode(PartialRow(own.key, code)).decode())

    def _count(self, version: int, events: int, cause: int) -> None:
        """Adds `events` to the rejected count of a version's key and time, if it is rejected.

        `cause` is the version whose arrival changes the count.
        """
        if (own := self._partial(version)) and own.code and (place := self._place(version, own)):
            changed = int(self._columns["time"][cause])
            if self.spec.cumulative and not self.spec.time_field and changed != NO_TIME:
                place = Place(place.key, max(place.time or 0, changed))
            self.counts.append(RejectedCount(place, own.code, events))

    def _place(self, version: int, own: PartialRow) -> Place | None:
        """The key and time of a partial version, or None if either is not known."""
        key, time = key_of(own), int(self._columns["time"][version])
        if key is None or time == NO_TIME:
            return None
        return Place(key if self.spec.key_field else None, time if self.timed else None)

    def _partial(self, version: int) -> PartialRow | None:
        """The `PartialRow` of a version, or None if the version is not partial."""
        if version < 0 or self._columns["sign"][version] != PARTIAL:
            return None
        # A partial version keeps its `PartialRow`, as JSON, in the place of its key.
        return _PARTIAL.decode(self._keys[self._columns["key"][version]])

    def _code_of(self, key: str) -> int:
        """The index of a key in the list of keys, to which it is added if it is new."""
        if not self._codes:
            self._codes = {each: code for code, each in enumerate(self._keys)}
        if key not in self._codes:
            self._codes[key] = len(self._keys)
            self._keys.append(key)
        return self._codes[key]
