"""Scores how well a model predicts another window's rows, as far as that window's sketch tells.

A large window is scored on an `Estimate`: weighted rows that stand for all of its rows. Each figure is a smooth
function of weighted sums, so its error is that of the sum of each row's influence on it. `shares` are the rows' shares
of their window's weight, and the moments are exact sums of products of columns. The errors here are sketch errors: how
far a figure is likely to be from its value on all rows. `segments` says which rows belong to which window.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchfit._base.jit import kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.description import json_values
from sketchfit._regression.estimators.estimate import Estimate
from sketchfit._regression.inference.quality import aucs_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.segments import Segments
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.lanes import Words

FIGURES = ("loss", "auc", "mean_absolute_error", "predicted", "observed")

_LOSS, _AUC, _ABSOLUTE_ERROR, _PREDICTED, _OBSERVED = range(len(FIGURES))
_BINS = 10  # of the calibration table


def evaluate(
    estimate: Estimate, parameters: Floats, constant: float | None, loss: Loss, moments: TableMoments | None = None
) -> dict[str, Any]:
    """Scores a model's `parameters`, and a `constant` to compare with, on the weighted rows that stand for a window.

    For squared loss, the rows' `moments` make the loss and the means exact.
    """
    problem = estimate.problem
    with one_thread(), np.errstate(all="ignore"):
        evaluations = _Evaluations(problem, Segments([len(problem)]), parameters[None], [constant], loss)
        if not estimate.is_whole:
            evaluations.add_errors(estimate)
        if moments:
            evaluations.use_moments(moments)
    return evaluations.described()[0]


def evaluate_exact(
    problem: Problem, segments: Segments, parameters: Floats, constants: Sequence[float | None], loss: Loss
) -> list[dict[str, Any]]:
    """Evaluates many windows of which every row is known, each with its own row of `parameters`."""
    with one_thread(), np.errstate(all="ignore"):
        return _Evaluations(problem, segments, parameters, constants, loss).described()


class Scored:
    """Each window's `FIGURES` for one model's linear predictions (`scores`), and their errors.

    A figure that does not apply to the loss is NaN.
    """

    def __init__(self, scores: Floats, targets: Floats, shares: Floats, segments: Segments, loss: Loss) -> None:
        self.scores, self.order, self._targets, self._shares = scores, segments.order(scores), targets, shares
        predicted, observed = loss.predicted_and_observed(scores, targets)
        self.by_row = {_LOSS: loss.values(scores, targets), _PREDICTED: predicted, _OBSERVED: observed}
        self.figures, self.errors = np.full((2, len(segments), len(FIGURES)), np.nan)
        if loss.predicts_probability:
            self.figures[:, _AUC], self._below = aucs_of(scores, targets, shares, segments, self.order)
            self.errors[:, _AUC] = 0 * self.figures[:, _AUC]
        else:
            self.by_row[_ABSOLUTE_ERROR] = np.abs(targets - loss.predict(scores))
        for figure, values in self.by_row.items():
            self.figures[:, figure], self.errors[:, figure] = segments.sums(shares * values), 0

    def influences(self) -> dict[str, Floats]:
        """Each row's influence on each figure of a single window: the derivative by the row's share of the weight."""
        found = {FIGURES[figure]: values - self.figures[0, figure] for figure, values in self.by_row.items()}
        if not np.isnan(self.figures[0, _AUC]):
            # A row's part in the AUC is the share of the other class against which it is ranked correctly.
            labels, shares = self._targets, self._shares
            beaten, beating = self._below[0] / (shares @ (1 - labels)), 1 - self._below[1] / (shares @ labels)
            found["auc"] = _influence(beaten, shares, labels) + _influence(beating, shares, 1 - labels)
        return found

    def described(self) -> list[dict[str, Any]]:
        """Each window's figures and their `sketch_errors`, as JSON values."""
        return [
            dict(zip(FIGURES, figures, strict=True), sketch_errors=dict(zip(FIGURES, errors, strict=True)))
            for figures, errors in zip(json_values(self.figures), json_values(self.errors), strict=True)
        ]


