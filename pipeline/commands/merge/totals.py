"""Which stored sketches go into which sum, such that no row counts twice."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.storage import Folder, split_path
from sketchfit._base.windows import Window, Windows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import read_sketch
from sketchfit._snapshots.layout import MODEL, SKETCH, SNAPSHOT_FILE, folder_of
from sketchfit.snapshot import Snapshot

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Piece:
    """A stored sketch, without its contents."""

    path: str
    key: str | None
    window: Window | None
    final: bool
    shape: Shape
    digest: str | None
    """None for an empty one, which cannot count anything twice."""
    options: dict[str, Any] | None
    """Those of the snapshot beside it."""
    rejected: dict[str, int]

    def read(self) -> Sketch:
        sketch, _ = read_sketch(self.path)
        if _digest(sketch) != self.digest:
            raise SketchfitError(f"{self.path} was revised during the merge: try again")
        return sketch

    @property
    def span(self) -> Span:
        """The times of the events that it can hold."""
        if self.window is None:
            return -math.inf, math.inf
        return -math.inf if self.window.cumulative else self.window.start, self.window.end

    @property
    def run(self) -> str:
        """The output folder of the run that wrote it, if it still lies there."""
        folder = os.path.dirname(self.path if "://" in self.path else os.path.abspath(self.path))
        return folder.removesuffix(f"/{folder_of(self.key, self.window)}")


@dataclass
class Total:
    """One sketch to be made."""

    key: str | None
    window: Window | None
    shape: Shape
    added: list[Piece] = field(default_factory=list)
    subtracted: list[Piece] = field(default_factory=list)
    shards: list[Piece] = field(default_factory=list)
    """Added pieces that have the key and window of another."""


def find_pieces(paths: Sequence[str]) -> list[Piece]:
    return [_describe(file) for path in paths for file in _sketch_files(path)]


def _sketch_files(path: str) -> list[str]:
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


def _describe(path: str) -> Piece:
    sketch, about = read_sketch(path)
    folder, name = split_path(path)
    beside = folder.read(MODEL) if name == SKETCH else None
    snapshot = Snapshot.from_json(beside, folder.path(MODEL)) if beside else None
    return Piece(
        path,
        about.get("key"),
        Window.from_dict(about["window"]) if about.get("window") else None,
        about.get("final", True),
        sketch.shape,
        _digest(sketch),
        snapshot.fields.get("options") if snapshot else None,
        snapshot.rejected if snapshot else {},
    )


def _digest(sketch: Sketch) -> str | None:
    return sketch.digest if sketch.stored_rows else None


def plan_totals(
    added: Sequence[Piece], subtracted: Sequence[Piece], *, windows: Windows | None, each: bool, pool_keys: bool
) -> list[Total]:
    """One total for each key and, with `windows`, for each of those; with `each`, for each stored window."""
    totals: dict[tuple[str | None, Window | None], Total] = {}
    for piece in added:
        key, window = None if pool_keys else piece.key, piece.window if each else _enclosing(piece, windows)
        totals.setdefault((key, window), Total(key, window, piece.shape)).added.append(piece)
    for piece in subtracted:
        of_key = [total for total in totals.values() if pool_keys or total.key == piece.key]
        homes = [total for total in of_key if piece.window is None or _covers(total.added, piece)]
        if each and piece.window:
            homes = [total for total in homes if total.window == piece.window] or homes
        if not homes:
            raise InputError(f"--subtract {piece.path}: no added sketch covers its key and window")
        if len(homes) > 1:
            raise InputError(f"--subtract {piece.path}: it could belong to any of {len(homes)} windows")
        homes[0].subtracted.append(piece)
    for total in totals.values():
        total.shards = _refuse_overlaps(total.added)
        _refuse_overlaps(total.subtracted)
        if windows is None:
            total.window = _hull(total)
    return list(totals.values())


def _enclosing(piece: Piece, windows: Windows | None) -> Window | None:
    if windows is None:
        return None
    if piece.window is None or piece.window.cumulative:
        kind = "has no window" if piece.window is None else "is cumulative"
        raise InputError(f"--window cannot place {piece.path}, which {kind}")
    window = windows.starting_at(windows.pane_start(piece.window.start))
    if piece.window.end > window.end:
        clocks = f"by the clocks of {windows.timezone or 'UTC'}"
        raise InputError(f"{piece.path} does not lie within one --window of {windows.settings()['window']}, {clocks}")
    return window


def _covers(added: Sequence[Piece], piece: Piece) -> bool:
    """Whether their spans, laid end to end, reach across the piece's."""
    reached, end = piece.span
    for start, stop in sorted(each.span for each in added):
        if start <= reached:
            reached = max(reached, stop)
    return reached >= end


def _refuse_overlaps(pieces: Sequence[Piece]) -> list[Piece]:
    """Returns the shards. Pieces of different keys hold different rows, but one without a key may hold any."""
    shards: dict[Piece, None] = {}
    by_key: dict[str | None, list[Piece]] = {}
    for piece in pieces:
        by_key.setdefault(piece.key, []).append(piece)
    keyless = by_key.pop(None, [])
    for group in [keyed + keyless for keyed in by_key.values()] or [keyless]:
        for first, second in pairwise(sorted(group, key=lambda piece: (piece.span, piece.digest or ""))):
            pair = f"{first.path} and {second.path}"
            if first.span == second.span:
                if first.digest and first.digest == second.digest:
                    raise InputError(f"{pair} are the same sketch, so its rows would count twice")
                shards |= dict.fromkeys((first, second))
            elif second.span[0] < first.span[1]:
                if any(piece.window and piece.window.cumulative for piece in (first, second)):
                    why = "a cumulative sketch holds all earlier rows. Take only the last, or pass --each"
                    raise InputError(f"{pair} would count rows twice: {why}")
                raise InputError(f"{pair} overlap in time, so rows would count twice: leave one out, or pass --each")
    return list(shards)


def _hull(total: Total) -> Window | None:
    """From the first window that remains to the last."""
    cancelled = {(piece.span, piece.digest) for piece in total.subtracted}
    remaining = [piece for piece in total.added if (piece.span, piece.digest) not in cancelled] or total.added
    windows = [piece.window for piece in remaining if piece.window]
    if len(windows) < len(remaining):
        return None
    end, cumulative = max(window.end for window in windows), [window for window in windows if window.cumulative]
    taken = [piece.window.end for piece in total.subtracted if piece.window and piece.window.cumulative]
    if cumulative and taken and taken[0] < cumulative[0].end:
        return Window(taken[0], end)  # what happened between two cumulative sketches
    return Window(min(window.start for window in windows), end, bool(cumulative))
