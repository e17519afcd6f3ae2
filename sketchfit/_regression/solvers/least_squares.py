"""Fits least squares from the moments alone, which are the rows' means and covariance.

A few made-up rows have the same moments, and so the same fit and errors. The usual solver is run on those.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.solvers.basis import Basis, without_redundant
from sketchfit._regression.solvers.solve import Fit, solve_in


def centred_rows(moments: TableMoments) -> Problem:
    """Made-up rows with these moments, two for each column.

    The rows have the mean 0 and not the moments' means, since adding a large mean to them would lose digits.
    """
    assert moments.root is not None
    rows = np.vstack([moments.root, -moments.root]) * np.sqrt(len(moments.root))
    return Problem.of_rows(rows[:, :-1], rows[:, -1], np.full(len(rows), moments.weight / len(rows)))


def solve_moments(moments: TableMoments, options: FitOptions, has_offset: bool) -> Fit:
    """Fits least squares from moments. The caller must add the target's mean, minus any offset's, to the intercept."""
    assert moments.root is not None
    rows, free = centred_rows(moments), slice(-1 - has_offset)
    offsets, deviations = rows.design[:, -1], np.sqrt(moments.covariance.diagonal()[free])
    rows = replace(rows, design=rows.design[:, :-1]) if has_offset else rows
    scales = np.where(deviations > 0, deviations, 1)
    rows.design[:, 1:] /= scales
    units = np.append(0, np.ones(len(scales)) if options.standardize else 1 / scales)
    basis = Basis.of(rows, moments.means[free], scales, options.l2 * units**2, options.lasso * units)
    triangle = np.eye(len(units))
    triangle[1:, 1:] = moments.root[free, free] / scales
    basis = without_redundant(basis, deviations > 0, options, triangle)
    return solve_in(basis.with_offsets(offsets, moments.means[-2]) if has_offset else basis, options)