class _Evaluations:
    """The figures of each window's model and of its constant baseline, and the model's calibration.

    The calibration compares the mean prediction with the mean outcome, in each tenth of the rows by prediction.
    """

    def __init__(
        self, problem: Problem, segments: Segments, parameters: Floats, constants: Sequence[float | None], loss: Loss
    ) -> None:
        # `alone` has the parameters of the constant models: only an intercept, and the coefficient 1 for any offset.
        self._shares, self._constants, alone = segments.shares(problem.weights), constants, np.zeros(parameters.shape)
        alone[:, 0], alone[:, -1] = [constant or 0 for constant in constants], problem.has_offset
        self._parameters, scores = np.array([parameters, alone]), np.empty((2, len(problem)))
        for model in range(2):
            _score(read_only(problem.design, np.float64), segments.bounds, self._parameters[model], scores[model])
        self._own, self._of_constant = (Scored(each, problem.targets, self._shares, segments, loss) for each in scores)
        self._bin_of_row, own = np.empty(len(problem), np.int64), self._own
        # for each bin: its share, mean prediction, mean outcome, and that outcome's error
        self._bins = np.zeros((len(segments), _BINS, 4))
        given = own.scores, self._shares, own.by_row[_PREDICTED], own.by_row[_OBSERVED]
        _calibrate(
            own.order, segments.bounds, *(read_only(each, np.float64) for each in given), self._bin_of_row, self._bins
        )
        self._bins[..., 1:3] /= self._bins[..., :1]

    def add_errors(self, estimate: Estimate) -> None:
        """Works out the sketch errors of a single window."""
        models, used = (self._own, self._of_constant), np.flatnonzero(self._bins[0, :, 0])
        influences = [model.influences() for model in models]
        columns = [column for each in influences for column in each.values()]
        columns += [_influence(self._own.by_row[_OBSERVED], self._shares, self._bin_of_row == at) for at in used]
        variances = np.broadcast_to(estimate.covariance(np.column_stack(columns)).diagonal(), len(columns))
        errors = np.sqrt(np.maximum(variances, 0)) / estimate.problem.weights.sum()
        for model, names in zip(models, influences, strict=True):
            model.errors[0, [*map(FIGURES.index, names)]], errors = np.split(errors, [len(names)])
        self._bins[0, used, 3] = errors

    def use_moments(self, moments: TableMoments) -> None:
        """Makes the squared loss and the means of a single window exact."""
        assert moments.root is not None
        for model, (parameters,) in zip((self._own, self._of_constant), self._parameters, strict=True):
            intercept, coefficients, exact = parameters[0], parameters[1:], [_LOSS, _PREDICTED, _OBSERVED]
            predicted, observed = intercept + moments.means[:-1] @ coefficients, moments.means[-1]
            residuals = np.append(moments.root @ np.append(coefficients, -1), predicted - observed)
            model.figures[0, exact], model.errors[0, exact] = (residuals @ residuals / 2, predicted, observed), 0

    def described(self) -> list[dict[str, Any]]:
        """Each window's evaluation as JSON values, with its `constant` and its `calibration`."""
        found = self._own.described()
        windows = zip(found, self._of_constant.described(), self._constants, json_values(self._bins), strict=True)
        for own, flat, constant, bins in windows:
            own["constant"] = None if constant is None else flat
            own["calibration"] = [
                {"share": share, "predicted": predicted, "observed": observed, "sketch_error": error}
                for share, predicted, observed, error in bins
                if share
            ]
        return found


def _influence(values: Floats, shares: Floats, among: Any) -> Floats:
    """Each row's influence on the mean of the rows that are marked in `among`."""
    size = (shares * among).sum()
    return among * (values - (shares * among) @ values / size) / size


@kernel
def _score(design: Floats, bounds: Words, parameters: Floats, scores: Floats) -> None:
    """Computes each row's linear prediction from its window's parameters."""
    for window in range(len(parameters)):
        for row in range(bounds[window], bounds[window + 1]):
            total = 0.0
            for at in range(design.shape[1]):
                total += design[row, at] * parameters[window, at]
            scores[row] = total


@kernel
def _calibrate(
    order: Words,
    bounds: Words,
    scores: Floats,
    shares: Floats,
    predicted: Floats,
    observed: Floats,
    bin_of_row: Words,
    bins: Floats,
) -> None:
    """Bins each window's rows into tenths by score, and sums their shares, predictions and outcomes into `bins`.

    Rows with equal scores go into the same bin. `order` sorts each window's scores, and `bounds` delimits the windows.
    """
    for window in range(len(bins)):
        first, end, reached, size = bounds[window], bounds[window + 1], 0.0, 0.0
        for at in range(first, end):
            size += shares[order[at]]
            if at + 1 == end or scores[order[at + 1]] != scores[order[at]]:
                reached += size
                place = (reached - size / 2) * _BINS
                for tied in range(first, at + 1):
                    bin_of_row[order[tied]] = int(place) if place < _BINS else _BINS - 1
                first, size = at + 1, 0.0
        for row in range(bounds[window], end):
            sums = bins[window, bin_of_row[row]]
            sums[0] += shares[row]
            sums[1] += shares[row] * predicted[row]
            sums[2] += shares[row] * observed[row]
