"""Learns the mean and the covariance of the keys' coefficients from one window.

This is a mixed model, fitted by restricted maximum likelihood in Laplace's approximation. Each round takes a Newton
step for all keys and their mean together, and then moves the covariance by Fellner and Schall's rule. That rule
has the same fixed point as expectation-maximisation, and gets there in far fewer rounds.

A key's dispersion is how many times as much its targets vary as the loss assumes. In the coordinates of the axes, the
keys' covariance is the identity. A large key comes as a few made-up rows (`is_summary`) that stand for all of its rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.shrinking.key_rows import KeyRows
from sketchfit._regression.shrinking.noise import Noise, dispersions_of, likeliest_noise

# The starting, least and greatest variance among the keys of a coefficient whose feature has unit variance.
_FIRST, _LEAST, _MOST = 0.3, 1e-8, 100.0
_MOST_ROUNDS, _MOST_HALVINGS = 20, 30
_SETTLED = 0.01  # the rounds stop once no variance changes by more than this share
_OVERDISPERSED = 1.2  # models of counts or trials keep the dispersion 1, unless the pooled estimate is above this


@dataclass(eq=False)
class MixedModel:
    """The mixed model while it is fitted. Its features have unit variance, and for least squares so has its target."""

    rows: KeyRows
    origin: Floats
    to_input: Floats
    """The map back to the input's units: a row c of coefficients stands for `origin + c @ to_input`."""
    unit: float
    """The scale of the linear predictions: the target's standard deviation for least squares, and otherwise 1."""
    axes: Floats
    """A root of the keys' covariance, which is `axes @ axes.T`."""
    mean: Floats
    coefficients: Floats
    """Each key's parameters, as a row."""
    noise: Noise | None = None
    """The prior of the keys' dispersions, or None if they are taken to be 1."""
    mean_covariance: Floats = field(init=False)
    """The covariance of the mean's error, in the coordinates of the axes."""
    _used: Floats = field(init=False)
    """The degrees of freedom that each key's fit uses."""
    _linear: Floats = field(init=False)
    """Each row's linear prediction by its key's current coefficients."""

    @staticmethod
    def learnt(rows: KeyRows) -> MixedModel:
        """Fits the model to the keys' rows. Raises `LinAlgError` if the arithmetic breaks down."""
        (origin, to_input, unit), count, width = _standardised(rows), len(rows.segments), rows.width
        start = np.eye(width) * _FIRST**0.5, np.zeros(width), np.zeros((count, width))
        model = MixedModel(rows.around(origin, to_input), origin, to_input, unit, *start)
        model._used, model._linear = np.zeros(count), model.rows.offsets
        fitted_noise = likeliest_noise(model.rows) if rows.loss.is_quadratic else None
        model.noise = fitted_noise or (Noise.assumed(unit**2, rows) if rows.loss.is_quadratic else None)
        if not model.noise and model._has_small_weights:
            model._learn_dispersion()
        for number in range(_MOST_ROUNDS):
            gain, deviations, shares = model.step()
            if gain < count or number >= 5:  # before that, the keys are far from their best coefficients
                if not fitted_noise:
                    model._learn_dispersion()
                if model._learn_axes(deviations, shares) < _SETTLED:
                    break
        return model

    def scaled(self, factor: float) -> MixedModel:
        """The model with its covariance multiplied by `factor`, and its mean and coefficients refitted."""
        model = replace(self, axes=self.axes * factor**0.5)
        model._used, model._linear = self._used, self._linear
        for _ in range(_MOST_ROUNDS):
            if model.step()[0] < 0.002 * model.rows.counts.sum() or self.rows.loss.is_quadratic:
                break
        return model

    def step(self) -> tuple[float, Floats, Floats]:
        """Takes one Newton step, and returns what it gained in log-likelihood.

        It also returns each key's distance from the mean, and the share of its posterior that its own rows decide, both
        in the coordinates of the axes.
        """
        rows, axes, identity = self.rows, self.axes, np.eye(self.rows.width)
        dispersions = dispersions_of(rows, self._linear, self._used, self.noise)
        gradients, hessians = rows.derivatives(self._linear)
        pulls = ((hessians @ self.coefficients[:, :, None])[:, :, 0] - gradients) @ axes / dispersions[:, None]
        hessians = axes.T @ hessians @ axes / dispersions[:, None, None]
        covariances = np.linalg.inv(hessians + identity)
        shares, alone = covariances @ hessians, (covariances @ pulls[:, :, None])[:, :, 0]
        self.mean_covariance = np.linalg.inv(shares.sum(axis=0) + self._mean_precision * axes.T @ axes)
        deviations = alone - shares @ (mean := self.mean_covariance @ alone.sum(axis=0))
        self._used = np.trace(shares + covariances @ self.mean_covariance @ shares, axis1=1, axis2=2)
        return self._move(axes @ mean, (mean + deviations) @ axes.T, dispersions), deviations, shares

    @property
    def _mean_precision(self) -> float:
        """The precision (inverse variance) of a weak prior on the mean, which serves only to keep the mean finite."""
        return 0.01 if self.rows.loss.may_separate else 1e-6

    def _move(self, mean: Floats, coefficients: Floats, dispersions: Floats) -> float:
        """Moves towards these values, halving the step until the objective falls. Returns by how much it fell."""
        inverse = np.linalg.inv(self.axes)

        def objective(mean: Floats, coefficients: Floats, linear: Floats) -> float:
            penalty = (((coefficients - mean) @ inverse.T) ** 2).sum() + self._mean_precision * mean @ mean
            return float((self.rows.losses(linear) / dispersions).sum() + penalty / 2)

        before = objective(self.mean, self.coefficients, self._linear)
        for _ in range(_MOST_HALVINGS):
            if (after := objective(mean, coefficients, linear := self.rows.linear(coefficients))) <= before:
                self.mean, self.coefficients, self._linear = mean, coefficients, linear
                return before - after
            mean, coefficients = (mean + self.mean) / 2, (coefficients + self.coefficients) / 2
        return 0.0

    @property
    def _has_small_weights(self) -> bool:
        """Whether the real rows' mean weight is well below 1, so that the weights cannot be counts of rows."""
        real = self.rows.weights if self.rows.is_summary is None else self.rows.weights[~self.rows.is_summary]
        return bool(len(real)) and float(real.mean()) < 0.9

    def _learn_dispersion(self) -> None:
        """Sets `noise` from the pooled Pearson dispersion, or to None if the loss's own dispersion of 1 will do."""
        rows, loss = self.rows, self.rows.loss
        is_light = self._has_small_weights  # the dispersion must then make up for the weights' arbitrary scale
        if is_light or not loss.has_classes:
            freedom, start = max(float((rows.counts - self._used).sum()), 0), self.unit**2
            # The dispersion to assume if the fits leave no degree of freedom to estimate it from.
            assumed = start * float(rows.weights.mean()) if loss.is_quadratic else 1.0
            lacking = max(1 - freedom, 0)
            found = (rows.pearson(self._linear).sum() + lacking * assumed) / (freedom + lacking)
            has_own = loss.has_scale or is_light or found > _OVERDISPERSED
            self.noise = Noise.assumed(float(max(found, 1e-12 * assumed)), rows) if has_own else None

    def _learn_axes(self, deviations: Floats, shares: Floats) -> float:
        """Updates the covariance towards the keys' observed spread. Returns the largest change in a log variance."""
        inverse, width = np.linalg.inv(self.axes), len(self.axes)
        # A few keys cannot determine correlations, so some pseudo-keys pull those towards 0.
        imagined, uncorrelated = 1 + width / 2, inverse * (self.axes**2).sum(axis=1) @ inverse.T
        seen = deviations.T @ deviations + imagined * uncorrelated
        expected = (shares - shares @ self.mean_covariance @ shares).sum(axis=0) + imagined * np.eye(width)
        # Nor can they show that a variance is 0, which would make their errors far too small. A weak prior prevents it.
        seen, expected = seen + np.eye(width), expected + self.axes.T @ self.axes
        sizes, turn = np.linalg.eigh(expected)
        whitening = turn / np.sqrt(sizes) @ turn.T
        ratios, turn = np.linalg.eigh(whitening @ seen @ whitening)
        # Where each key has little information, the rule is slow. Its step is lengthened to about Fisher scoring's.
        squares = ((turn * (shares @ turn)).sum(axis=1) ** 2).sum(axis=0) + imagined + 1
        changes = (np.log(ratios.clip(min=1e-3)) * (np.diag(turn.T @ expected @ turn) / squares).clip(1, 8)).clip(-3, 3)
        turn, deviations, _ = np.linalg.svd(self.axes @ turn * np.exp(changes / 2))
        self.axes = turn * deviations.clip(_LEAST**0.5, _MOST**0.5)
        return float(np.abs(changes).max())


