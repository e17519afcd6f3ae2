"""The cases of the accuracy benchmark, and the fits on all rows that they are judged by."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sketchfit._regression.model import fit_rows, mean_loss
from sketchfit._regression.options import FitOptions
from tests.tables import load

PLAIN = ["flights", "covertype", "claims", "kddcup", "normal", "flights:l1", "normal:l1", "flights:0.9"]
DRIFTING = ["drifting a little", "drifting much", "drifting a little:l1", "drifting much:l1"]
WEIGHTED = ["claims by exposure", "claims by exposure:0.97", "wide weights", "wide weights:l1", "falling weights:l1"]

_MOST_RESAMPLED, _RESAMPLES = 200_000, 15


@dataclass
class Case:
    options: FitOptions
    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None = None

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, chosen):
        weights = None if self.weights is None else self.weights[chosen]
        return replace(self, features=self.features[chosen], targets=self.targets[chosen], weights=weights)

    def loss(self, parameters):
        return mean_loss(self.features, self.targets, self.options, parameters, self.weights)

    def fit(self, repeats=1.0):
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return fit_rows(self.features, self.targets, self.options, weights * repeats)

    @cached_property
    def best(self):
        return self.fit()

    @cached_property
    def least(self):
        return self.loss(self.best)

    @cached_property
    def chance(self):
        """The excess loss of a fit on resampled rows. It falls as one over the rows, so some of them tell it."""
        rng = np.random.default_rng(0)
        if len(self) > _MOST_RESAMPLED:
            return self[rng.choice(len(self), _MOST_RESAMPLED, replace=False)].chance * _MOST_RESAMPLED / len(self)
        return np.median([self.loss(self.fit(rng.poisson(size=len(self)))) for _ in range(_RESAMPLES)]) - self.least


def case_named(text):
    """A name, then :l1 or a quantile."""
    name, _, loss = text.partition(":")
    options = FitOptions("quantile", float(loss)) if loss.startswith("0") else FitOptions(loss or "logistic")
    rng, logistic = np.random.default_rng(1), options.logistic
    if name == "claims by exposure":  # the target is a claim, or its rate
        features, claims = load("claims")
        return Case(options, features[:, 1:], claims if logistic else claims / features[:, 0], features[:, 0])
    if name == "falling weights":
        features, delays = load("flights", logistic)
        return Case(options, features, delays, 1 / (1 + np.maximum(delays, 0)))
    if name == "wide weights":
        return replace(_normal(rng, 500_000, 0, options), weights=10 ** rng.uniform(0, 5, 500_000))
    if name == "normal" or name.startswith("drifting"):
        drift = {"normal": 0, "drifting a little": 0.25, "drifting much": 1}[name]
        return _normal(rng, (4_000_000 if drift else 2_000_000) if logistic else 600_000, drift, options)
    case = Case(options, *load(name, logistic))
    return case if name == "flights" else case[rng.permutation(len(case))]  # only the flights have times


def _normal(rng, rows, drift, options):
    """From the first row to the last, the intercept moves by `drift`, and the coefficients by that share."""
    features, (start, change) = rng.normal(size=(rows, 10)), rng.normal(size=(2, 10)) / 2
    signal = features @ start + drift * np.linspace(0, 1, rows) * (features @ change + 1)
    targets = 1.0 * (signal + rng.logistic(size=rows) > 0) if options.logistic else signal + rng.standard_t(3, rows)
    return Case(options, features, targets)
