"""Works out the fields that the snapshots of earlier releases lack. The other modules know only today's."""

from __future__ import annotations

from math import inf

from sketchfit._snapshots.fields import AidFields, Document, ErrorFields, WarningFields


def error_ratio_of_0_2(document: Document) -> float | None:
    """Releases 0.1 and 0.2 did not store `sketch_error_ratio`."""
    own, sketching = _numbers(document.get("standard_errors")), _numbers(document.get("sketch_errors"))
    ratios = [sketching.get(name, inf) / error for name, error in own.items() if error]
    return 0.0 if document["exact"] else max(ratios) if ratios and inf not in ratios else None


def gap_causes_of_0_3(warning: WarningFields) -> list[str]:
    """Up to release 0.3, only the message of `input_gap` named its causes, and at most three."""
    return warning["message"].removeprefix("this window may lack events, or hold some twice: ").split("; ")


def has_adds_by_0_3(moments: AidFields) -> bool:
    """Release 0.3 gave no `code` beside the reason why the moments were not used."""
    return (moments["reason"] or "").startswith("the window has add events")


def _numbers(errors: ErrorFields | None) -> dict[str | None, float]:
    named = [(None, errors["intercept"]), *errors["coefficients"].items()] if errors else []
    return {name: error for name, error in named if error is not None}
