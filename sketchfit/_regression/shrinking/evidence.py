"""Extracts each key's evidence: the data from which `--shrink_keys` learns the distribution of keys' coefficients.

That distribution is the prior, towards whose mean each key is then drawn. A key with few rows contributes them all. A
key with many contributes a summary: a few artificial rows that have its gradient and Hessian.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.options import FitOptions, smooth_loss_of
from sketchfit._regression.reading.tables import read_kept, stacked
from sketchfit._regression.reading.whole import reading_of
from sketchfit._regression.segments import Segments
from sketchfit._regression.shrinking.key_rows import KeyRows, rows_standing_for
from sketchfit._regression.shrinking.posterior import modes_of
from sketchfit._regression.status import WITH_ROWS, status_of, status_of_tables
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.netting import net
from sketchfit._sketch.sketch import Sketch, kept_records

# A key is summarised if it has this many effective rows for each coefficient. With fewer, its loss is far from a
# quadratic. The effective rows are fewer than the real ones if an outcome is rare or the weights are small.
_SUMMARISED = 40
_MOST_BYTES = 2**22  # the total size of the small sketches that are read in one batch


class Evidence(NamedTuple):
    """One key's data for learning the prior: its rows or, if `is_summary`, a few made-up ones that stand for them."""

    key: str
    rows: int
    lines: Floats
    """The rows, transposed: a line for each column of the design, and then the offsets, the targets and the weights."""
    is_summary: bool


def evidence_of(sketches: Iterable[tuple[str, Sketch]], options: FitOptions) -> list[Evidence]:
    """The evidence of those keys that have usable rows."""
    found: list[Evidence] = []
    with one_thread(), np.errstate(all="ignore"):
        for keys, rows in _rows_of(sketches, options):
            is_large = rows.effective_rows >= (2 if rows.loss.is_quadratic else _SUMMARISED) * rows.width
            summaries = _summaries(rows.only(is_large))
            lines = np.vstack([rows.columns, rows.offsets, rows.targets, rows.weights])
            for key, count, own, large in zip(keys, rows.counts, rows.segments.slices, is_large.tolist(), strict=True):
                found.append(Evidence(key, int(count), next(summaries) if large else lines[:, own].copy(), large))
    return [each for each in found if np.isfinite(each.lines).all()]


def rows_in(evidence: Sequence[Evidence], loss: SmoothLoss) -> KeyRows:
    """Concatenates the evidence of many keys."""
    lines, lengths = np.hstack([each.lines for each in evidence]), [each.lines.shape[1] for each in evidence]
    marks, counts = np.repeat([each.is_summary for each in evidence], lengths), [each.rows for each in evidence]
    by_row = lines[:-3], lines[-3], lines[-2], lines[-1]
    return KeyRows(loss, *by_row, Segments(lengths), np.array(counts, float), marks if marks.any() else None)


def _rows_of(sketches: Iterable[tuple[str, Sketch]], options: FitOptions) -> Iterator[tuple[list[str], KeyRows]]:
    """Yields batches of keys with their usable rows. Small sketches are read together, and large ones alone."""
    loss, small, size = smooth_loss_of(options), list[tuple[str, Sketch]](), 0
    for key, sketch in sketches:
        if not sketch.has_buckets:
            small.append((key, sketch))
            if (size := size + sketch.nbytes) >= _MOST_BYTES:
                yield from _kept_rows(small, loss)
                small, size = [], 0
        elif status_of(reading := reading_of(sketch, options), loss) in WITH_ROWS:
            with suppress(np.linalg.LinAlgError):  # its own snapshot will say that it has failed
                problem = rows_standing_for(reading, options)
                yield [key], KeyRows.of(problem, Segments([len(problem)]), [reading.rows], loss)
    yield from _kept_rows(small, loss) if small else ()


def _kept_rows(sketches: list[tuple[str, Sketch]], loss: SmoothLoss) -> Iterator[tuple[list[str], KeyRows]]:
    """Yields one batch with the keys and rows of these small sketches, or nothing if none has usable rows."""
    records = kept_records([sketch for _, sketch in sketches])
    read = zip(sketches, (read_kept(entries, records.shape) for entries in net(records)), strict=True)
    if usable := {key: tables for (key, _), tables in read if status_of_tables(tables, loss) in WITH_ROWS}:
        yield [*usable], KeyRows.of(*stacked([*usable.values()]), [each.sampled for each in usable.values()], loss)


def _summaries(rows: KeyRows) -> Iterator[Floats]:
    """Yields for each key a few made-up rows whose squared loss has the key's gradient and Hessian near its own fit."""
    linear = rows.offsets if rows.loss.is_quadratic else _rough_fit(rows)
    curvatures = rows.loss.information(linear, rows.targets).clip(min=1e-12)
    working = linear - rows.offsets - rows.loss.derivatives(linear, rows.targets)[0] / curvatures
    lines = np.vstack([rows.columns, working]) * np.sqrt(rows.weights * curvatures)
    for own in rows.segments.slices:
        *columns, targets = np.asarray(np.linalg.qr(lines[:, own].T, mode="r")).T
        yield np.vstack([*columns, 0 * targets, targets, np.ones(len(targets))])


def _rough_fit(rows: KeyRows) -> Floats:
    """Each row's prediction by its key's own fit, with a ridge that only keeps it finite."""
    segments, shares = rows.segments, rows.segments.shares(rows.weights)
    columns = rows.columns - segments.per_row(centres := segments.sums(rows.columns * shares))
    deviations = np.sqrt(segments.sums(columns**2 * shares))
    # `modes_of` has a standard normal prior, which scaling the columns up turns into a weak ridge.
    columns *= segments.per_row(np.where(deviations > 1e-10 * np.abs(centres), 3 / deviations, 0))
    columns[0] = 10
    offsets = rows.offsets + segments.per_row(rows.constants - segments.sums(rows.offsets * shares))
    scaled = replace(rows, columns=columns, offsets=offsets)
    return scaled.linear(modes_of(scaled, None, scale=None, tolerance=0.1).coefficients)
