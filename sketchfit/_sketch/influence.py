"""Evaluates a pilot (an earlier model) at each row: the loss's slope and curvature, and the row's sampling score.

A delete must undo its insert on any machine. So each row's numbers come from additions, multiplications, divisions and
square roots in a fixed order, which IEEE 754 defines to the last bit, and the totals are sums of whole numbers. The
loops run across a tile (a block of 64 rows), so they vectorise without reordering anything.

The slope and the curvature are the first and second derivatives of a row's loss by its prediction. A row's size is
about the standard error of its prediction. Rows with high scores go into a second sample, the guided sample, which
`guide.py` describes. A pilot's `terms` have a row for the intercept and each feature, which begins with its centre, one
over its scale, and its coefficient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel_with, read_only
from sketchfit._base.weighted import Floats
from sketchfit._losses import loss_kind
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.lanes import LANES, prefetch
from sketchfit._sketch.pilot import Pilot, Tuning
from sketchfit._sketch.project import project
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sparse import lines_of
from sketchfit._sketch.word_arithmetic import mix, shift_right

UNITS = 2.0**24
"""The resolution of the gradient: each row's term is rounded to a multiple of 1 / UNITS."""

_MOST_SCORE = 2.0**40  # larger sampling scores are clipped
_MOST_UNITS = 2.0**40  # a larger term of the gradient is clipped: its row is so extreme that it will be sampled
_TILE = 64
_ROWS_AT_ONCE = _TILE * 2**12  # a float holds the sum of so many tiles exactly
_ROUNDER = 1.5 * 2.0**52  # adding it and taking it away rounds to a whole number
# `Influence.roots` are rounded and scaled so that most fit in 22 bits, which makes their products cheap to sum exactly.
_ROOT_UNITS, _MOST_ROOT_UNITS, _ROOT_STEP = 2.0**11, 2.0**30, 2.0**-8
_PREDICTION, _SIZE, _SLOPE, _ROOT, _SIGN, _CLASS = range(6)  # the rows of the scratch array `work`


@dataclass(frozen=True, eq=False)
class Influence:
    """What a pilot says about a batch of rows."""

    slopes: Floats
    """The loss's slope at each row's prediction, times the row's weight."""
    scores: Floats
    """How much each row could move the fit. This sets its probability of being sampled."""
    priorities: Floats
    """Each score divided by a uniform hash of the row's id.

    A row is stored in the guided sample if this is 1 or more.
    """
    totals: NDArray[np.object_]
    """The sum of the rows' `gradients` for each class, or for all rows, in multiples of 1 / `UNITS`.

    Deletes are subtracted.
    """
    roots: Floats
    """Each row, centred and scaled, times the square root of its weight and curvature, rounded to a few digits.

    The sum of the outer products of these rows, times `curvature_per_root`, is thus the loss's Hessian, in the unit
    of the `slopes`.
    """


def influence_of(rows: Rows, pilot: Pilot, shape: Shape) -> Influence:
    """Evaluates a pilot at each of the rows. `shape` gives the seed, and says whether the rows have classes."""
    salt = int(hash_ids([f"guide {shape.seed} {pilot.tuning.generation:.0f}"]).view(np.int64)[0])
    outputs, totals = np.empty((3, len(rows))), np.zeros((2, len(pilot.terms)), object)
    roots = np.empty((len(pilot.terms), len(rows)))
    scratch = np.zeros((len(pilot.terms), _TILE)), np.zeros((_CLASS + 1, _TILE))
    features, by_column = lines_of(rows.features)
    columns = (
        read_only(rows.ids.view(np.int64), np.int64),
        read_only(rows.signs, np.int8),
        features,
        read_only(rows.targets, np.float64),
        read_only(() if rows.weights is None else rows.weights, np.float64),
    )
    fixed = read_only(pilot.terms, np.float64), pilot.tuning, shape.logistic, salt
    # A pilot that was stored in the first format does not name its loss, which is then inferred.
    in_format_1 = "logistic" if shape.logistic else "l1" if pilot.tuning.above else "squared"
    evaluate = kernel_with(_evaluate_rows, loss_kind(pilot.loss or in_format_1).pilot_score)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        sums, stop = np.zeros((2, len(pilot.terms), _TILE)), min(start + _ROWS_AT_ONCE, len(rows))
        evaluate(*fixed, *columns, by_column, start, stop, *scratch, outputs, roots, sums)
        totals += sums.astype(np.int64).sum(axis=2).astype(object)
    totals[0] -= totals[1]  # all rows minus class 1 leaves class 0
    return Influence(outputs[0], outputs[1], outputs[2], totals[: shape.tables], roots.T)


def curvature_per_root(pilot: Pilot) -> float:
    """The factor that converts the squares of `Influence.roots` to curvature (the derivative of the slope)."""
    return 1 / (2 * pilot.tuning.doubt * (_ROOT_UNITS * _ROOT_STEP) ** 2)


