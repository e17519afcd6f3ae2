"""Calibration, as in survey sampling: adjusts a sample's weights until it reproduces totals that are known.

A control is a function of a row whose total over all rows is known, and its gap is how far the weighted sample misses
that total. A large sketch adds each row to several buckets, which are sums of rows. A peeled row is one that was read
back from them exactly. A heavy row is an extreme row that could only be estimated from them, so its values are noisy. A
sample is guided if the sketch had a pilot (an earlier model), whose gradients are then controls too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import gram

LIMIT = 10.0
"""The most by which calibration may multiply `Sample.others`, the weight with which a row stands for other rows."""
PLAUSIBLE = 6.0
"""The largest gap from a total that is corrected, in standard deviations. A wider one comes from unsampled outliers."""
# A Lagrange multiplier is about as large as its gap, unless the weights are at their limits. One above this size shows
# a total that cannot be reached, and the calibration is tried again with less trust in that total.
_UNREACHABLE, _TRIES = 100.0, 4
_MANY_CONTROLS = 200  # beyond this many, the Hessian is computed in single precision
_MOST_SHARE = 0.75  # the largest share of a variance that one row is taken to make up
_SLACK = 1e-4  # the share of each gap that is left open, so that a solution exists whatever the gaps
_FIXED = 0.1  # the share of its weight that calibration leaves even a heavy row that is not trusted


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows that were each drawn with a known inclusion probability (`chances`), and the totals of their controls."""

    own: Floats
    """The weight with which each row stands for itself.

    It is usually 1. It is less for a heavy row, which appears once for each bucket that shows it, and more for a row
    that was inserted several times.
    """
    chances: Floats
    controls: Floats
    """The values of the controls, in an array of shape (rows, controls)."""
    totals: Floats
    noise: Floats
    """The covariance of the totals' own errors."""
    blur: Floats
    """The variance of the noise in each row's values, in units of an ordinary row's variance.

    It is 0 for an exact row.
    """
    exact: NDArray[np.bool_] | None = None
    """A mask of the totals that include the heavy rows' true values, and so correct those rows' errors.

    It is None unless the sketch has exact sums of the products of its columns, which give such totals. `calibrate` then
    makes only one try, and `covariance` counts the heavy rows' noise in full.
    """
    guided: bool = False
    """Whether the controls include the gradients at a pilot."""

    @property
    def others(self) -> Floats:
        """The weight with which each row stands for rows that were not drawn."""
        return self.own * (1 / self.chances - 1)

    def with_totals(self, controls: Floats, totals: Floats, noise: Floats, exact: bool) -> Sample:
        """The sample with more controls. The errors in their totals must be independent of the earlier ones'."""
        both = np.pad(self.noise, (0, len(totals)))
        both[len(self.totals) :, len(self.totals) :] = noise
        marks = None if self.exact is None else np.append(self.exact, np.full(len(totals), exact))
        controls, totals = np.hstack([self.controls, controls]), np.concatenate([self.totals, totals])
        return replace(self, controls=controls, totals=totals, noise=both, exact=marks)


def calibrate(sample: Sample) -> Floats:
    """Calibrated weights, by Deville and Särndal's logit method. The least likely rows' weights move most."""
    others, reach = sample.others, 1 / sample.chances
    axes = _standardise(gram(sample.controls, others * reach) + sample.noise)
    controls, noise = sample.controls @ axes, axes.T @ sample.noise @ axes
    gaps = (sample.totals - (sample.own * reach) @ sample.controls) @ axes
    noise += _SLACK * np.eye(len(gaps))
    # A total that no weights can reach would distort the others, so it is given more noise.
    doubted = np.abs(gaps) > PLAUSIBLE if sample.exact is not None else np.zeros(len(gaps), np.bool_)
    for _ in range(_TRIES):
        noise[doubted, doubted] += 1
        multipliers, shares = _solve(controls, np.clip(gaps, -PLAUSIBLE, PLAUSIBLE), noise, others, reach)
        doubted = np.abs(multipliers) > max(_UNREACHABLE, np.abs(multipliers).max() / 3)
        if sample.exact is None or not doubted.any():
            break
    return sample.own + LIMIT * others * shares


