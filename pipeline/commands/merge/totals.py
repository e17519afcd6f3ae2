"""Plans a merge: decides which saved sketches go into which sum (a total), so that no row counts twice.

A `StoredSum` describes one saved sketch. Under `--shrink_keys`, each window also has a sketch of all keys together.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._base.windows import Window, Windows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.layout import MODEL, SKETCH, SNAPSHOT_FILE
from sketchfit._snapshots.stored_sum import StoredSum

Span = tuple[float, float]
"""The start and the end of a range of event times. Either may be infinite."""


def _span(stored: StoredSum) -> Span:
    """The range of event times that a stored sketch can hold."""
    if stored.window is None:
        return -math.inf, math.inf
    return -math.inf if stored.window.cumulative else stored.window.start, stored.window.end


@dataclass
class Total:
    """One sketch that a merge will make, with the stored sketches that go into it."""

    key: str | None
    window: Window | None
    shape: Shape
    added: list[StoredSum] = field(default_factory=list)
    subtracted: list[StoredSum] = field(default_factory=list)
    shards: list[StoredSum] = field(default_factory=list)
    """The added sketches that share their key and window with another, and so must hold different rows."""
    of_keys: list[Total] = field(default_factory=list)
    """The totals of the keys, if this is the sum of all of them for `--shrink_keys`."""

    def read(self, stored: StoredSum) -> WindowSum:
        """Loads one of the sketches. For a sum of all keys, row ids are hashed with the key, as keys may share ids."""
        return stored.read().among_keys(stored.key or "") if self.of_keys else stored.read()


def find_sums(paths: Sequence[str]) -> list[StoredSum]:
    """The saved sketches under these paths.

    A sketch of all keys together repeats the rows of the keys' own sketches, so it is left out if its path has others.
    """
    by_path = ([StoredSum.open(file)[0] for file in _sketch_files(path)] for path in paths)
    return [each for sums in by_path for each in [own for own in sums if not is_of_all_keys(own.about)] or sums]


def _sketch_files(path: str) -> list[str]:
    """The sketch files at or under a path. Raises an error if there are none, or if a snapshot lacks its own."""
    if os.path.isfile(path) or ("://" in path and path.endswith(".avro")):
        return [path]
    folder = Folder(path)
    if folder.is_local and not os.path.isdir(path):
        raise InputError(f"there is no {path}")
    names = {name for name in folder.names() if name in (MODEL, SKETCH) or SNAPSHOT_FILE.fullmatch(name)}
    for name in sorted(names):
        if name.endswith(MODEL) and name.removesuffix(MODEL) + SKETCH not in names:
            raise InputError(f"{folder.path(name)} has no {SKETCH} beside it: run with --save_sketch")
    if not (files := sorted(folder.path(name) for name in names if name.endswith(SKETCH))):
        raise InputError(f"{path} holds no sketches: name the output folder of a run with --save_sketch")
    return files


def plan_totals(
    added: Sequence[StoredSum], subtracted: Sequence[StoredSum], *, windows: Windows | None, each: bool, pool_keys: bool
) -> list[Total]:
    """Groups the sketches into totals, and raises an error if any rows would count twice.

    There is one total for each key, or one for all with `pool_keys`. It is divided by the new `windows` if there are
    any, or by the sketches' own windows with `each`.
    """
    totals: dict[tuple[str | None, Window | None], Total] = {}
    for stored in added:
        key, window = None if pool_keys else stored.key, stored.window if each else _enclosing(stored, windows)
        totals.setdefault((key, window), Total(key, window, stored.shape)).added.append(stored)
    for stored in subtracted:
        of_key = [total for total in totals.values() if pool_keys or total.key == stored.key]
        homes = [total for total in of_key if stored.window is None or _covers(total.added, stored)]
        if each and stored.window:
            homes = [total for total in homes if total.window == stored.window] or homes
        if not homes:
            raise InputError(f"--subtract {stored.path}: no added sketch covers its key and window")
        if len(homes) > 1:
            raise InputError(f"--subtract {stored.path}: it could belong to any of {len(homes)} windows")
        homes[0].subtracted.append(stored)
    for total in totals.values():
        total.shards = _refuse_overlaps(total.added)
        _refuse_overlaps(total.subtracted)
        if windows is None:
            total.window = _spanning_window(total)
    return list(totals.values())


def totals_of_all_keys(totals: Sequence[Total], by_window: bool) -> list[Total]:
    """The totals of all keys together, for `--shrink_keys`: one for each window if `by_window`, and else just one."""
    found: dict[Window | None, Total] = {}
    for total in totals:
        window = total.window if by_window else None
        (whole := found.setdefault(window, Total(None, window, total.shape))).of_keys.append(total)
        whole.added += total.added
        whole.subtracted += total.subtracted
    for whole in () if by_window else found.values():
        whole.window = _spanning_window(whole)
    return list(found.values())


def _enclosing(stored: StoredSum, windows: Windows | None) -> Window | None:
    """The new window that contains a stored sketch's window."""
    if windows is None:
        return None
    if stored.window is None or stored.window.cumulative:
        kind = "has no window" if stored.window is None else "is cumulative"
        raise InputError(f"--window cannot place {stored.path}, which {kind}")
    window = windows.starting_at(windows.pane_start(stored.window.start))
    if stored.window.end > window.end:
        clocks = f"by the clocks of {windows.timezone or 'UTC'}"
        raise InputError(f"{stored.path} does not lie within one --window of {windows.settings()['window']}, {clocks}")
    return window


