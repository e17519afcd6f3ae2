"""What a loss must tell. `linear` is always the intercept plus the features times their coefficients."""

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
"""Every subclass that sets a `name`."""


@dataclass(frozen=True)
class Loss(ABC):
    """A subclass's dataclass fields are its parameters, and are named like those of `FitOptions`."""

    name: ClassVar[str]
    title: ClassVar[str]
    """The heading of a report. It may name parameters, in braces."""
    targets: ClassVar[str] = "any number"
    """Which targets are valid, in words."""
    has_classes: ClassVar[bool] = False
    """Whether the target is one of two classes. The sketch then has a table for each."""
    has_trials: ClassVar[bool] = False
    """Whether the target is a share of successes, and the weight is the number of trials."""
    predicts_probability: ClassVar[bool] = False
    """Whether a prediction is the probability of a class or of a success. Such a model has an AUC."""
    may_separate: ClassVar[bool] = False
    """Whether a coefficient can lack a finite best value, as that of a category whose targets are all 0."""
    has_log_link: ClassVar[bool] = False
    """Whether its mean is e^linear."""
    takes: ClassVar[tuple[str, ...]] = ()
    """Of the options that only some losses have, those of this one. "paper" stands for that estimator."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES[cls.name] = cls

    @property
    def has_linked_target(self) -> bool:
        """Whether the target is a number in other units than `linear`. Such a model tells its dispersion.

        The link would blow up the noise of heavy rows, so only exact rows count.
        """
        return self.has_log_link or self.has_trials

    @staticmethod
    def is_valid(targets: Floats) -> NDArray[np.bool_]:
        return np.isfinite(targets)

    @abstractmethod
    def values(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's loss, which is never negative."""

    @abstractmethod
    def best_constant(self, targets: Floats, shares: Floats) -> float:
        """The intercept that does best alone. The rows' `shares` add up to 1."""

    def predict(self, linear: Floats) -> Floats:
        """The inverse of the link function."""
        return linear

    def predict_in_sql(self, linear: str) -> str:
        """The same, for an expression in parentheses."""
        return linear

    def claims(self, linear: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """What the model says of each row, and what came about. In a calibrated model, their means agree."""
        return self.predict(linear), targets

    def telling_share(self, quality: Mapping[str, Any]) -> float:
        """The share of a window's rows that count for a sequential test, from its `quality`. It has no unit.

        Where events are rare, it is about four times their rate. More than 1 counts as 1.
        """
        return 1.0

    def sklearn_estimator(self) -> Any:
        """One that is not fitted yet."""
        raise InputError(f"scikit-learn has no estimator for {self.name} loss")

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        """Any two numbers that `pilot_score` needs. It gets them as the tuning's `above` and `below`."""
        return 1.0, 1.0

    @staticmethod
    @abstractmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope at a pilot, in any unit, and a positive score for how much the row could move the fit.

        `size` is about the standard error of its `linear`, and `tuning` is the pilot's `Tuning`. Both results may be
        rough, but a delete must get the same bits as its insert on any machine. So use only arithmetic, `abs`, `min`,
        `max`, `math.sqrt` and `decay`. Numba compiles it.
        """


class SmoothLoss(Loss):
    """A negative log-likelihood with two derivatives, which Newton's method minimises."""

    is_quadratic: ClassVar[bool] = False
    """Whether its curvature is 1 everywhere, so that the rows' second moments decide the fit."""
    has_scale: ClassVar[bool] = False
    """Whether the dispersion multiplies the classical errors. Otherwise they take it to be 1."""

    @staticmethod
    @abstractmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        """The slope and the curvature along `linear`. It runs on arrays. If it is static, Numba compiles it too."""

    def information(self, linear: Floats, targets: Floats) -> Floats:
        """The curvature that a row is expected to have. By default that is its own."""
        return self.derivatives(linear, targets)[1] + np.zeros(len(linear))

    def pearson(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's squared residual over the variance that the loss expects. Their mean is the dispersion."""
        slopes = self.derivatives(linear, targets)[0]
        return np.divide(slopes**2, self.information(linear, targets), out=np.zeros(len(linear)), where=slopes != 0)

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The `doubt` that `pilot_score` gets. By default, by how many standard errors a pilot may be off."""
        return 3.0


def decay(distance: float) -> float:
    """e^-distance, to five digits where it is not tiny. The C library's differs from one system to another."""
    step = min(distance, 40.0) / 64
    value = 1 / (1 + step * (1 + step * (1 / 2 + step * (1 / 6 + step / 24))))
    for _ in range(6):
        value *= value
    return value
