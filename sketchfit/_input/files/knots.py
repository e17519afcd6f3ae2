"""The knots of bins and splines that state none."""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._input.files.passing import Losses, Resolve, values_of
from sketchfit._input.files.plan import FilePlan
from sketchfit._terms.expansions import Bins, Knotted
from sketchfit._values.faults import listing

_MOST_KEPT = 200_000  # changes
_CHANGE = np.dtype([("id", np.uint64), ("value", np.float64), ("sign", np.int64)])


def find_knots(plan: FilePlan, factor: Knotted, resolve: Resolve) -> tuple[list[float], str]:
    """At even shares of the rows; a spline's outer ones at 5% and 95%. Also says what was found.

    Large inputs are sampled by the hashes of their ids, which keeps a delete with its insert.
    """
    kept, highest, losses = np.zeros(0, _CHANGE), np.uint64(2**64 - 1), Losses()
    for rows in values_of(plan, factor.inner, resolve, losses):
        rows = rows[rows.ids <= highest]
        kept = np.append(kept, np.rec.fromarrays([rows.ids, rows.features[:, 0], rows.signs], dtype=_CHANGE))
        while len(kept) > _MOST_KEPT and highest:
            kept = kept[kept["id"] <= (highest := highest // np.uint64(2))]
    values, places = np.unique(kept["value"], return_inverse=True)
    counts = np.maximum(np.bincount(places, kept["sign"]), 0)
    values, counts = values[counts > 0], counts[counts > 0]
    name, fewest = factor.inner.text, 1 if isinstance(factor, Bins) else 3
    if len(values) < max(fewest, 2):
        cure = "use it as it is, or with --categorical" if len(values) > 1 else "leave it out"
        raise losses.error(f"{name!r} has too few distinct values for {factor.text}, only {len(values)}", cure)

    commonest = counts.argmax()
    tie = f"{counts[commonest] / counts.sum():.0%} of the rows have {values[commonest]:g}"
    attempts = {
        "": counts,
        f" They come from the other values, because {tie}.": np.where(values == values[commonest], 0, counts),
        " They come from the distinct values, because a few of those have most of the rows.": np.ones(len(values)),
    }
    found = ((_quantiles(values, weights, factor), how) for how, weights in attempts.items())
    knots, how = next(each for each in found if len(each[0]) >= fewest)
    if isinstance(factor, Bins) and commonest == 0 and (how or len(knots) < factor.wanted):
        shares, counted = np.linspace(0, 1, factor.wanted + 1)[:-1], np.cumsum(counts[1:])
        knots = np.unique(values[1:][counted.searchsorted(shares * counted[-1], "right")]).tolist()
        how = f" The first bin has only one value, because {tie}."
    if len(knots) < factor.wanted and not how:
        how = f" That is fewer than were asked for, because some quantiles coincide: {tie}."
    return knots, f"The knots of {factor.text!r} are {listing(knots)}.{how}"


def _quantiles(values: Floats, weights: Floats, factor: Knotted) -> list[float]:
    counts, is_bins = np.cumsum(weights), isinstance(factor, Bins)
    shares = np.linspace(0, 1, factor.wanted + 2)[1:-1] if is_bins else np.linspace(0.05, 0.95, factor.wanted)
    knots = np.unique(values[counts.searchsorted(shares * counts[-1], "right")])
    return (knots[knots > values[0]] if is_bins else knots).tolist()  # nothing would lie below the least value
