"""The base classes of the losses.

`linear` is always the linear predictor: the intercept plus the features times their coefficients.

A pilot is an earlier model of similar data, by which a sketch decides which rows to sample. The methods `pilot_numbers`
and `pilot_doubt` run once, when a pilot is made, and their results are stored in its `Tuning`, a tuple of constants.
`pilot_score` then runs for each row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.weighted import Floats

LOSSES: dict[str, type[Loss]] = {}
"""The registry of losses: every subclass of `Loss` that sets a `name`, by that name."""


@dataclass(frozen=True)
class Loss(ABC):
    """A loss function with its link. A subclass's dataclass fields are its parameters, named as in `FitOptions`."""

    name: ClassVar[str]
    title: ClassVar[str]
    """The heading of a report. It may name parameters, in braces."""
    targets: ClassVar[str] = "any number"
    """Which targets are valid, in words."""
    has_classes: ClassVar[bool] = False
    """Whether the target is one of two classes. The sketch then keeps each class's rows apart."""
    has_trials: ClassVar[bool] = False
    """Whether the target is a share of successes, and the weight is the number of trials."""
    predicts_probability: ClassVar[bool] = False
    """Whether a prediction is the probability of a class or of a success. Such a model has an AUC."""
    may_separate: ClassVar[bool] = False
    """Whether a coefficient can lack a finite best value, like that of a category whose targets are all 0."""
    has_log_link: ClassVar[bool] = False
    """Whether the predicted mean is e^linear."""
    takes: ClassVar[tuple[str, ...]] = ()
    """The loss-specific options that this loss accepts.

    "paper" stands for `--estimator paper`, which fits a sketch by the algorithm of Munteanu, Omlor and Woodruff.
    """

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES[cls.name] = cls

    @property
    def has_linked_target(self) -> bool:
        """Whether the target is a number that a link function relates to `linear`: with a log link, or with trials.

        Such a model reports its dispersion. It is fitted only on rows that were recovered exactly from the sketch,
        because the link would blow up the noise in rows that are estimated from sums of several.
        """
        return self.has_log_link or self.has_trials

    @staticmethod
    def is_valid(targets: Floats) -> NDArray[np.bool_]:
        """Marks the targets that the loss can have."""
        return np.isfinite(targets)

    @abstractmethod
    def values(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's loss, which is never negative."""

    @abstractmethod
    def best_constant(self, targets: Floats, shares: Floats) -> float:
        """The intercept of the best model without features. `shares` are the rows' weights, and add up to 1."""

    def predict(self, linear: Floats) -> Floats:
        """The inverse of the link function."""
        return linear

    def predict_in_sql(self, linear: str) -> str:
        """The SQL expression for `predict`. `linear` is an expression in parentheses."""
        return linear

    def predicted_and_observed(self, linear: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """The predicted and the observed value of each row, whose means agree if the model is calibrated."""
        return self.predict(linear), targets

    def effective_share(self, quality: Mapping[str, Any]) -> float:
        """The share of a window's rows that count as the sample size of a sequential test (`show --sequential`).

        A rare outcome gives less evidence than the number of rows suggests, so the share is then about four times its
        rate. It is estimated from `quality`, the snapshot's scores on its own rows. A result above 1 counts as 1.
        """
        return 1.0

    def sklearn_estimator(self) -> Any:
        """A scikit-learn estimator for this loss, whose coefficients the caller sets."""
        raise InputError(f"scikit-learn has no estimator for {self.name} loss")

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        """Two constants that `pilot_score` gets as `tuning.above` and `tuning.below`. Each loss picks their meaning."""
        return 1.0, 1.0

    @staticmethod
    @abstractmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """Returns the slope of a row's loss at the pilot's prediction, in any unit, and the row's sampling score.

        The score is positive, and says how much the row could move the fit. `size` is about the standard error of the
        row's `linear`, and `tuning` is the pilot's `Tuning`. Both results may be rough, but a delete must get the same
        bits as its insert on any machine. So use only arithmetic, `abs`, `min`, `max`, `math.sqrt` and `decay`. Numba
        compiles this method.
        """


class SmoothLoss(Loss):
    """A negative log-likelihood with two derivatives, which Newton's method minimises."""

    is_quadratic: ClassVar[bool] = False
    """Whether its curvature is 1 everywhere, so that sums of squares and products decide the fit."""
    has_scale: ClassVar[bool] = False
    """Whether the classical standard errors use an estimated dispersion. Otherwise they take it to be 1."""

    @staticmethod
    @abstractmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        """The first and second derivatives of each row's loss by `linear`: its slope and its curvature.

        It must work on arrays. If it is a static method, Numba also compiles it for single numbers.
        """

    def information(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's Fisher information, which is its expected curvature. The default is its observed curvature."""
        return self.derivatives(linear, targets)[1] + np.zeros(len(linear))

    def pearson(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's squared Pearson residual. Their mean estimates the dispersion."""
        slopes = self.derivatives(linear, targets)[0]
        return np.divide(slopes**2, self.information(linear, targets), out=np.zeros(len(linear)), where=slopes != 0)

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The value of `tuning.doubt` for `pilot_score`.

        By default, it is the number of standard errors by which a pilot's prediction is taken to be wrong.
        """
        return 3.0


def decay(distance: float) -> float:
    """Approximates e^-distance with the same bits on every machine, which the C library does not guarantee.

    The result has five correct digits unless it is tiny.
    """
    # A Taylor series gives e^(-distance / 64), and squaring that six times raises it to the power 64.
    step = min(distance, 40.0) / 64
    value = 1 / (1 + step * (1 + step * (1 / 2 + step * (1 / 6 + step / 24))))
    for _ in range(6):
        value *= value
    return value
