"""Fits a pilot (a first model, which tells the sketch which rows matter) on a quick sample of large files.

## A pilot from a sample of the files

Without keys, windows or `--upsert`, `--precise` first fits a pilot to rows from four places in large files. One pass is
then usually enough. This does not apply to squared, l1 or quantile loss.
"""

from __future__ import annotations

import numpy as np

from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import read_split
from sketchfit._losses import SmoothLoss
from sketchfit._pilots.given import GivenPilots
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.pilots import pilot_of
from sketchfit._regression.reading.cells import Cells, read_cells
from sketchfit._sketch.rows import INSERT, Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch

_SAMPLED_SPLITS = 4  # a split is a range of a file. An input with fewer splits is cheap to read again
_NAME = "a glimpse of the files"


def pilot_from_sample(plan: FilePlan, shape: Shape, options: FitOptions) -> GivenPilots | None:
    """A pilot fitted on the first rows of a few splits, or None if it would not help.

    Least squares is exact without a pilot. For l1 and quantile loss, a sample's fit is too rough: they need a pilot
    that was fitted on the whole input, in an earlier pass.
    """
    is_helped = isinstance(loss_of(options), SmoothLoss) and not is_quadratic(options)
    if not is_helped or plan.spec.upsert or len(plan.splits) < _SAMPLED_SPLITS:
        return None
    sketch, places = Sketch(shape), np.linspace(0, len(plan.splits) - 1, _SAMPLED_SPLITS).round().astype(int)
    for split in (plan.splits[place] for place in places):
        if first := next(read_split(split, plan.spec), None):
            sketch.apply(_spaced_inserts(first.batch.rows, shape.most_kept // _SAMPLED_SPLITS))
    if not shape.cluster_field and _has_few_distinct_rows(sketch, options):
        return None
    analysis = analyse(sketch, options)
    pilot = None if analysis.model.warnings else pilot_of(analysis, _NAME)
    return GivenPilots(_NAME, {None: pilot}) if pilot else None


def _has_few_distinct_rows(sketch: Sketch, options: FitOptions) -> bool:
    """Whether most rows repeat others, so that all the data is likely to be fitted exactly from its distinct rows."""
    # Only a large sketch counts its distinct rows (its cells), so `outgrow` turns a copy of this small one into that.
    (large := sketch.copy()).outgrow()
    cells = read_cells(large.contents(), loss_of(options))
    return isinstance(cells, Cells) and 2 * len(cells) <= sketch.rows


def _spaced_inserts(rows: Rows, most: int) -> Rows:
    """At most `most` of the inserts, evenly spaced."""
    inserts = np.flatnonzero(rows.signs == INSERT)
    return rows[inserts[:: len(inserts) // most + 1]]
