"""The warnings that a model can carry."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.solvers.solve import Fit
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.shape import Shape

Warnings = Iterator[tuple[str, str]]

_ROWS_FOR_EACH_COEFFICIENT = 10
_NAMES_SHOWN = 5
_TINY = 2.0 ** (16 - FRACTION_BITS)  # a smaller value keeps fewer than five digits


def about_events(reading: Reading) -> Warnings:
    """What keeps a fit on every row from being exact."""
    peeled_tables, shape = reading.peeled_tables, reading.shape
    scope = "" if peeled_tables.complete else " (only a sample was checked, so there are probably more)"
    if peeled_tables.duplicates:
        effect = "rows that share an id are averaged, which can make slopes far too large"
        remedy = "pass --id_field '' if the id is not each row's own, or --upsert if a later row replaces an earlier"
        yield "duplicate_ids", f"ids inserted more than once: {peeled_tables.duplicates}{scope}; {effect}: {remedy}"
    if peeled_tables.orphans:
        cause = "its insert is missing or in another window, or a delete's values differ from the row's"
        yield "orphan_events", f"ids with a correction but no row: {peeled_tables.orphans}{scope}; {cause}"
    if any(tiny := [0 < largest < _TINY for largest in reading.largest.tolist()]):
        names = _listed([*shape.features, *_other_columns(shape)], np.array(tiny))
        cause = f"sums are kept to {2.0**-FRACTION_BITS:.1e}, so these columns lose most of their digits"
        yield "tiny_values", f"{cause}: {names}; multiply them by a power of ten"


def about_fit(reading: Reading, fit: Fit, errors: Errors) -> Warnings:
    features, complete = reading.shape.features, reading.complete
    rows, wanted = len(fit.basis.problem), len(features) + 1
    scope = "the rows" if complete else "the rows read from the sketch"
    if complete and rows < wanted:
        yield "few_rows", f"{rows} rows cannot determine {wanted} coefficients"
    if not complete and reading.sampled < _ROWS_FOR_EACH_COEFFICIENT * wanted:
        yield "small_sample", f"the sketch gave only {reading.sampled} rows for {wanted} coefficients: raise --buckets"
    if errors.thin is not None and (names := _listed(["the intercept", *features], errors.thin)):
        cause = "so few of the rows that decide them were read from the sketch that their sketch errors are unknown"
        yield "thin_sample", f"{cause}: {names}; use --passes or --pilot, or raise --buckets"
    if names := _listed(features, fit.basis.redundant):
        yield "collinear", f"constant in {scope}, or a combination of earlier features, and so set to 0: {names}"
    if fit.is_separated:
        remedy = "so some coefficients have no finite best value, and their size means nothing; --l2 bounds them"
        yield "separable", f"the features separate the classes in some or all of {scope}, {remedy}"
    if not fit.settled:
        yield "not_converged", "the solver stopped before it had settled; the coefficients are its last step"


def _listed(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    names = [name for name, is_chosen in zip(names, chosen.tolist(), strict=True) if is_chosen]
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)


def _other_columns(shape: Shape) -> list[str]:
    try:
        encoding = dict(json.loads(shape.encoding))
    except (ValueError, TypeError):  # a shape that was made by hand
        encoding = {}
    roles = ["label"] * (not shape.logistic) + ["weight"] * shape.weighted
    return [str(encoding.get(role) or f"the {role}") for role in roles]
