"""Estimates the density of the residuals at zero, on which the standard errors of l1 and quantile loss depend.

With all rows it is a kernel estimate, as in statsmodels. A sample has too few rows within that kernel, so it uses a
wider one, and extrapolates back from that and one twice as wide (Richardson). Their difference adds to the uncertainty.
A "part" is one independent sample of a large window's rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._regression.inference.sampled_sums import SampledRows

_NORMAL = NormalDist()
_FEW_TIES = 10  # up to this many tied residuals are harmless
_STEPS = 4  # how many kernel widths are tried in each doubling
_WIDTHS = 2.0 ** (np.arange(10 * _STEPS) / _STEPS)  # the widths to try, as multiples of that for all rows
# How far to extrapolate, as a share of the difference between the two widths' estimates. 1 would suit a density with a
# cusp at the fit, such as Laplace's, and 1/3 a smooth one.
_EXTRAPOLATION = 0.7
# The bias that is assumed to remain after extrapolation, as a share of the same difference.
_BIAS = 0.25


class Density(NamedTuple):
    """An estimate of the residuals' density at zero."""

    value: float
    width: float
    """The width of the kernel that it comes from."""
    factor: float
    """The factor by which the extrapolation raises that kernel's estimate."""
    uncertainty: float
    """The estimate's relative error from sampling."""


def epanechnikov(residuals: Floats, width: float | Floats) -> Floats:
    return 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width


def normal(residuals: Floats, width: float | Floats) -> Floats:
    """The Gaussian kernel with the standard deviation `width`."""
    return np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def bandwidth(residuals: Floats, targets: Floats, weights: Floats, quantile: float, draws: float) -> float:
    """The Hall-Sheather bandwidth for `draws` rows. It is 0 if half of the residuals are nearly equal."""
    point = _NORMAL.inv_cdf(quantile)
    reach = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(point) ** 2 / (2 * point**2 + 1) / draws) ** (1 / 3)
    reach = min(reach, 0.99 * quantile, 0.99 * (1 - quantile))
    lower, upper = weighted_quantile(residuals, weights, np.array([0.25, 0.75]))
    shares = weights / weights.sum()
    deviation = np.sqrt(shares @ (targets - shares @ targets) ** 2)
    tail = weighted_quantile(np.abs(residuals), weights, 0.95)
    steps = np.abs(targets - np.median(targets))
    if not (deviation and steps.any()) or upper - lower <= max(0.02 * tail, 1e-9 * np.median(steps[steps > 0])):
        return 0.0
    width = min(deviation, (upper - lower) / 1.34)
    return width * (_NORMAL.inv_cdf(quantile + reach) - _NORMAL.inv_cdf(quantile - reach))


def are_tied(residuals: Floats, targets: Floats, width: float, spare: int, repeats: Floats | None = None) -> bool:
    """Whether so many residuals are tied near 0 that they have no density there.

    Ties are rows that lie on the fit, or rows near it that share one target. `spare` of them do not count, since any
    fit may pass through that many. `repeats` says how many rows each stands for.
    """
    repeats, is_near = np.ones(len(targets)) if repeats is None else repeats, np.abs(residuals) < width
    if (near := float(repeats @ is_near)) <= spare + _FEW_TIES:
        return not width > 0
    alike = np.bincount(np.unique(targets[is_near], return_inverse=True)[1], repeats[is_near])
    return bool(max(float(repeats @ on_the_fit(residuals, width)), alike.max()) - spare > max(_FEW_TIES, near / 3))


def on_the_fit(residuals: Floats, width: float) -> NDArray[np.bool_]:
    """Marks the rows that the fit passes through."""
    return np.abs(residuals) < 1e-6 * width


def density_shares(part: SampledRows, width: float) -> Floats:
    """The share of each row's weight that counts for a density.

    A quantile fit passes exactly through as many rows as it has parameters. If those are in a sample, their sampling
    weights are cancelled, because the rows that were not sampled have no such excess of residuals at 0.
    """
    is_on = on_the_fit(part.residuals, width)
    if part.sample is None or is_on.sum() > part.rows.shape[1]:
        return np.ones(len(is_on))
    return np.where(is_on, 1 / part.stands_for, 1)


def density_of(parts: Iterable[SampledRows], kernel: Callable[[Floats, Floats], Floats], width: float) -> Density:
    """Estimates from samples what a kernel of this `width` would give on all rows."""
    widths = width * _WIDTHS[:, None]
    extrapolation = _EXTRAPOLATION * (1 - 1 / _WIDTHS[:-_STEPS, None])
    total, plain, (sums, variances) = 0.0, np.zeros(len(widths)), np.zeros((2, len(extrapolation)))
    for part in parts:
        values = kernel(part.residuals, widths) * density_shares(part, width)
        combined = values[:-_STEPS] + extrapolation * (values[:-_STEPS] - values[_STEPS:])
        weights, spread = part.weights * part.stands_for, part.spread * part.weights**2
        total, plain, sums = total + weights.sum(), plain + values @ weights, sums + combined @ weights
        if spread.any():
            variances += (combined - (combined @ spread / spread.sum())[:, None]) ** 2 @ spread
    # A wide kernel is believed only as far as each narrower one agrees with it, within its own noise.
    noise, change = np.sqrt(variances), np.abs(plain[:-_STEPS] - plain[_STEPS:])
    conflicts = np.maximum(np.tril(np.abs(sums[:, None] - sums) - 3 * noise), 0).max(axis=1)
    biases = _BIAS * np.maximum.accumulate(np.maximum(change - noise / 2, 0)) * (1 - 1 / _WIDTHS[:-_STEPS]) + conflicts
    uncertainties = np.nan_to_num(np.hypot(noise, biases) / np.maximum(sums, 0), nan=np.inf)
    uncertainties[np.cumsum(noise > 0) == 0] = np.inf if noise.any() else 0
    best = int(uncertainties.argmin())
    return Density(sums[best] / total, width * _WIDTHS[best], sums[best] / plain[best], uncertainties[best])
