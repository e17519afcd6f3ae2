"""Tells whether a window can have a model, before it is fitted."""

from __future__ import annotations

import numpy as np

from sketchfit._losses import Loss
from sketchfit._regression.reading.tables import PeeledTables
from sketchfit._regression.reading.whole import Reading

WITH_ROWS = ("ok", "single_class", "all_zero")
"""The statuses of the windows whose rows can be used, with a prior if not alone."""


def status_of(reading: Reading, loss: Loss) -> str:
    """The status of a window's model, as far as it is known before the fit."""
    if not reading.cells:
        return status_of_tables(reading.peeled_tables, loss)
    if not len(targets := reading.cells.problem.targets):
        return "empty"
    if not loss.is_valid(targets).all() or status_of_tables(reading.peeled_tables, loss) == "invalid_target":
        return "invalid_target"
    if loss.has_classes:
        return "ok" if np.ptp(targets) else "single_class"
    return "all_zero" if loss.may_separate and not targets.any() else "ok"


def status_of_rows(reading: Reading, loss: Loss) -> str:
    """The same, for the rows that `estimate_of` gives."""
    return status_of(reading, loss) if reading.complete else status_of_tables(reading.peeled_tables, loss)


def status_of_tables(peeled_tables: PeeledTables, loss: Loss) -> str:
    if not peeled_tables.is_usable:
        return "no_sample"
    table = peeled_tables.tables[0]
    if not loss.has_classes and not loss.is_valid(table.columns(table.sample)[1]).all():
        return "invalid_target"
    present = [table.has_weight for table in peeled_tables.tables]
    if not loss.has_classes and loss.may_separate and all(present) and table.has_only_zeros:
        return "all_zero"
    return "ok" if all(present) else "single_class" if any(present) else "empty"
