"""The sketch errors of a snapshot's quality: how far each figure is likely to be from that of all rows."""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._losses.l1 import L1
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.inference.evaluation import Scored
from sketchfit._regression.segments import Segments

_LEAST = 0.2  # of a figure's statistical error. Calibration can leave so much, which its own variance does not show
_REACH = 2.0  # standard deviations of a quantile's rank, over which its error is read off the targets


def quality_errors(
    estimate: Estimate, linear: Floats, constant: float, loss: Loss, excess: float, is_pooled: bool = False
) -> dict[str, float]:
    """For a model with these predictions of the estimate's rows, whose loss is expected to exceed the best by `excess`.

    Rows that are `pooled` from other sketches count as a sample once more.
    """
    problem, real = estimate.problem, estimate.levels == ROW
    linear, targets, total = linear[real], problem.targets[real], problem.weights[real].sum()
    shares, offsets = problem.weights[real] / total, 0 if problem.offsets is None else problem.offsets[real]
    own = Scored(linear, targets, shares, Segments([len(targets)]), loss).influences()
    influences: dict[str, Floats] = {name: own[name] for name in ("loss", "auc", "mean_absolute_error") if name in own}
    alone = constant + offsets + np.zeros(len(targets))
    influences["intercept_only_loss"] = (losses := loss.values(alone, targets)) - shares @ losses
    influences["weight"] = np.full(len(targets), total)
    if isinstance(loss, SmoothLoss):
        slopes, bends = loss.derivatives(alone, targets)
        influences["constant"] = slopes / np.sum(shares * bends)
    else:
        influences["constant"] = (below := targets <= alone) - shares @ below
    if loss.has_classes:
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
    # A fit flatters the sample that it was fitted on by as much as it loses on all rows.
    return errors | {"loss": float(np.hypot(errors["loss"], 2 * excess))}