def gradients(features: Floats, slopes: Floats, pilot: Pilot) -> Floats:
    """Each row's term of the gradient: its slope times 1 and times each of its centred and scaled features."""
    terms = np.column_stack([np.ones(len(slopes)), (features - pilot.terms[1:, 0]) * pilot.terms[1:, 1]])
    return np.rint(np.clip(terms * (slopes * UNITS)[:, None], -_MOST_UNITS, _MOST_UNITS)) / UNITS


def _evaluate_rows(
    score: Any,
    terms: Floats,
    tuning: Tuning,
    logistic: bool,
    salt: int,
    ids: NDArray[np.int64],
    signs: NDArray[np.int8],
    features: Floats,
    targets: Floats,
    weights: Floats,
    by_column: bool,
    start: int,
    stop: int,
    tile: Floats,
    work: Floats,
    outputs: Floats,
    roots: Floats,
    sums: Floats,
) -> None:
    """The compiled loop of `influence_of`, for the rows from `start` to `stop`. `score` is the loss's `pilot_score`.

    It writes the slopes, scores and priorities to `outputs`, fills `roots`, and adds the gradients to `sums`. `tile`
    and `work` are scratch arrays.
    """
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        _standardise(terms, features, by_column, first, count, tile)
        predictions, size_squares = work[_PREDICTION], work[_SIZE]
        for lane in range(0, _TILE, LANES):
            project(terms, tile, predictions, size_squares, lane)
        ours, slopes, scores, priorities = targets[first:], outputs[0, first:], outputs[1, first:], outputs[2, first:]
        for i in range(count):
            slopes[i], scores[i] = score(predictions[i], ours[i], math.sqrt(size_squares[i]), tuning)
        curvatures = work[_ROOT]
        curvatures[:] = 0
        # The curvature is the slope's change across the range in which the best prediction is likely to lie.
        for side in range(-1, 2, 2):
            for i in range(count):
                length = math.sqrt(size_squares[i])
                slope, _ = score(predictions[i] + side * tuning.doubt * length, ours[i], length, tuning)
                curvatures[i] += side * slope / (length + 1e-100)
        for i in range(count if len(weights) else 0):
            curvatures[i] *= weights[first + i] * tuning.per_weight
            slopes[i] *= weights[first + i] * tuning.per_weight
            scores[i] *= weights[first + i] * tuning.per_weight
        work[_SIGN] = 0
        own_ids, own_signs = ids[first:], signs[first:]
        for i in range(count):
            scores[i] = min(scores[i] * tuning.gain, _MOST_SCORE)
            priorities[i] = scores[i] * 2.0**53 / (shift_right(mix(own_ids[i] ^ salt), 11) + 1)
        for i in range(count):
            work[_SLOPE, i], work[_SIGN, i], work[_CLASS, i] = slopes[i] * UNITS, own_signs[i], ours[i] * logistic
        _add_gradients(tile, work, sums)
        _write_roots(tile, curvatures, first, count, roots)


@helper
def _standardise(terms: Floats, features: Floats, by_column: bool, first: int, size: int, tile: Floats) -> None:
    """Copies `size` rows into `tile` by column, centred and scaled, after a first column of ones."""
    tile[0] = 1
    for column in range(len(terms) - 1):
        centre, scale, target = terms[column + 1, 0], terms[column + 1, 1], tile[column + 1]
        if by_column:
            source = features[column, first:]
            for ahead in range(_TILE, 2 * _TILE, LANES):
                prefetch(source, ahead)
            for i in range(size):
                target[i] = (source[i] - centre) * scale
        else:
            rows = features[first:]
            for i in range(size):
                target[i] = (rows[i, column] - centre) * scale


@helper
def _add_gradients(tile: Floats, work: Floats, sums: Floats) -> None:
    """Adds a tile's rounded gradient terms to `sums`: to `sums[0]` for all rows, and to `sums[1]` for class 1."""
    slopes, signs, classes = work[_SLOPE], work[_SIGN], work[_CLASS]
    for column in range(len(tile)):
        values, of_all, of_ones = tile[column], sums[0, column], sums[1, column]
        for i in range(_TILE):
            term = (max(min(values[i] * slopes[i], _MOST_UNITS), -_MOST_UNITS) + _ROUNDER - _ROUNDER) * signs[i]
            of_all[i] += term
            of_ones[i] += term * classes[i]


@helper
def _write_roots(tile: Floats, curvatures: Floats, first: int, size: int, roots: Floats) -> None:
    """Writes `Influence.roots` for a tile: each row times the square root of its curvature, rounded."""
    for i in range(size):
        curvatures[i] = math.sqrt(abs(curvatures[i])) * _ROOT_UNITS if abs(curvatures[i]) < 1e100 else 0.0
    for column in range(len(tile)):
        values, target = tile[column], roots[column, first:]
        for i in range(size):
            units = max(min(values[i] * curvatures[i], _MOST_ROOT_UNITS), -_MOST_ROOT_UNITS)
            target[i] = (units + _ROUNDER - _ROUNDER) * _ROOT_STEP
