"""Corrects the standard errors of a large window by its moments, and tells how far each may still be off.

The errors were estimated from samples of the rows ("parts"), and the moments are exact sums of products of columns.

A parameter's variance is tᵀ H⁻¹ M H⁻¹ t, where H is the Hessian, M is the covariance of the rows' gradients, and t
picks the parameter. Its **direction** is d = H⁻¹ t, and its **echo** is e = H⁻¹ M d. To the first order, the variance
is a sum over the rows, and so can be estimated as any total can.

A row's `Terms` say what it adds to the two matrices: noise × score × scoreᵀ to M, and curvature × row × rowᵀ to H. So
it adds noise × (d · score)² to the variance through M, and takes away 2 × curvature × (d · row) × (e · row) through H.
In the code, `along` is d · row, and `unseen` allows for extreme rows that the sample lacks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.inference.sampled_sums import NUDGE, SampledRows, variance_of
from sketchfit._regression.inference.sandwich import Sandwich, Terms
from sketchfit._regression.problem import compact

_VALUES_AT_ONCE = 2**16  # rows times parameters in one step, which then fits the processor's cache
_LEAST_FACTOR = 0.1  # a correction leaves at least this share of M or of H
_MOST_VARIATION = 1.5  # the cap on the coefficient of variation of the rows' noises or curvatures


@dataclass(frozen=True, eq=False)
class Variances:
    """The variances of some parameters, as the sampled rows estimate them."""

    sandwich: Sandwich
    bread: Floats
    """The inverse Hessian H⁻¹."""
    directions: Floats
    """Each parameter's direction d, as a column that is scaled so that its variance is 1."""
    echoes: Floats
    """Each parameter's echo e, as a column with the same scale."""
    is_robust: bool

    def corrected(self, parts: Iterable[SampledRows], covariance: Floats | None) -> tuple[Floats, Floats]:
        """Returns a correction factor for each variance, and the relative uncertainty of each standard error.

        `covariance` is that of the error which sketching has caused in the fitted parameters, if there is any.
        """
        width, count = self.directions.shape
        sums, slopes = np.zeros((7, count)), np.zeros((count, width))
        for part in parts:
            terms, rows = self.sandwich.terms(part, part.linear), compact(part.rows)
            is_exact = np.array([terms.scores is None and part.is_exact(terms.noises), part.is_exact(terms.curvatures)])
            moves = covariance is not None and isinstance(part.loss, SmoothLoss)
            nudged = self.sandwich.terms(part, part.linear + NUDGE) if moves else None
            leverages = np.einsum("nk,nk->n", rows @ self.bread, part.rows) * part.weights * terms.curvatures
            variation = np.array(
                [_variation(terms.noises) if terms.scores is None else _MOST_VARIATION, _variation(terms.curvatures)]
            )
            for first in range(0, count, step := _VALUES_AT_ONCE // len(part.linear) + 1):
                chosen = slice(first, first + step)
                along, echo = ((rows @ each[:, chosen]).T for each in (self.directions, self.echoes))
                values = self._added(part, terms, chosen, along, echo)
                if nudged:
                    change = (self._added(part, nudged, chosen, along, echo) - values) * (part.stands_for / NUDGE)
                    slopes[chosen] += (change[:, 0] - 2 * change[:, 1]) @ rows
                if part.sample and not is_exact.all():
                    sums[:, chosen] += self._of_sample(
                        part, values * ~is_exact[:, None], chosen, along, leverages, variation
                    )

        of_m, of_h, variance_m, variance_h, both, unseen, bias = sums
        on_m, on_h = np.maximum(1 + of_m, _LEAST_FACTOR), np.maximum(1 + of_h, _LEAST_FACTOR)
        noise = (variance_m + unseen) / on_m**2 + 4 * variance_h / on_h**2 - 4 * both / (on_m * on_h)
        noise += bias**2 + of_h**4  # the error of the first-order approximation itself
        if covariance is not None:
            noise += np.einsum("jk,jk->j", slopes @ covariance, slopes)
        return on_m / on_h**2, np.sqrt(noise) / 2

    def _added(self, part: SampledRows, terms: Terms, chosen: slice, along: Floats, echo: Floats) -> Floats:
        """Each row's contribution to each variance through M and through H. The shape is (parameters, 2, rows)."""
        scored = along if terms.scores is None else (terms.scores @ self.directions[:, chosen]).T
        both = np.stack([terms.noises * scored**2, terms.curvatures * along * echo], axis=1)
        return both * (part.weights / part.fit.basis.problem.total)

    def _of_sample(
        self, part: SampledRows, values: Floats, chosen: slice, along: Floats, leverages: Floats, variation: Floats
    ) -> Floats:
        """One sample's terms of the correction and its uncertainty: seven values for each parameter.

        They are the corrections of M and of H, their variances and covariance, an allowance for rows unlike any in the
        sample, and the bias.
        """
        loss, total = part.loss, part.fit.basis.problem.total
        with_target = self.is_robust and isinstance(loss, SmoothLoss) and not loss.has_classes
        found = part.correction(values, variation, self.directions[:, chosen], with_target, with_weights=self.is_robust)
        (of_m, of_h), (in_m, in_h) = found.shifts.T, (values @ part.stands_for).T
        unseen = (found.unseen_along * np.maximum(in_m, np.abs(in_m - 2 * in_h))) ** 2
        unseen += (found.unseen_weights * in_m) ** 2
        if with_target and not loss.has_linked_target:  # any row may have the large residuals that the sample lacks
            squares = found.unseen_target * (part.stands_for * part.weights @ part.residuals**2)
            each, shares = part.weights * along**2 / total, part.stands_for / part.stands_for.sum()
            mean = each @ shares
            of_m, unseen = of_m + squares * mean, unseen + squares**2 * ((each - mean[:, None]) ** 2 @ shares)
        else:
            unseen += (found.unseen_target * in_m) ** 2
        errors_m, errors_h = found.errors[:, 0], found.errors[:, 1]
        variance_m = variance_of(errors_m)
        if with_target:
            variance_m = np.maximum(variance_m, _pooled_residual_variance(part, along) * in_m**2)
            unseen += (found.surprise * in_m) ** 2
        both = np.einsum("jn,jn->j", errors_m, errors_h)
        bias = values[:, 1] @ (part.spread * leverages) / total  # noise in H makes H⁻¹ too large on average
        return np.array([of_m, of_h, variance_m, variance_of(errors_h), both, unseen, bias])


def _pooled_residual_variance(part: SampledRows, along: Floats) -> Floats:
    """The relative variance of each direction's M, if its rows could have had any residual that the sample shows.

    A parameter may depend on a small group of rows, whose sampled members lack the rare large residuals. Judged by
    those rows alone, its M would look more certain than it is.
    """
    assert isinstance(part.loss, SmoothLoss)
    shares, mass = part.spread / part.spread.sum(), part.stands_for * part.weights**2
    squares, levers = part.loss.derivatives(part.linear, part.targets)[0] ** 2, along**2

    def split(values: Floats, control: Floats) -> tuple[Floats, Floats]:
        """Splits the values' variance into the part that a linear fit on `control` explains, and the rest."""
        values, control = (each - (each @ shares)[..., None] for each in (values, control))
        explained = ((values * control) @ shares) ** 2 / (control**2 @ shares + 1e-300)
        return explained, np.maximum(values**2 @ shares - explained, 0)

    # The sums of residual × along, residual² and along² are known exactly, so only what they do not explain is noisy.
    (linear_squares, other_squares), (linear_levers, other_levers) = (
        split(squares, part.residuals),
        split(levers, along),
    )
    noise = (other_levers * linear_squares + (linear_levers + other_levers) * other_squares) * (
        part.spread @ part.weights**4
    )
    return noise * mass.sum() ** 2 / ((levers @ mass) * (squares @ mass) + 1e-150) ** 2


def _variation(factors: Floats) -> float:
    """The factors' coefficient of variation, up to a limit."""
    return min(float(factors.std() / (np.abs(factors).mean() + 1e-300)), _MOST_VARIATION)
