"""The warnings that a model can carry."""

from __future__ import annotations

from collections.abc import Iterator

from sketchfit._regression.readout import Readout
from sketchfit._regression.solve import Fit

Warnings = Iterator[tuple[str, str]]

_ROWS_FOR_EACH_COEFFICIENT = 10
_NAMES_SHOWN = 5


def about_events(readout: Readout) -> Warnings:
    scope = "" if readout.complete else " (only a sample was checked, so there are probably more)"
    if readout.duplicates:
        yield "duplicate_ids", f"ids inserted more than once: {readout.duplicates}{scope}; each insert counts as a row"
    if readout.orphans:
        cause = "its insert is missing or in another window, or a delete's values differ from the row's"
        yield "orphan_events", f"ids with a correction but no row: {readout.orphans}{scope}; {cause}"


def about_fit(readout: Readout, fit: Fit) -> Warnings:
    features = readout.tables[0].shape.features
    rows, wanted = len(fit.basis.problem), len(features) + 1
    scope = "the rows" if readout.complete else "the rows read from the sketch"
    if readout.complete and rows < wanted:
        yield "few_rows", f"{rows} rows cannot determine {wanted} coefficients"
    if not readout.complete and readout.sampled < _ROWS_FOR_EACH_COEFFICIENT * wanted:
        yield "small_sample", f"the sketch gave only {readout.sampled} rows for {wanted} coefficients: raise --buckets"
    if names := [name for name, redundant in zip(features, fit.basis.redundant, strict=True) if redundant]:
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        shown = ", ".join(names[:_NAMES_SHOWN]) + more
        yield "collinear", f"constant in {scope}, or a combination of earlier features, and so set to 0: {shown}"
    if fit.flat.any():
        remedy = "so some coefficients have no finite best value, and their size means nothing; --l2 bounds them"
        yield "separable", f"the features separate the classes in some or all of {scope}, {remedy}"
    if not fit.settled:
        yield "not_converged", "the solver stopped before it had settled; the coefficients are its last step"
