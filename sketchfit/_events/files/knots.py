"""The knots of bins and splines that state none."""

from __future__ import annotations

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._events.faults import listing
from sketchfit._events.files.passing import Resolve, values_of
from sketchfit._events.files.plan import FilePlan
from sketchfit._events.terms.expansions import Bins, Knotted

_MOST_KEPT = 200_000  # changes
_CHANGE = np.dtype([("id", np.uint64), ("value", np.float64), ("sign", np.int64)])


def find_knots(plan: FilePlan, factor: Knotted, resolve: Resolve) -> tuple[list[float], str]:
    """At even shares of the rows; a spline's outer ones at 5% and 95%. Also says what was found.

    Large inputs are sampled by the hashes of their ids, which keeps a delete with its insert.
    """
    kept, highest = np.zeros(0, _CHANGE), np.uint64(2**64 - 1)
    for rows in values_of(plan, factor.inner.text, resolve):
        rows = rows[rows.ids <= highest]
        kept = np.append(kept, np.rec.fromarrays([rows.ids, rows.features[:, 0], rows.signs], dtype=_CHANGE))
        while len(kept) > _MOST_KEPT and highest:
            kept = kept[kept["id"] <= (highest := highest // np.uint64(2))]
    values, places = np.unique(kept["value"], return_inverse=True)
    counts = np.cumsum(np.maximum(np.bincount(places, kept["sign"]), 0))
    is_bins = isinstance(factor, Bins)
    shares = np.linspace(0, 1, factor.wanted + 2)[1:-1] if is_bins else np.linspace(0.05, 0.95, factor.wanted)
    knots = np.unique(values[counts.searchsorted(shares * counts[-1], "right")]) if counts.any() else values[:0]
    if is_bins and len(knots):  # nothing would lie below the least value
        knots = knots[knots > values[counts.searchsorted(0, "right")]]
    if len(knots) < (1 if is_bins else 3):
        raise InputError(f"{factor.inner.text!r} has too few distinct values for {factor.text}: try --categorical")
    return knots.tolist(), f"The knots of {factor.text!r} are {listing(knots.tolist())}."
