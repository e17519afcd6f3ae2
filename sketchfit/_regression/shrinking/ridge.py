"""Chooses a window's ridge for `--l2 auto`.

A ridge here is the strength of the L2 penalty. Near a fit, the loss is about a quadratic, and the likelihood of every
ridge follows from the Hessian's eigenvalues. So the search alternates between fitting with a ridge and finding the best
ridge for that fit's quadratic, and no rows are held out. The tests compare the resulting mean loss with that of
scikit-learn's `RidgeCV` and `LogisticRegressionCV`, and allow 5% more.

A `Reading` is what was read out of the window's sketch. The fits use the solver of `--shrink_keys`, which takes the
rows of many keys (`KeyRows`) and has a standard normal prior. Here it gets one key, whose results have the index 0.

## Choosing a ridge

A ridge is a normal prior on the coefficients. `--l2 auto` chooses the one that maximises the window's marginal
likelihood, in Laplace's approximation. That assumes features of similar scale. So if all rows are known, another ridge
is used if it wins approximate leave-one-out cross-validation by over one standard error. Ordinary cross-validation can
do clearly better if the classes are nearly separable, or there are fewer rows than features.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.options import FitOptions, smooth_loss_of
from sketchfit._regression.reading.tables import stacked
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.segments import Segments
from sketchfit._regression.shrinking.key_rows import KeyRows, rows_standing_for
from sketchfit._regression.shrinking.posterior import modes_of

_MOST_ROUNDS, _TRIED = 12, 200  # the rounds of the search, and the ridges that each round compares
_OVERDISPERSED = 1.2  # if counts have a dispersion above this, the likelihood estimates it instead of assuming 1
_MULTIPLES = 3.0 ** np.arange(2, -40, -1)  # the multiples of the most likely ridge that are tried on left-out rows


def best_ridge(reading: Reading, options: FitOptions) -> float:
    """The value for `FitOptions.l2`, to three digits. Raises `LinAlgError` if the arithmetic breaks down."""
    problem = stacked([reading.peeled_tables])[0] if reading.has_every_row else rows_standing_for(reading, options)
    loss = smooth_loss_of(options)
    rows = KeyRows.of(problem, Segments([len(problem)]), [reading.rows], loss)
    shares = rows.weights / rows.totals[0]
    columns = rows.columns - (centres := rows.columns @ shares)[:, None]
    deviations = np.sqrt(columns**2 @ shares)
    if not (varies := deviations > 1e-10 * np.abs(centres)).any():
        return 1.0
    units = deviations[varies] if options.standardize else np.ones(int(varies.sum()))
    features, offsets = columns[varies] / units[:, None], rows.offsets - shares @ rows.offsets + rows.constants[0]
    rows = replace(rows, columns=np.vstack([np.ones(len(shares)), features]), offsets=offsets)
    ridge, linear = 0.0, offsets
    for _ in range(_MOST_ROUNDS):
        before, ridge = ridge, _best_near(rows, linear)
        if loss.is_quadratic or 0.9 * before < ridge < 1.1 * before:
            break
        # A small change is taken only half way, or the search could swing between two values for ever.
        ridge = (ridge * before) ** 0.5 if 0.3 * before < ridge < 3 * before else ridge
        linear = _predictions(_rescaled_for(ridge, rows))
    if reading.has_every_row:
        ridge = _best_by_leave_one_out(ridge, rows)
    return float(f"{ridge / rows.totals[0]:.3g}")


def _rescaled_for(ridge: float, rows: KeyRows) -> KeyRows:
    """The rows, rescaled so that this ridge becomes a standard normal prior that barely affects the intercept."""
    return replace(rows, columns=rows.columns * np.append(1e3, np.full(rows.width - 1, ridge**-0.5))[:, None])


def _predictions(scaled: KeyRows) -> Floats:
    """The linear predictions of the fit on rows that `_rescaled_for` has rescaled."""
    return scaled.linear(modes_of(scaled, None, scale=None, tolerance=1e-4).coefficients)


def _best_by_leave_one_out(likeliest: float, rows: KeyRows) -> float:
    """The ridge with the least loss on left-out rows, if it beats the `likeliest` by a standard error."""
    losses, rank = {}, np.linalg.matrix_rank(rows.columns / np.linalg.norm(rows.columns, axis=1)[:, None])
    for multiple in _MULTIPLES:
        losses[multiple], used = _left_out_losses(_rescaled_for(likeliest * multiple, rows))
        if multiple <= 1 and not used < rank - 0.1:  # a weaker ridge would no longer change the fit
            break
    gains = losses[1] - losses[best := min(losses, key=lambda each: np.nan_to_num(losses[each].sum(), nan=np.inf))]
    return likeliest * best if gains.sum() > np.std(gains) * len(gains) ** 0.5 else likeliest


def _left_out_losses(scaled: KeyRows) -> tuple[Floats, float]:
    """Each row's loss under a fit that leaves it out, and the degrees of freedom that the whole fit uses.

    One Newton step from the whole fit stands for each such fit, which is exact for least squares.
    """
    loss, linear = scaled.loss, _predictions(scaled)
    slopes, curvatures = loss.derivatives(linear, scaled.targets)
    hessian = scaled.derivatives(linear)[1][0] + np.eye(scaled.width)
    variances = (scaled.columns * np.linalg.solve(hessian, scaled.columns)).sum(axis=0)
    # For a loss without an estimated dispersion, a weight counts as that many rows, of which only one is left out.
    taken = scaled.weights if loss.has_scale else np.minimum(scaled.weights, 1)
    moved = linear + taken * slopes * variances / (1 - taken * curvatures * variances).clip(min=1e-9)
    return scaled.weights * loss.values(moved, scaled.targets), float(scaled.weights * curvatures @ variances)


def _best_near(rows: KeyRows, linear: Floats) -> float:
    """The most likely ridge, if the loss is replaced by its quadratic approximation at these predictions.

    The result is a penalty on the total loss, and not on the mean loss as `FitOptions.l2` is.
    """
    loss = rows.loss
    curvatures = loss.information(linear, rows.targets).clip(min=1e-12)
    working = linear - rows.offsets - loss.derivatives(linear, rows.targets)[0] / curvatures
    lines = np.vstack([rows.columns, working]) * np.sqrt(rows.weights * curvatures)
    triangle = np.asarray(np.linalg.qr(lines.T, mode="r"))[1:, 1:]  # without the intercept, which is not penalised
    if not len(triangle):
        return float(rows.totals[0])
    turn, sizes, _ = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    curvatures, explained = sizes**2, (turn.T @ triangle[:, -1]) ** 2
    rest = max(float(triangle[:, -1] @ triangle[:, -1] - explained.sum()), 1e-14 * explained.sum(), 1e-300)
    weakest = curvatures[curvatures > 1e-24 * curvatures[0]][-1]
    least = 1e-4 * weakest / (1 + explained.sum() / rest * loss.has_scale)
    ridges = np.geomspace(least, 1e3 * curvatures[0], _TRIED)[:, None]
    left, count = (explained * ridges / (curvatures + ridges)).sum(axis=1), rows.counts[0] - 1
    spare = count - len(curvatures)
    if loss.has_scale or (not loss.has_classes and spare > 0 and rest > _OVERDISPERSED * spare):
        left = max(count, 1) * np.log(rest + left)  # with the most likely dispersion
    return float(ridges[np.argmin(left + np.log1p(curvatures / ridges).sum(axis=1)), 0])
