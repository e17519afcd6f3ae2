"""Reads and writes `run.json`, the options of the run that an output folder belongs to.

A resumed stream takes its options from it, and so do the commands `replay` and `merge`. A merge is the result of that
command, which adds up the stored sketches of earlier runs.
"""

from __future__ import annotations

import inspect
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.options import option
from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND, format_duration, parse_duration
from sketchfit._base.windows import RETAIN, Windows
from sketchfit._events.spec import SIZES, EventSpec, shape_for
from sketchfit._regression.options import FitOptions, keeps_rows_as_clusters
from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.checksums import with_checksum
from sketchfit._snapshots.layout import RUN
from sketchfit._snapshots.releases import SETTINGS_OF_0_1, least_run_format
from sketchfit._terms.reading import TermReading

FORMAT_VERSION = 3
"""The newest format. A run is written in the oldest one that earlier releases cannot misread."""

PRECISION = "precision"
"""The section of `--help` that has the flags which make large windows more precise."""

_of_precision = partial(option, section=PRECISION)


def _duration(default: str, help: str) -> Any:
    """Declares a field of `Timing`, with its flag."""
    return option(parse_duration(default), "TIME", help, default_note=f"default: {default}")


def _size(name: str, metavar: str, help: str, note: str | None = None) -> Any:
    """Declares a field of `SketchSizes`, with its flag and the default that `Shape` has for it."""
    default = inspect.signature(Shape).parameters[name].default
    return option(default, metavar, help, default_note=note or f"default: {default}", type=int)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """A stream's durations, in microseconds. No sketch depends on them, so they may change when it resumes."""

    disorder: int = _duration("5s", "how far out of order events may come")
    idle_timeout: int = _duration("15s", "how long to wait for a silent partition")
    grace: int = _duration("20s", "on a cluster, how long a final window's state stays")
    duplicate_horizon: int = _duration("10m", "how long ids are remembered, to drop duplicates")
    retain: int = _duration(RETAIN, "how long after its last change a window can be amended")
    erase_within: int = _duration("1h", "how soon a deleted row's values leave the output folder")

    @staticmethod
    def parse(texts: Mapping[str, Any]) -> Timing:
        """Reads durations such as "5s" by their fields' names. Other names, and values of None, are ignored."""
        given = {name: text for name, text in among(texts, Timing).items() if text is not None}
        return Timing(**{name: parse_duration(text, name) for name, text in given.items()})


