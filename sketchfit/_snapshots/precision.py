"""Tells how large a snapshot's sketch error is beside its standard error, and advises on how to lower it.

The sketch error is how far a coefficient is likely to be from that of a fit on all rows.
"""

from __future__ import annotations

from collections.abc import Iterable

from sketchfit._base.limits import PRECISE_RATIO
from sketchfit._base.messages import HAS_ADDS
from sketchfit._snapshots.document import Document, uses
from sketchfit._snapshots.releases import error_ratio_of_0_2, has_adds_by_0_3

# If the fit already had a pilot (an earlier model, as from `--precise`), the remaining remedies cost more. So they are
# advised only above this sketch error, in standard errors.
_ENOUGH_WITH_A_PILOT = 2.0


def error_ratio(document: Document) -> float | None:
    """The snapshot's largest sketch error, in standard errors, or None if that is not known.

    Release 0.2 did not store it, so for its snapshots it is computed.
    """
    if "sketch_error_ratio" in document or document["coefficients"] is None:
        return document.get("sketch_error_ratio")
    return error_ratio_of_0_2(document)


def remedy_for(document: Document, precise: bool = False) -> str | None:
    """What would lower a snapshot's sketch error, or None if it is small. `precise` says that its run had that flag."""
    ratio, is_guided = error_ratio(document), uses(document, "pilot")
    if document["coefficients"] is None or (
        ratio is not None and ratio <= (_ENOUGH_WITH_A_PILOT if is_guided else PRECISE_RATIO)
    ):
        return None
    if (document.get("options") or {}).get("estimator") == "paper":
        return "--estimator recover"
    # An `add` event lacks its row's old values, and so spoils the exact sums (moments) that make a fit more precise.
    if (moments := document.get("moments")) and (moments.get("code") == HAS_ADDS or has_adds_by_0_3(moments)):
        return "updates in place of add events"
    return "more --buckets" if precise else "--precise or more --buckets" if is_guided else "--precise"


def in_words(ratio: float | None, is_largest: bool = False) -> str:
    """Describes a sketch error of `ratio` standard errors. `is_largest` says that it is the largest of several."""
    if ratio is None:
        return "an unknown sketch error"
    number = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
    return f"a sketch error of {'up to ' if is_largest else ''}{number} standard error{'s' * (number != '1')}"


def about_errors(documents: Iterable[Document], remedy: str | None = None, subject: str = "1 snapshot") -> str | None:
    """A sentence on the largest sketch error of some snapshots, or None if none has one.

    `remedy` replaces the usual advice, and `subject` is what the sentence calls a single snapshot.
    """
    sketched = [each for each in documents if each["coefficients"] is not None and error_ratio(each) != 0]
    if not sketched:
        return None
    poor = [each for each in sketched if remedy_for(each)]
    worst = max(poor or sketched, key=lambda each: error_ratio(each) or 0)
    count = len(poor or sketched)
    error = in_words(error_ratio(worst), is_largest=count > 1)
    told = f"{count:,} snapshots have {error}" if count > 1 else f"{subject} has {error}"
    return f"{told}: {remedy or remedy_for(worst)} would help." if poor else f"{told}."
