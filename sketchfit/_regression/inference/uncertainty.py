"""The two errors of a fit, each as one standard deviation of every parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.inference.covariance import with_errors
from sketchfit._regression.inference.sketch_errors import SketchErrors
from sketchfit._regression.inference.standard_errors import StandardErrors


@dataclass(frozen=True, eq=False)
class Errors:
    standard: StandardErrors
    sketch: SketchErrors

    @cached_property
    def statistical(self) -> Floats:
        """The standard errors, with NaN for those that cannot be told well enough."""
        return np.where(self.standard.uncertain, np.nan, self.standard.values)

    @cached_property
    def sketching(self) -> Floats:
        """The sketch errors, with NaN for those that cannot be told."""
        return np.where(self.standard.are_tied & (self.sketch.values > 0), np.nan, self.sketch.values)

    @property
    def statistical_root(self) -> Floats | None:
        """A root of the covariance whose diagonal has the squares of the `statistical` errors, or 0 for NaN."""
        return with_errors(self.standard.root, self.statistical, are_adjusted=self.standard.doubts is not None)

    @property
    def sketching_root(self) -> Floats | None:
        """A root of the covariance of the `sketching` errors. An exact fit has none."""
        return with_errors(self.sketch.root, self.sketching, are_adjusted=True)

    @property
    def ratios(self) -> Floats:
        """The sketch errors in standard errors, for the parameters that have even a rough one of those."""
        known = self.standard.values > 0
        return self.sketch.values[known] / self.standard.values[known]

    @property
    def ratio(self) -> float | None:
        """The largest of the `ratios`. None if any cannot be told."""
        return float(ratios.max()) if len(ratios := self.ratios) and np.isfinite(ratios).all() else None
