"""Adjusts a sample's weights so that it reproduces totals that are known better, and tells what error remains."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import gram

LIMIT = 10.0
"""No row comes to stand for more than this many times its share of the others."""
PLAUSIBLE = 6.0
"""The standard deviations of sampling error that are corrected. More is the work of rows unlike any in the sample."""
_MANY_CONTROLS = 200
_FIXED = 0.1  # the share of its weight that calibration leaves even a heavy row that is not trusted


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows that were each drawn with a known probability, and totals over all rows of some functions of them."""

    own: Floats
    """The weight of each row for itself: 1, or less where it appears several times."""
    chances: Floats
    controls: Floats
    """The functions' values, one row for each row."""
    totals: Floats
    noise: Floats
    """The covariance of the totals' own errors."""
    blur: Floats
    """The variance of each row's own error, in units of an ordinary row's: 0 if its values are exact."""

    @property
    def others(self) -> Floats:
        """The weight of each row for those that were not drawn."""
        return self.own * (1 / self.chances - 1)


def calibrate(sample: Sample) -> Floats:
    """Weights near the inverse chances, in proportion to how uncertain each is: Deville and Särndal's logit method."""
    others, reach = sample.others, 1 / sample.chances
    axes = _standardise(gram(sample.controls, others * reach) + sample.noise)
    controls, noise = sample.controls @ axes, axes.T @ sample.noise @ axes
    gaps = np.clip((sample.totals - (sample.own * reach) @ sample.controls) @ axes, -PLAUSIBLE, PLAUSIBLE)
    noise += 1e-4 * np.eye(len(gaps))  # a solution then exists whatever the gaps
    aims = gaps + others @ controls
    slope = LIMIT / (LIMIT - 1)

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        odds = slope * reach * (controls @ multipliers) - np.log(LIMIT - 1)
        integral = np.logaddexp(0, odds)
        value = (LIMIT - 1) * (others / reach) @ integral + (noise @ multipliers / 2 - aims) @ multipliers
        return value, np.exp(odds - integral)

    # The Hessian only points the way, so a large one can do with half the bits, in half the time.
    coarse: Any = controls.astype(np.float32) if len(gaps) > _MANY_CONTROLS else controls
    multipliers = np.zeros(len(gaps))
    (value, shares), promised, before = dual(multipliers), np.inf, np.inf
    for _ in range(20):
        gradient = (LIMIT * others * shares) @ controls + noise @ multipliers - aims
        if not promised < min(0.1, before / 100):  # after a short step that gained much, the last Hessian still serves
            bends = (LIMIT * slope * others * reach * shares * (1 - shares)).astype(coarse.dtype)
            hessian = Factor(gram(coarse, bends) + noise)
        step, before = -hessian.solve(gradient), promised
        if (promised := float(-gradient @ step)) < 1e-8:
            break
        for length in 0.5 ** np.arange(20):
            if (reached := dual(multipliers + length * step))[0] < value - 1e-4 * length * promised:
                multipliers, (value, shares) = multipliers + length * step, reached
                break
    return sample.own + LIMIT * others * shares


def covariance(sample: Sample, weights: Floats, values: Floats) -> Floats:
    """Of the error in `weights @ values`: what the controls leave unexplained, and what their totals bring in."""
    spread = sample.others / sample.chances
    axes = _standardise(gram(sample.controls, spread) + sample.noise)
    controls = sample.controls @ axes
    slopes = (controls * spread[:, None]).T @ values
    # A row pulls the regression towards itself, so its residual understates its error, as in a jackknife.
    leverages = np.minimum(spread * np.einsum("ij,ij->i", controls, controls), 0.9)
    residuals = (values - controls @ slopes) / (1 - leverages)[:, None]
    sampling = gram(residuals, weights**2 / sample.own * (1 - sample.chances))
    blur = gram(values, weights**2 * sample.blur)
    return sampling + blur + (axes @ slopes).T @ sample.noise @ (axes @ slopes)


def _standardise(matrix: Floats) -> Floats:
    """Axes along which this covariance is the identity. A control that does not vary has no part in them."""
    return Factor(matrix, 1e-9).whitening() * (matrix.diagonal() > 0)[:, None]


def with_gradients(sample: Sample, trust: Floats, gradients: Floats, totals: Floats, copies: int) -> Sample:
    """The sample with the gradients as further controls. Its last rows are the heavy ones, each with a `trust` up to 1.

    The totals are exact and heavy rows are not, so the two disagree. A row that is fully trusted keeps its weight, and
    its noise is allowed for. Another gets only so much of its weight, and calibration may take most of that away.
    """
    peeled, heavy = slice(len(sample.own) - len(trust)), slice(len(sample.own) - len(trust), None)
    own, chances, firm = sample.own.copy(), sample.chances.copy(), np.minimum(trust, 1) ** 8
    chances[heavy] = np.minimum(chances[heavy], np.maximum(firm, _FIXED))
    own[heavy] *= trust * chances[heavy] / sample.chances[heavy]

    known, weights = len(sample.totals), own / chances
    noise, squares = np.pad(sample.noise, (0, len(totals))), firm * weights[heavy] ** 2
    noise[:known, :known] += gram(sample.controls[heavy], sample.own[heavy] * np.maximum(1 - trust, 0))
    ordinary = gram(gradients[peeled], weights[peeled] / weights[peeled].sum())
    noise[known:, known:] = gram(gradients[heavy], copies * squares) + ordinary * (squares @ sample.blur[heavy])
    controls, totals = np.hstack([sample.controls, gradients]), np.concatenate([sample.totals, totals])
    return replace(sample, own=own, chances=chances, controls=controls, totals=totals, noise=noise)
