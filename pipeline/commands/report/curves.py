"""The effect of a spline or of bins, as a curve over its feature with a band."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pipeline.commands.report.numbers import estimates_of, shortened
from sketchfit import Snapshot
from sketchfit._base.errors import InputError
from sketchfit._base.student import critical_value
from sketchfit._base.weighted import Floats
from sketchfit._snapshots.covariance import covariances_of
from sketchfit._snapshots.document import reading_of
from sketchfit._snapshots.inference import freedom_of, parameters_of
from sketchfit._terms.expansions import Bins, Knotted
from sketchfit._terms.term import Term
from sketchfit.features import encoding_of

_POINTS = 41


def curved_terms(snapshot: Snapshot) -> list[Term]:
    """The model's splines and bins. One that is multiplied by something else has no single curve, and is left out."""
    return [term for term in _terms(snapshot) if len(term.factors) == 1 and isinstance(term.factors[0], Knotted)]


def plain_features(snapshot: Snapshot) -> list[str]:
    """The names of the features that are one number, and not a level, a bin, a hash or a part of a spline."""
    return [term.text for term in _terms(snapshot) if term.names[0] == term.text]


def _terms(snapshot: Snapshot) -> Sequence[Term]:
    if not (stored := snapshot.fields.get("encoding")) or snapshot.coefficients is None:
        return []
    return encoding_of(stored, [*snapshot.coefficients], reading_of(snapshot.fields)).terms


def has_curve(term: Term, snapshot: Snapshot) -> bool:
    """Whether the model has estimated all of a spline's coefficients, or any bin's."""
    (factor,), known = term.factors, estimates_of(snapshot)
    return (any if isinstance(factor, Bins) else all)(name in known for name in factor.names)


def curve_of(term: Term, snapshot: Snapshot, earlier: Sequence[Snapshot]) -> dict[str, Any]:
    """A term's curve, relative to a spline's middle knot or to the lowest bin. The `earlier` models get no band."""
    (factor,) = term.factors
    assert isinstance(factor, Knotted)
    knots, is_bins = np.array(factor.knots), isinstance(factor, Bins)
    if is_bins:
        margin = np.ptp(knots) / max(len(knots) - 1, 1) or abs(knots[0]) or 1
        points, columns = np.array([knots[0] - margin, *knots, knots[-1] + margin]), np.eye(len(knots) + 1)[:, 1:]
        reference = knots[0]
    else:
        points, reference = np.linspace(knots[0], knots[-1], _POINTS), knots[len(knots) // 2]
        factor.expand(np.append(points, reference), columns := np.empty((_POINTS + 1, len(factor.names))))
        columns = columns[:-1] - columns[-1]
    names = [*parameters_of(snapshot.fields)]
    weights = np.zeros((len(columns), len(names)))
    weights[:, [names.index(name) for name in factor.names]] = columns
    values, margins = _effects(snapshot, weights), _margins(snapshot, weights)
    return {
        "name": term.text,
        "feature": factor.inner.text,
        "also_in": [
            each.text for each in _terms(snapshot) if each.text != term.text and {*each.fields} & {*term.fields}
        ],
        "is_bins": is_bins,
        "reference": shortened([reference])[0],
        "points": shortened(points),
        "value": shortened(values),
        "low": shortened(values - margins),
        "high": shortened(values + margins),
        "earlier": [shortened(_effects(each, weights)) for each in earlier],
    }


def _effects(snapshot: Snapshot, weights: Floats) -> Floats:
    """The effect at each point, or NaN for a bin that had no rows."""
    parameters, known = parameters_of(snapshot.fields), estimates_of(snapshot)
    is_unknown = np.array([name not in known for name in parameters])
    values = [each.value for each in parameters.values()]
    return np.where(weights[:, is_unknown].any(axis=1), np.nan, weights @ values)


def _margins(snapshot: Snapshot, weights: Floats) -> Floats:
    """Half the width of each 95% interval, with both the standard error and the sketch error. NaN if unknown."""
    with suppress(InputError):  # it has no covariance
        errors = np.hypot(*(each.errors(weights) for each in covariances_of(snapshot.fields, repr(snapshot))))
        return critical_value(0.05, freedom_of(snapshot.fields)) * errors
    return np.full(len(weights), np.nan)