def _covers(added: Sequence[StoredSum], stored: StoredSum) -> bool:
    """Whether the windows of the `added` sketches together cover that of the `stored` one."""
    reached, end = _span(stored)
    for start, stop in sorted(_span(each) for each in added):
        if start <= reached:
            reached = max(reached, stop)
    return reached >= end


def _refuse_overlaps(sums: Sequence[StoredSum]) -> list[StoredSum]:
    """Raises an error if any rows would count twice. Returns the shards: the sums with the same window as another.

    Sums of different keys hold different rows, but one without a key may hold any.
    """
    shards: dict[StoredSum, None] = {}
    by_key: dict[str | None, list[StoredSum]] = {}
    for stored in sums:
        by_key.setdefault(stored.key, []).append(stored)
    keyless = by_key.pop(None, [])
    for group in [keyed + keyless for keyed in by_key.values()] or [keyless]:
        for first, second in pairwise(sorted(group, key=lambda stored: (_span(stored), stored.digest or ""))):
            pair = f"{first.path} and {second.path}"
            if _span(first) == _span(second):
                if first.digest and first.digest == second.digest:
                    raise InputError(f"{pair} are the same sketch, so its rows would count twice")
                shards |= dict.fromkeys((first, second))
            elif _span(second)[0] < _span(first)[1]:
                if any(stored.window and stored.window.cumulative for stored in (first, second)):
                    why = "a cumulative sketch holds all earlier rows. Take only the last, or pass --each"
                    raise InputError(f"{pair} would count rows twice: {why}")
                raise InputError(f"{pair} overlap in time, so rows would count twice: leave one out, or pass --each")
    return list(shards)


def _spanning_window(total: Total) -> Window | None:
    """The window that spans a total's sketches, not counting those that are subtracted again."""
    cancelled = {(_span(stored), stored.digest) for stored in total.subtracted}
    remaining = [stored for stored in total.added if (_span(stored), stored.digest) not in cancelled] or total.added
    windows = [stored.window for stored in remaining if stored.window]
    if len(windows) < len(remaining):
        return None
    end, cumulative = max(window.end for window in windows), [window for window in windows if window.cumulative]
    taken = [stored.window.end for stored in total.subtracted if stored.window and stored.window.cumulative]
    if cumulative and taken and taken[0] < cumulative[0].end:
        return Window(taken[0], end)  # what happened between two cumulative sketches
    return Window(min(window.start for window in windows), end, bool(cumulative))
