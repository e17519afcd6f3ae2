"""Makes, parses and changes the record that `model.json` holds, which the code calls a document.

A document's `encoding` is the recipe for computing its features from a row. Its `reading` is a `TermReading`: the facts
about the input that decide how the text of a computed feature (a term, such as `a-b`) is parsed. A gap is a stretch of
the input whose events were lost, or may have been read twice. A `Shape` is a sketch's features and sizes.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Final, Literal

from sketchfit._base.codes import WarningCode
from sketchfit._base.errors import InputError, ModelWarning
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.integrity import CHANGED
from sketchfit._base.windows import Window
from sketchfit._losses import loss_kind
from sketchfit._snapshots.checksums import has_changed, loaded
from sketchfit._snapshots.fields import Document as Document
from sketchfit._snapshots.fields import WarningFields, WindowFields, is_of_all_keys
from sketchfit._snapshots.layout import GAPS
from sketchfit._snapshots.releases import (
    gap_causes_of_0_3,
    least_file_format,
    least_format_of_terms,
    least_snapshot_format,
)
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.reading import TermReading

if TYPE_CHECKING:
    from sketchfit._regression.description import Model
    from sketchfit._sketch.shape import Shape

FORMAT_VERSION = 3
"""The newest format. A snapshot is written in the oldest one that earlier releases cannot misread."""

_REQUIRED = {"key", "window", "status", "loss", "intercept", "coefficients", "rows", "exact", "warnings", "sketch"}
_REJECTED: Final = "rejected_events"
_PARTIAL: Final = "partial_window"
_GAP: Final = "input_gap"
DAMAGED: Final = "damaged"
_UNFINISHED: Final = "unfinished_run"
# The warning of gaps: its opening words, how many causes it lists, and the words that stand for any further ones.
_BEFORE_CAUSES, _MOST_CAUSES, _MORE = "this window may lack events, or hold some twice: ", 3, f"more in {GAPS}/"


class Unreadable(InputError):
    """A snapshot's file is so damaged that nothing can be read from it."""


def snapshot_document(
    model: Model,
    shape: Shape,
    key: str | None,
    window: Window | None,
    *,
    final: bool = True,
    changes: int | None = None,
    amended: bool | None = None,
    rejected: Mapping[str, int] | None = None,
) -> Document:
    """Makes the snapshot of a model, at revision 1. The store raises the revision when it replaces another snapshot.

    `changes` is how many row changes a stream has added to the window. The store uses it to tell which of two snapshots
    is newer, because a counter of writes would roll back with a restored checkpoint. Nothing here depends on the clock
    or the machine.
    """
    document: Any = {
        "format_version": FORMAT_VERSION,
        "key": key,
        "window": window.to_dict() if window else None,
        "revision": 1,
        "final": final,
        "amended": amended,
        "changes": changes,
        **model.to_dict(),
        **({"encoding": loaded(shape.encoding)} if shape.encoding else _fields_without_encoding(shape)),
    }
    return with_rejected(with_reading(document, TermReading(), shape.encoding), rejected or {})


def with_reading(document: Document, reading: TermReading, encoding: str | None = None) -> Document:
    """The snapshot with this `TermReading`, and the format version that it needs.

    `encoding` is the snapshot's own encoding as JSON, if the caller has it already.
    """
    least, stored_reading = 1, None
    if isinstance(stored := document["encoding"], dict) and "columns" in stored:
        present = tuple(name for name, about in document.get("columns", {}).items() if "path" in about)
        least, stored_reading = _format_of(encoding or json.dumps(stored), reading, present)
    (document := document.copy()).pop("reading", None)
    document["format_version"] = least_snapshot_format(document, least)
    return document | {"reading": stored_reading} if stored_reading else document


@lru_cache(maxsize=64)
def _format_of(text: str, reading: TermReading, present: tuple[str, ...]) -> tuple[int, dict[str, Any] | None]:
    """The oldest snapshot format for the encoding whose JSON is `text`, and the `reading` to store with it, if any.

    `present` names the fields that the input is known to have, because the snapshot's `columns` gives a path to them.
    """
    encoding = FeatureEncoding.from_json(text, reading)
    return least_format_of_terms(encoding, present), encoding.stored_reading


