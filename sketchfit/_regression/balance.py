"""Computes the **balance** of a parameter: the effective share of a window's rows that determine it.

A parameter of least squares is a sum of the targets with some weights d, and its balance is mean(|d|)² / mean(d²). That
is 4q(1 − q) for a 0/1 feature that is 1 in a share q of the rows, and 0.64 for a normally distributed one, in any
units. Robust errors are far too small while a small group has hardly any rows or positive labels. So sequential
intervals, which stay valid however often they are checked, are made wider where the balance is low.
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
    """Each parameter's balance, from a window's distinct rows or else its sampled ones. NaN if that fails.

    `basis` is the solver's centred and scaled coordinates, and `reading` is what was read out of the sketch.
    """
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
    """The balances of many small windows, with one row for each. They are NaN for a window that is not solved.

    `shares` is each row's share of its window's weight.
    """
    balances, solved = np.full(fits.parameters.shape, np.nan), np.flatnonzero(fits.solved)
    directions = np.linalg.solve(grams(fits.columns, shares, segments)[solved], fits.to_input[solved].swapaxes(1, 2))
    for at, own in zip(solved, directions, strict=True):
        rows = segments.slices[at]
        balances[at] = _balance(fits.columns[:, rows].T.copy() @ own, shares[rows])
    return balances


def _balance(pulls: Floats, shares: Floats) -> Floats:
    """Computes mean(|d|)² / mean(d²) for each column d of `pulls`, which it overwrites."""
    sizes = shares @ np.abs(pulls, out=pulls)
    return np.minimum(sizes**2 / (shares @ np.square(pulls, out=pulls)), 1)