@dataclass(frozen=True, kw_only=True)
class SketchSizes:
    """The sizes and seed of a run's sketches. They are arguments of `Shape`, and have its defaults.

    A large sketch sums its rows into buckets. Those form levels, and the levels of one class form a table.
    """

    buckets: int | None = _size("buckets", "N", "buckets in each level of a table", "default: grows with the features")
    copies: int = _size("copies", "S", "how many buckets each row is added to")
    level_ratio: int = _size("level_ratio", "B", "each level gets B times fewer rows than the one before")
    seed: int = _size("seed", "N", "the seed of the hash that assigns rows to buckets")


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """A run's options, as `run.json` stores them."""

    input: str | Sequence[str]
    """The source of the events, or the several paths that a merge has added."""
    fit: FitOptions
    spec: EventSpec | None = None
    """How events are read, or None for a merge of sketches that no run has made."""
    sizes: SketchSizes = field(default_factory=SketchSizes)
    found_levels: Sequence[str] = ()
    """The categorical columns whose possible values were found in the files, and not given by the user."""
    windows: Windows | None = None
    window_timezone: str | None = None
    """The zone in which times are shown. A merge keeps it, even if it makes no `windows`."""
    precise: bool = _of_precision(
        False, help="make large windows about as precise as a fit on all rows", negatable=True
    )
    passes: int = _of_precision(
        1, "N", "read files N times; with --precise, at most", default_note=f"default: 1, or {MOST_PASSES}", type=int
    )
    pilot: str | None = _of_precision(
        None, "PATH", "guide the sketch by an earlier output with sketches, or auto for a stream"
    )
    streaming: bool = False
    timing: Timing = field(default_factory=Timing)
    subtract: Sequence[str] | None = None
    """The paths that a merge has subtracted, or None for a run."""
    columns: Mapping[str, Any] = field(default_factory=dict)
    """The path and type of each field that is not a plain column of the files. Snapshots repeat it, for SQL."""

    @cached_property
    def shape(self) -> Shape:
        """The features and sizes of the run's sketches."""
        assert self.spec is not None
        is_robust = keeps_rows_as_clusters(self.fit, has_pilots=bool(self.pilot) or self.passes > 1)
        return shape_for(self.spec, robust_errors=is_robust and not self.spec.cluster_field, **vars(self.sizes))

    def settings(self) -> dict[str, Any]:
        """The options that decide the snapshots' contents, as JSON values. Runs that share a folder must agree."""
        settings: dict[str, Any] = {"input": self.input, **(self.windows.settings() if self.windows else {})}
        settings |= {"window_timezone": self.window_timezone} if self.window_timezone else {}
        if self.streaming and (windows := self.windows):
            settings["allowed_lateness"] = None if windows.amends else format_duration(windows.allowed_lateness)
        settings |= self.fit.settings() | {"precise": self.precise, "passes": self.passes, "pilot": self.pilot}
        if self.spec:
            shape = {name: getattr(self.shape, name) for name in ("logistic", "weighted", *SIZES)}
            settings |= shape | self.spec.settings() | {"found_levels": self.found_levels}
        return json.loads(json.dumps(settings | ({} if self.subtract is None else {"subtract": self.subtract})))

    def write(self, files: Folder, run: str | None = None) -> None:
        """Stores the record. `run` is an id from `new_run`, if the snapshots are to say which run wrote them."""
        stored = {"format_version": least_run_format(self.spec, self.fit, self.streaming), "settings": self.settings()}
        if run:
            stored["run"] = run
        if self.streaming:
            stored["timing"] = {name: format_duration(micros) for name, micros in vars(self.timing).items()}
        if self.columns:
            stored["columns"] = self.columns
        if self.spec and (reading := self.spec.feature_encoding.reading.stored()):
            stored["reading"] = reading
        files.write(RUN, f"{json.dumps(with_checksum(stored), indent=2)}\n".encode())

    @staticmethod
    def read(files: Folder) -> RunRecord | None:
        """The record in a folder's `run.json`, or None if it has no such file."""
        if (stored := _read(files)) is None:
            return None
        settings, windows = SETTINGS_OF_0_1 | stored["settings"], None  # defaults for what release 0.1 did not store
        settings["_reading"] = _reading_in(stored, files)
        try:
            if settings.get("window"):
                given = {
                    name: settings[name] for name in ("slide", "cumulative", "allowed_lateness") if name in settings
                }
                windows = Windows(settings["window"], timezone=settings.get("window_timezone"), **given)
            parsed: dict[str, Any] = {
                "fit": FitOptions(**among(settings, FitOptions)),
                "spec": EventSpec(**among(settings, EventSpec)) if "label" in settings else None,
                "sizes": SketchSizes(**among(settings, SketchSizes)),
                "windows": windows,
                "streaming": "allowed_lateness" in settings and "subtract" not in settings,
                "timing": Timing.parse(stored.get("timing", {})),
                "columns": stored.get("columns", {}),
            }
            return RunRecord(**among(settings, RunRecord) | parsed)
        except (ValueError, TypeError) as error:
            raise InputError(f"{files.path(RUN)} is damaged, or from a newer sketchfit ({error})") from None


def among(values: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    """Picks the entries of `values` that are named like a field of the dataclass `kind`."""
    return {each.name: values[each.name] for each in fields(kind) if each.name in values}


def read_settings(files: Folder) -> dict[str, Any] | None:
    """The settings in a folder's `run.json` as they were stored, or None if it has no such file."""
    return (stored := _read(files)) and stored["settings"]


def read_run(files: Folder) -> str | None:
    """The identity of the run that a folder belongs to, or None if it has none."""
    return (_read(files) or {}).get("run")


def new_run(began: int) -> str:
    """An identity for a run that began at this time. Those of later runs sort after it."""
    return f"{datetime.fromtimestamp(began // SECOND, UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"


def read_columns(files: Folder) -> dict[str, Any]:
    """The `RunRecord.columns` in a folder's `run.json`, or an empty dict if there are none."""
    return (_read(files) or {}).get("columns", {})


def read_reading(files: Folder) -> TermReading | None:
    """How the run parses its terms (computed features, such as `a-b`). None if the folder does not record that."""
    stored = _read(files)
    return _reading_in(stored, files) if stored and "label" in stored["settings"] else None


def _reading_in(stored: Mapping[str, Any], files: Folder) -> TermReading:
    try:
        return TermReading.from_stored(stored.get("reading"))
    except InputError as error:
        raise InputError(f"{files.path(RUN)} cannot be used: {error}") from None


def _read(files: Folder) -> dict[str, Any] | None:
    """Parses `run.json`. Returns None if it is absent, and raises `InputError` if it is damaged or too new."""
    if (data := files.read(RUN)) is None:
        return None
    try:
        stored = json.loads(data)
        if (version := stored["format_version"]) <= FORMAT_VERSION:
            return stored | {"settings": dict(stored["settings"])}
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{files.path(RUN)} is damaged, or is not sketchfit's: move it away") from None
    raise InputError(f"{files.path(RUN)} has format {version}, from a newer sketchfit: upgrade")
