"""Collects the rows that are read back exactly (peeled) from a sketch, each with its probability of being among them.

A sketch has one table for each class, or one for all rows. With a pilot (an earlier model), each table also has a
guide, which holds a second sample and the loss's curvature at the pilot.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.guided import GuidedTable
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.tables import PeeledTable
from sketchfit._regression.reading.whole import Reading


@dataclass(frozen=True, eq=False)
class TableSample:
    """The rows that were read back from one table, and what is known of all its rows."""

    problem: Problem
    """The rows, each with its own weight."""
    repeats: Floats
    """How often each row was inserted, which is 1 except for duplicate ids."""
    chances: Floats
    """Each row's probability of being read back."""
    table: PeeledTable
    """The result of peeling the table as it is stored, without first subtracting the rows of its guide's sample."""
    moments: TableMoments | None = None
    guide: GuidedTable | None = None
    roots: Floats | None = None
    """Each row, centred and scaled, times the square root of its weight and its curvature at the pilot.

    Their outer products estimate the guide's exact curvature, which shows how far off this sample's Hessian is. It is
    None without a guide.
    """


Samples = Callable[[], Iterable[TableSample]]
"""A function that gives a window's samples. It may be called several times."""


def known_rows(table: PeeledTable, guide: GuidedTable | None) -> tuple[Floats, Floats]:
    """The rows that were peeled from a table and from its guide, and how often each was inserted."""
    if guide is None:
        return table.sample, table.repeats
    return np.vstack([table.sample, guide.sample]), np.concatenate([table.repeats, guide.repeats])


def samples_of(reading: Reading) -> list[TableSample]:
    """A sample for each table that has given any rows."""
    samples, guided = [], reading.guided
    for label, table in enumerate(reading.peeled_tables.tables):
        # With a guide, `rest` is the table peeled after the rows of the guide's sample were subtracted from it.
        rest, guide = (guided.rest.tables[label], guided.tables[label]) if guided else (table, None)
        values, repeats = known_rows(rest, guide)
        if len(values):
            drawn, _, roots = guide.influence_at(rest, values) if guide else (np.zeros(len(values)), None, None)
            missed = rest.hidden and rest.hidden / (rest.hidden + rest.repeats.sum())
            moments = reading.moments[label] if reading.moments else None
            problem = table.problem(values, np.ones(len(values)))
            samples.append(TableSample(problem, repeats, 1 - (1 - drawn) * missed, table, moments, guide, roots))
    return samples
