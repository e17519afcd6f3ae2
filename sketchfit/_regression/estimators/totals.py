"""Gives a sample of a window's rows more known totals, which its weights are then calibrated (adjusted) to match.

A control is a function of a row whose total over the window is known. The controls here depend on a first, rough fit.
The second moments are the exact sums of the products of every two columns. Near a fit, a row's gradient is about linear
in row × prediction. So of all second moments, only the combinations that give the total of that product matter.

A heavy row is an extreme row whose values were estimated from buckets (the sketch's sums of rows), and so are noisy.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.estimators.calibration import Sample
from sketchfit._regression.problem import gram
from sketchfit._regression.reading.guided import GuidedTable
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._sketch.shape import Shape


def with_moments(
    sample: Sample,
    values: Floats,
    noisiness: Floats,
    moments: TableMoments,
    parameters: Floats,
    shape: Shape,
    loss: Loss,
) -> Sample:
    """Adds the controls row × prediction, or row × residual, whose totals follow from the moments.

    The buckets' column sums are not weighted, so for weighted rows it also adds weight × row and the weight itself. The
    last of the `values` are the heavy rows. Their `noisiness` is the variance of their errors, in units of an ordinary
    row's variance.
    """
    rows, direction = values[:, : len(moments.means)] - moments.means, np.append(parameters[1:], -1)
    direction = direction[: rows.shape[1]]
    if loss.has_linked_target:
        direction[-1] = 0
    controls, totals = rows * (rows @ direction)[:, None], moments.weight * moments.covariance @ direction
    if loss.has_linked_target:  # the target is in other units than the prediction, so it gets totals of its own
        controls = np.hstack([controls, rows[:, :-1] * rows[:, -1:]])
        totals = np.append(totals, moments.weight * moments.covariance[-1, :-1])
    if shape.weighted:
        controls = np.column_stack([controls, rows, np.ones(len(rows))]) * np.maximum(values[:, -1:], 0)
        totals = np.concatenate([totals, np.zeros(rows.shape[1]), [moments.weight]])
    sample = _with_exact(sample, controls, totals, shape)
    if len(noisiness):  # a heavy row's prediction multiplies the noise in each of its columns
        real, own = len(rows) - len(noisiness), slice(-len(totals), rows.shape[1] - len(totals) or None)
        stands_for = sample.own / sample.chances
        pulls = (stands_for * (rows @ direction) * (np.maximum(values[:, -1], 0) if shape.weighted else 1))[real:]
        ordinary = gram(rows[:real], stands_for[:real] / stands_for[:real].sum())
        sample.noise[own, own] += shape.copies * (noisiness @ pulls**2) * ordinary
    return sample


def with_curvature(sample: Sample, roots: Floats, guide: GuidedTable, parameters: Floats, shape: Shape) -> Sample:
    """Adds controls for the gradient's linear change between the pilot (an earlier model) and the fit.

    An outdated pilot is thus still useful. `guide` has the sums that the sketch kept for the pilot, among them the
    Hessian there. `roots` has a vector for each row, whose outer product is that row's part of the Hessian.
    """
    assert guide.curvature is not None
    step = guide.pilot.step_to(parameters)
    return _with_exact(sample, roots * (roots @ step)[:, None], guide.curvature @ step, shape)


def _with_exact(sample: Sample, controls: Floats, totals: Floats, shape: Shape) -> Sample:
    """Adds controls with exact totals. It allows for the noise in heavy rows, which would distort the other weights."""
    heavy = sample.blur > 0
    noise = gram(controls[heavy], shape.copies * (sample.own / sample.chances)[heavy] ** 2)
    return sample.with_totals(controls, totals, noise, exact=True)
