"""Tells whether a window can have a model, before it is fitted.

A `Reading` is what was read out of the window's sketch. Its peeled tables are the rows that could be recovered, in one
table for each class or a single one for a numeric target. Its cells, if it has them, are all of its distinct rows.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.codes import Status
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.reading.samples import samples_of
from sketchfit._regression.reading.tables import PeeledTables
from sketchfit._regression.reading.whole import Reading

WITH_ROWS = ("ok", "single_class", "all_zero")
"""The statuses of windows that have usable rows. Under `--shrink_keys`, all of them get a model."""


def status_of(reading: Reading, loss: Loss) -> Status:
    """The status of a window's model, as far as it is known before the fit."""
    if not reading.cells:
        return _status_of_sample(reading, loss)
    if not len(targets := reading.cells.problem.targets):
        return "empty"
    if not loss.is_valid(targets).all() or status_of_tables(reading.peeled_tables, loss) == "invalid_target":
        return "invalid_target"
    if loss.predicts_probability:
        return "ok" if _has_both_outcomes(targets) else "single_class"
    return "all_zero" if loss.may_separate and not targets.any() else "ok"


def status_of_rows(reading: Reading, loss: Loss) -> Status:
    """The status of the rows that are known with their targets, which in a large window may be only a sample."""
    return status_of(reading, loss) if reading.complete else _status_of_sample(reading, loss)


def status_of_tables(peeled_tables: PeeledTables, loss: Loss) -> Status:
    """The status as far as the peeled tables show it. It does not check that rows with trials have both outcomes."""
    if not peeled_tables.is_usable:
        return "no_sample"
    table = peeled_tables.tables[0]
    if not loss.has_classes and not loss.is_valid(table.columns(table.sample)[1]).all():
        return "invalid_target"
    present = [table.has_weight for table in peeled_tables.tables]
    if not loss.has_classes and loss.may_separate and all(present) and table.has_only_zeros:
        return "all_zero"
    return "ok" if all(present) else "single_class" if any(present) else "empty"


def _status_of_sample(reading: Reading, loss: Loss) -> Status:
    """The status as the recovered rows show it, without the cells."""
    status = status_of_tables(reading.peeled_tables, loss)
    return _status_with_trials(reading) if loss.has_trials and status not in ("no_sample", "invalid_target") else status


def _status_with_trials(reading: Reading) -> Status:
    """The status for binomial loss. Successes and failures share a table, so a sample can lack the rarer of the two."""
    table = reading.peeled_tables.tables[0]
    problems = (
        [each.problem for each in samples_of(reading)]
        if reading.guided
        else [table.problem(table.sample, table.repeats)]
    )
    shares = np.concatenate([each.targets[each.weights > 0] for each in problems])
    if _has_both_outcomes(shares):
        return "ok"
    if reading.peeled_tables.complete:
        return "single_class" if len(shares) else "empty"
    if reading.moments and not _has_both_outcomes(reading.moments[0].means[-1:]):
        return "single_class" if reading.moments[0].weight else "empty"
    return "no_sample"


def _has_both_outcomes(shares: Floats) -> bool:
    """Whether these shares of successes include both a success and a failure."""
    return bool((shares > 0).any() and (shares < 1).any())