def _standardised(rows: KeyRows) -> tuple[Floats, Floats, float]:
    """Finds the centring and scaling of the rows, as the fields `origin`, `to_input` and `unit` of a `MixedModel`."""
    ones, is_real = (
        rows.columns[0],
        np.ones(len(rows.targets), np.bool_) if rows.is_summary is None else ~rows.is_summary,
    )
    lines, total = np.vstack([rows.columns[1:], rows.targets - rows.offsets]), rows.weights @ ones**2
    centres = lines @ (rows.weights * ones) / total
    deviations = np.sqrt((lines - np.outer(centres, ones)) ** 2 @ rows.weights / total)
    deviations = np.where(deviations > 1e-10 * np.abs(centres), deviations, np.maximum(np.abs(centres), 1))
    unit, origin = float(deviations[-1]) if rows.loss.is_quadratic else 1.0, np.zeros(rows.width)
    if rows.loss.is_quadratic:
        origin[0] = centres[-1]
    elif not is_real.all():
        origin[0] = np.linalg.lstsq(ones[~is_real, None], rows.targets[~is_real])[0][0]
    else:
        shares = rows.weights / rows.weights.sum()
        constant = rows.loss.best_constant(rows.targets, shares)
        origin[0] = (constant if np.isfinite(constant) else 0) - shares @ rows.offsets
    to_input = np.diag(np.append(1, 1 / deviations[:-1]))
    to_input[1:, 0] = -centres[:-1] / deviations[:-1]
    return origin, to_input * unit, unit
