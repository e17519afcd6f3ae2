"""How large a snapshot's sketch error is beside its standard error, and what would lower it."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

from sketchfit._base.limits import PRECISE_RATIO
from sketchfit._base.messages import HAS_ADDS
from sketchfit._snapshots.document import Document

_ENOUGH_WITH_A_PILOT = 2.0  # what is left to try then costs more


def error_ratio(document: Document) -> float | None:
    """The field `sketch_error_ratio`. Releases 0.1 and 0.2 did not store it."""
    if "sketch_error_ratio" in document or document["coefficients"] is None:
        return document.get("sketch_error_ratio")
    own, sketching = (_numbers(document.get(kind)) for kind in ("standard_errors", "sketch_errors"))
    ratios = [sketching.get(name, inf) / error for name, error in own.items() if error]
    return 0.0 if document["exact"] else max(ratios) if ratios and inf not in ratios else None


def remedy_for(document: Document, precise: bool = False) -> str | None:
    """None if the snapshot needs none. `precise` says that its run is known to have had that option."""
    ratio, is_guided = error_ratio(document), (document.get("pilot") or {}).get("used")
    if document["coefficients"] is None or (
        ratio is not None and ratio <= (_ENOUGH_WITH_A_PILOT if is_guided else PRECISE_RATIO)
    ):
        return None
    if (document.get("options") or {}).get("estimator") == "paper":
        return "--estimator recover"
    if ((document.get("moments") or {}).get("reason") or "").startswith(HAS_ADDS):
        return "updates in place of add events"
    return "more --buckets" if precise else "--precise or more --buckets" if is_guided else "--precise"


def in_words(ratio: float | None) -> str:
    if ratio is None:
        return "an unknown sketch error"
    return f"a sketch error of {f'{ratio:,.0f}' if ratio >= 10 else f'{ratio:.2g}'} standard errors"


def about_errors(documents: Iterable[Document], remedy: str | None = None) -> str | None:
    """A sentence on the worst of them, or None if no fit has an error from sketching. `remedy` replaces its own."""
    sketched = [each for each in documents if each["coefficients"] is not None and error_ratio(each) != 0]
    if not sketched:
        return None
    poor = [each for each in sketched if remedy_for(each)]
    worst = max(poor or sketched, key=lambda each: error_ratio(each) or 0)
    count, error = len(poor or sketched), in_words(error_ratio(worst))
    told = f"{count:,} snapshots have {error.replace(' of ', ' of up to ')}" if count > 1 else f"1 snapshot has {error}"
    return f"{told}: {remedy or remedy_for(worst)} would help." if poor else f"{told}."


def _numbers(errors: Document | None) -> dict[str | None, float]:
    named = {None: errors["intercept"], **errors["coefficients"]} if errors else {}
    return {name: error for name, error in named.items() if error is not None}