def least_sketch_format(document: Document) -> int:
    """The oldest format for the file of a snapshot's sketch."""
    text = json.dumps(document["encoding"]) if "reading" in document or document["loss"] == "binomial" else None
    encoding = FeatureEncoding.from_json(text, reading_of(document)) if text else None
    return 4 if is_of_all_keys(document) else least_file_format(encoding, document["format_version"])


def reading_of(document: Mapping[str, Any]) -> TermReading:
    """The `TermReading` of a snapshot, or of the metadata in a sketch's file."""
    return TermReading.from_stored(document.get("reading"))


def parse_snapshot(text: str | bytes, origin: str, is_checked: bool = False) -> Document:
    """Parses `model.json`, and refuses what this release could misread.

    A snapshot that fails its checksum gets a warning. `is_checked` says that the text is known to match it.
    """
    is_damaged = not is_checked and has_changed(text)
    try:
        document = _checked(text, origin)
    except InputError:
        if is_damaged or not any(text):  # a loss of power can leave a file empty, or full of zeros
            raise Unreadable(f"{origin} {CHANGED if is_damaged else 'is empty, so it is not a snapshot'}") from None
        raise
    message = f"{origin} does not match its checksum, so it has been damaged or edited"
    return with_warning(document, DAMAGED, message) if is_damaged else document


def _checked(text: str | bytes, origin: str) -> Document:
    """Parses a snapshot. Raises `InputError` if it is malformed, of a newer format, or of an unknown loss."""
    try:
        document = loaded(text)
        is_newer = (version := document["format_version"]) > FORMAT_VERSION
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{origin} is not a snapshot") from None
    if is_newer:
        raise InputError(f"{origin} has format {version}, and this sketchfit reads up to {FORMAT_VERSION}: upgrade it")
    if missing := _REQUIRED - document.keys():
        raise InputError(f"{origin} is not a whole snapshot: it lacks {', '.join(sorted(missing))}")
    try:
        loss_kind(document["loss"])
    except InputError as error:
        raise InputError(f"{origin} cannot be used, as {error}") from None
    return document


def with_rejected(document: Document, rejected: Mapping[str, int]) -> Document:
    """The snapshot with these counts of its rejected events, by code, and with a warning if there are any."""
    counts = {code: rejected[code] for code in sorted(rejected) if rejected[code] > 0}
    message = f"rejected events that this model lacks: {listed_counts(counts)}; see rejected/ and the replay command"
    return with_warning(document, _REJECTED, message if counts else None) | {"rejected": counts}


def with_gaps(document: Document, causes: Iterable[str]) -> Document:
    """The snapshot with a warning of the gaps in its input, if there are any."""
    return _with_entry(document, _GAP, gap_warnings(causes))


def gap_warnings(causes: Iterable[str]) -> list[WarningFields]:
    """A list with one warning that names these causes of gaps in the input, or an empty list if there are none."""
    causes = sorted(set(causes), key=lambda cause: (cause == _MORE, cause))
    listed = "; ".join(causes[:_MOST_CAUSES] + [_MORE] * (len(causes) > _MOST_CAUSES))
    return [{"code": _GAP, "message": _BEFORE_CAUSES + listed, "causes": causes}] if causes else []


def gaps_in(document: Mapping[str, Any]) -> frozenset[str]:
    """The causes of the gaps that a snapshot, or a sketch's file, warns of."""
    found = (each for each in document.get("warnings", ()) if each["code"] == _GAP)
    return frozenset(cause for each in found for cause in each.get("causes") or gap_causes_of_0_3(each))


