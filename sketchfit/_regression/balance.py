"""The **balance** of a parameter: the share of a window's rows that decide it, in effect.

A parameter of least squares is a sum of the targets with some weights d, and its balance is mean(|d|)² / mean(d²). That
is 4q(1 − q) for a flag that a share q of the rows have, and 0.64 for a normal feature, in any units. Robust errors are
far too small while a small group has hardly any rows or events, so a sequential interval needs to know of it.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import gram
from sketchfit._regression.reading.samples import samples_of
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.segments import Segments
from sketchfit._regression.solvers.basis import Basis
from sketchfit._regression.solvers.compiled import Fits, grams


def balance_of(basis: Basis, reading: Reading) -> Floats:
    """Each parameter's balance, from a window's cells or else its real rows. It is NaN where those do not tell it."""
    unknown, cells = np.full(len(basis.to_input), np.nan), reading.cells
    if cells:
        parts = [(cells.problem.design, cells.problem.weights)]
    else:
        parts = [
            (each.problem.design, each.problem.weights * each.repeats / each.chances) for each in samples_of(reading)
        ]
    if not parts:
        return unknown
    rows, shares = np.vstack([basis.rows_of(design) for design, _ in parts]), np.concatenate([own for _, own in parts])
    shares /= shares.sum()
    try:
        directions = Factor(gram(rows, shares)).solve(basis.to_input.T)
    except np.linalg.LinAlgError:
        return unknown
    return _balance(rows @ directions, shares)


def balances_of(fits: Fits, shares: Floats, segments: Segments) -> Floats:
    """A line of balances for each window that is solved."""
    balances, solved = np.full(fits.parameters.shape, np.nan), np.flatnonzero(fits.solved)
    directions = np.linalg.solve(grams(fits.columns, shares, segments)[solved], fits.to_input[solved].swapaxes(1, 2))
    for at, own in zip(solved, directions, strict=True):
        rows = segments.slices[at]
        balances[at] = _balance(fits.columns[:, rows].T.copy() @ own, shares[rows])
    return balances


def _balance(pulls: Floats, shares: Floats) -> Floats:
    """Overwrites the `pulls`, which have a column for each parameter."""
    sizes = shares @ np.abs(pulls, out=pulls)
    return np.minimum(sizes**2 / (shares @ np.square(pulls, out=pulls)), 1)
