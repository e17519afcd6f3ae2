"""The public `Contrast`: a weighted sum of a model's coefficients, with its errors and its test."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._snapshots.covariance import covariances_of
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.inference import Parameter, checked_alpha, parameters_of


class Contrast:
    """A weighted sum of a model's coefficients, as `Snapshot.contrast` returns it.

    Use it to compare two coefficients, or to test their total. It has two errors: the standard error, from the noise
    in the data, and the sketch error, from fitting a sketch instead of all rows. If any coefficient in the sum lacks
    an error, so does the sum, and it has no p-value and no interval.

    Example:
        >>> difference = SnapshotFolder("output").latest().contrast({"dep_delay": 1, "air_time": -1})
        >>> low, high = difference.conf_int()
        >>> 0 < low < difference.estimate < high
        True
    """

    def __init__(self, _parameter: Parameter) -> None:
        self._parameter = _parameter

    @property
    def estimate(self) -> float:
        """The value of the weighted sum."""
        return self._parameter.value

    @property
    def standard_error(self) -> float | None:
        """The sum's standard error: how much it would vary with new data of the same kind. None if it is unknown."""
        return self._parameter.standard_error

    @property
    def sketch_error(self) -> float | None:
        """How far the sum is likely to be from its value in a fit on all rows. It is 0 in an exact window."""
        return self._parameter.sketch_error

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value for the sum being 0. It counts both the standard error and the sketch error."""
        return self._parameter.p_value

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float] | None:
        """Returns the ends of the sum's 1 - `alpha` confidence interval, or None if either error is unknown.

        The interval counts both the standard error and the sketch error.
        """
        return self._parameter.interval(checked_alpha(alpha))

    def __repr__(self) -> str:
        if (ends := self.conf_int()) is None:
            return f"<Contrast {self.estimate:.5g}, whose error is unknown>"
        kind = "sequential " * (self._parameter.rows is not None)  # only a sequential test sets `rows`
        test = "" if self.p_value is None else f", p = {self.p_value:.3g}"
        return f"<Contrast {self.estimate:.5g}, {kind}95% interval {ends[0]:.5g} to {ends[1]:.5g}{test}>"


def contrast_of(document: Document, weights: Mapping[str, float], sequential: bool, origin: str) -> Contrast:
    """Computes a contrast from the fields of a snapshot that has a model. `origin` names the snapshot in errors."""
    parameters = parameters_of(document, sequential)
    if not hasattr(weights, "items"):
        raise InputError(f"a contrast is a dict of names and weights, such as {{'a': 1, 'b': -1}}, not {weights!r}")
    given = dict(weights.items())
    for name, weight in given.items():
        if name not in parameters:
            names = ", ".join(map(repr, [*parameters][:20])) + ", ..." * (len(parameters) > 20)
            raise InputError(f"{origin} has no coefficient {name!r}: it has {names}")
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise InputError(f"the weight of {name!r} must be a finite number, not {weight!r}")
    if not (used := [(float(weight), parameters[name]) for name, weight in given.items() if weight]):
        raise InputError("a contrast needs at least one weight that is not 0")

    line = np.array([[given.get(name, 0) for name in parameters]], float)
    errors = (float(each.errors(line)[0]) for each in covariances_of(document, origin))
    standard, sketching = (error if math.isfinite(error) else None for error in errors)
    # A sequential test gives each coefficient a sample size of its own (`rows`), which is smaller if its feature marks
    # a small group. The sum is tested with the smallest of these.
    weakest = min((each for _, each in used), key=lambda each: each.rows or 0)
    value = math.fsum(weight * each.value for weight, each in used)
    return Contrast(weakest._replace(value=value, standard_error=standard, sketch_error=sketching))