def about_sketch(document: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a snapshot that its sketch's file repeats, in case that file is copied alone."""
    about = {name: document.get(name) for name in ("key", "window", "final", "options", "rejected")}
    about |= {"reading": document["reading"]} if document.get("reading") else {}
    return about | {"warnings": [each for each in document["warnings"] if each["code"] == _GAP]}


def with_warning(document: Document, code: WarningCode, message: str | None) -> Document:
    """The snapshot with this warning in the place of any with its code. Without a message, the warning is removed."""
    return _with_entry(document, code, [{"code": code, "message": message}] if message else [])


def _with_entry(document: Document, code: WarningCode, new: list[WarningFields]) -> Document:
    """The snapshot with the `new` warnings in the place of its warning with this code, or else after the others."""
    old = document["warnings"]
    at = next((at for at, warning in enumerate(old) if warning["code"] == code), len(old))
    return document | {"warnings": [*old[:at], *new, *old[at + 1 :]]}


def with_unfinished(document: Document, why: str | None) -> Document:
    """The snapshot with a warning that its run has not finished, if `why` gives one."""
    return with_warning(document, _UNFINISHED, why) if why else document


def warn_of_files(documents: Iterable[Document]) -> None:
    """Issues a Python warning if a snapshot is damaged or its run has not finished. Other warnings are left out."""
    found = (each for document in documents for each in document["warnings"])
    for message in dict.fromkeys(each["message"] for each in found if each["code"] in (DAMAGED, _UNFINISHED)):
        warnings.warn(message, ModelWarning, stacklevel=3)


def as_partial(document: Document) -> Document:
    """The snapshot marked as not final, with a warning that its job was drained before the window's end.

    To drain a streaming job is to stop its reading and close all of its windows at once.
    """
    message = "the job was drained before this window's end, so the model has only the events until then"
    return with_warning(document, _PARTIAL, message) | {"final": False}


def is_partial(document: Document) -> bool:
    """Whether `as_partial` has marked the snapshot."""
    return any(warning["code"] == _PARTIAL for warning in document["warnings"])


def listed_counts(counts: Mapping[str, int]) -> str:
    """Formats counts by code for a message, each as the count and then the code."""
    return ", ".join(f"{count:,} {code}" for code, count in counts.items())


def _fields_without_encoding(shape: Shape) -> dict[str, Any]:
    """The fields that name the features of a sketch without an encoding.

    The names are a list, because a tool that sorts the JSON would reorder the keys of `coefficients`.
    """
    return {"encoding": None, "features": list(shape.features)}


def feature_names(document: Document) -> list[str]:
    """The features of a snapshot that has a model, in the order of the fit, even if a tool has sorted its JSON keys."""
    encoding = document.get("encoding")
    if isinstance(encoding, dict) and encoding.keys() >= {"columns", "levels", "widths", "label"}:
        names = FeatureEncoding.from_json(json.dumps(encoding), reading_of(document)).names
        return [name for name in names if name != OFFSET]
    return list(document.get("features") or document["coefficients"] or ())


def by_parameter(document: Document, numbers: Any) -> list[Any]:
    """The `intercept` and the `coefficients` of a field such as `standard_errors`, in the order of the fit."""
    names = feature_names(document)
    return [numbers["intercept"], *map(numbers["coefficients"].get, names)] if numbers else [None] * (1 + len(names))


def span_of(document: Document) -> WindowFields:
    """The field `window` of a snapshot that is known to have one."""
    assert document["window"] is not None
    return document["window"]


def cluster_field_of(document: Document) -> str | None:
    """The field by which a snapshot's errors are clustered, if there is one."""
    return document["clusters"]["field"] if "clusters" in document else None


def uses(document: Mapping[str, Any], aid: Literal["pilot", "moments", "cells"]) -> bool:
    """Whether the snapshot's fit used the `aid`.

    That is a pilot (an earlier model), the moments (exact sums of products of columns), or the cells (distinct rows).
    """
    return bool((found := document.get(aid)) and found["used"])


def is_cumulative(document: Document) -> bool:
    return bool(document["window"] and document["window"].get("cumulative"))


def is_from_stream(document: Document) -> bool:
    """Whether a stream wrote this snapshot. Only a stream sets `changes`."""
    return document.get("changes") is not None


def window_of(document: Document) -> Window | None:
    return Window.from_dict(document["window"]) if document["window"] else None
