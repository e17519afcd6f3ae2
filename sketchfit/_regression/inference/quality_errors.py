"""Estimates the sketch errors of a snapshot's quality: how far each figure is likely to be from that of all rows.

The figures are measures of fit, such as the mean loss, the AUC, and `constant`, the best single prediction. An
`Estimate` is the weighted rows that stand for a large window. A row's influence on a figure is the figure's derivative
by that row's weight. So the figure's error is about the sampling error of the sum of the influences.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._losses.l1 import L1
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.inference.evaluation import Scored
from sketchfit._regression.segments import Segments

# The least sketch error, as a share of a figure's standard error. The rows' weights are adjusted to match exact totals,
# which can make the estimated error too small by this much.
_LEAST = 0.2
_REACH = 2.0  # a quantile's error is read off the targets within this many standard deviations of its rank


def quality_errors(
    estimate: Estimate, linear: Floats, constant: float, loss: Loss, excess: float, is_pooled: bool = False
) -> dict[str, float]:
    """The sketch error of each quality figure, for a model with the predictions `linear` of the estimate's rows.

    `excess` is by how much the model's loss is expected to exceed that of a fit on all rows. With `is_pooled`, the rows
    were themselves sampled from other sketches, and that sampling variance is added.
    """
    problem, real = estimate.problem, estimate.levels == ROW
    linear, targets, total = linear[real], problem.targets[real], problem.weights[real].sum()
    shares, offsets = problem.weights[real] / total, 0 if problem.offsets is None else problem.offsets[real]
    own = Scored(linear, targets, shares, Segments([len(targets)]), loss).influences()
    influences: dict[str, Floats] = {name: own[name] for name in ("loss", "auc", "mean_absolute_error") if name in own}
    alone = constant + offsets + np.zeros(len(targets))  # the predictions of a model that has only an intercept
    influences["intercept_only_loss"] = (losses := loss.values(alone, targets)) - shares @ losses
    influences["weight"] = np.full(len(targets), total)
    if isinstance(loss, SmoothLoss):
        slopes, curvatures = loss.derivatives(alone, targets)
        influences["constant"] = slopes / np.sum(shares * curvatures)
    else:
        influences["constant"] = (below := targets <= alone) - shares @ below
    if loss.has_classes:  # `mu_lower_bound` is the ratio of the margins on the two sides of the model's boundary
        right, wrong = (np.maximum(side * linear * (2 * targets - 1), 0) for side in (1, -1))
        ratio = shares @ right / (shares @ wrong)
        influences["mu_lower_bound"] = max(ratio, 1 / ratio) * (right / (shares @ right) - wrong / (shares @ wrong))

    values = np.zeros((len(real), len(influences)))
    values[real] = np.column_stack([*influences.values()])
    variances = np.broadcast_to(estimate.covariance(np.nan_to_num(values)).diagonal(), len(influences))
    variances = variances + (1 if is_pooled else _LEAST**2) * (problem.weights**2 / estimate.stands_for @ values**2)
    errors = dict(zip(influences, (np.sqrt(variances) / total).tolist(), strict=True))
    if isinstance(loss, L1):
        ranks = np.clip(loss.level + np.array([-_REACH, _REACH]) * errors["constant"], 0, 1)
        errors["constant"] = float(np.ptp(weighted_quantile(targets - offsets, shares, ranks))) / (2 * _REACH)
    # A fit's loss on its sample understates the optimum by `excess`, and its loss on all rows exceeds it by as much.
    return errors | {"loss": float(np.hypot(errors["loss"], 2 * excess))}