def _solve(controls: Floats, gaps: Floats, noise: Floats, others: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Solves the dual problem of calibration by Newton's method. `reach` is one over each row's chance.

    Returns the Lagrange multipliers, and for each row the share of `LIMIT` by which its `others` is multiplied.
    """
    aims = gaps + others @ controls
    slope = LIMIT / (LIMIT - 1)

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        odds = slope * reach * (controls @ multipliers) - np.log(LIMIT - 1)
        integral = np.logaddexp(0, odds)
        value = (LIMIT - 1) * (others / reach) @ integral + (noise @ multipliers / 2 - aims) @ multipliers
        return value, np.exp(odds - integral)

    # The Hessian only sets the direction of a step, so a large one can use single precision, which halves the time.
    coarse: Any = controls.astype(np.float32) if len(gaps) > _MANY_CONTROLS else controls
    multipliers = np.zeros(len(gaps))
    (value, shares), promised, before = dual(multipliers), np.inf, np.inf
    for _ in range(20):
        gradient = (LIMIT * others * shares) @ controls + noise @ multipliers - aims
        if not promised < min(0.1, before / 100):  # after a short step that gained much, the last Hessian still serves
            curvatures = (LIMIT * slope * others * reach * shares * (1 - shares)).astype(coarse.dtype)
            hessian = Factor(gram(coarse, curvatures) + noise)
        step, before = -hessian.solve(gradient), promised
        if (promised := float(-gradient @ step)) < 1e-8:
            break
        for length in 0.5 ** np.arange(20):
            if (reached := dual(multipliers + length * step))[0] < value - 1e-4 * length * promised:
                multipliers, (value, shares) = multipliers + length * step, reached
                break
    return multipliers, shares


def covariance(sample: Sample, weights: Floats, values: Floats) -> Floats:
    """The covariance of the error in `weights @ values`, as an estimate of the total of `values` over all rows.

    It adds the sampling variance that the controls leave unexplained, and the noise in their totals and in heavy rows.
    """
    spread = sample.others / sample.chances
    axes = _standardise(gram(sample.controls, spread) + sample.noise)
    controls = sample.controls @ axes
    slopes = (controls * spread[:, None]).T @ values
    # A row pulls the regression towards itself, so its residual understates its error, as in a jackknife.
    leverages = np.minimum(spread * np.einsum("ij,ij->i", controls, controls), 0.9)
    residuals = (values - controls @ slopes) / (1 - leverages)[:, None]
    variances, factors = weights**2 / sample.own * (1 - sample.chances), axes @ slopes
    sampling = gram(residuals, variances)
    if sample.exact is None:
        return sampling + gram(values, weights**2 * sample.blur) + factors.T @ sample.noise @ factors
    if sample.guided:  # a few rows then make up most of the remaining variance, which tends to be underestimated
        shares = variances * ((residuals @ _standardise(sampling)) ** 2).sum(axis=1)
        sampling = gram(residuals, variances / (1 - np.minimum(shares, _MOST_SHARE)))
    # Exact totals correct most of the heavy rows' errors, but only as far as the weights have reached those totals.
    heavy, estimated = sample.blur > 0, factors * ~sample.exact[:, None]
    left = values[heavy] - sample.controls[heavy] @ (factors - estimated)
    gaps, before = (sample.totals - each @ sample.controls for each in (weights, sample.own / sample.chances))
    # A gap that stays wide comes from extreme rows that the sample lacks. They need not move the fit, so it counts
    # for at most one standard deviation. With a pilot, the totals include the gradient, whose gap does move the fit.
    most = PLAUSIBLE if sample.guided else 1
    missed = np.clip((gaps - _SLACK * before) * sample.exact @ axes, -most, most) @ slopes
    unreached = np.outer(missed, missed) + _SLACK**2 * slopes.T @ slopes
    of_heavy = gram(left, (weights**2 * sample.blur)[heavy])
    return sampling + of_heavy + estimated.T @ sample.noise @ estimated + unreached


def _standardise(matrix: Floats) -> Floats:
    """Axes along which this covariance is the identity. A control that does not vary has no part in them."""
    return Factor(matrix, 1e-9).whitening() * (matrix.diagonal() > 0)[:, None]


def with_gradients(sample: Sample, trust: Floats, gradients: Floats, totals: Floats, copies: int) -> Sample:
    """Adds the rows' gradients at a pilot as controls.

    The sample's last rows are the heavy ones, each with a `trust` from 0 to 1. It is low if the pilot's sample would
    almost surely have held a row with those values but does not, so that the values are probably wrong.

    The totals are exact and heavy rows are not, so the two disagree. A row that is fully trusted keeps its weight, and
    its noise is allowed for. Any other has its weight multiplied by its trust, and calibration may take most of the
    rest away. `copies` is the number of buckets to which the sketch adds each row.
    """
    peeled, heavy = slice(len(sample.own) - len(trust)), slice(len(sample.own) - len(trust), None)
    own, chances, firm = sample.own.copy(), sample.chances.copy(), np.minimum(trust, 1) ** 8
    chances[heavy] = np.minimum(chances[heavy], np.maximum(firm, _FIXED))
    own[heavy] *= trust * chances[heavy] / sample.chances[heavy]

    weights = own / chances
    known = sample.noise + gram(sample.controls[heavy], sample.own[heavy] * np.maximum(1 - trust, 0))
    squares, ordinary = firm * weights[heavy] ** 2, gram(gradients[peeled], weights[peeled] / weights[peeled].sum())
    noise = gram(gradients[heavy], copies * squares) + ordinary * (squares @ sample.blur[heavy])
    guided = replace(sample, own=own, chances=chances, noise=known, guided=True)
    return guided.with_totals(gradients, totals, noise, exact=True)
