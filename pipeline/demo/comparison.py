"""Compares the demo's models with exact fits on all the rows of their windows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pipeline.demo.events import flights
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.times import BEGINNING
from sketchfit._events.batch import EventBatch
from sketchfit._input.records import decode_records
from sketchfit._regression.model import fit_rows, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.document import span_of, window_of

if TYPE_CHECKING:
    from pipeline.job import Job

_LEGEND = "The loss ratio compares each model with a fit on all of its window's rows: 1 is as good."


def comparison(job: Job) -> str:
    """A table of the demo's models, each with its loss as a ratio to that of a fit on all rows."""
    completed = decode_records(flights().drop_null(), job.options.spec).batch
    table = [["window from", "rows", "exact", "intercept", *job.options.shape.features, "loss ratio"]]
    table += [_line(snapshot, completed) for snapshot in SnapshotFolder(job.output)]
    widths = [max(len(line[column]) for line in table if column < len(line)) for column in range(len(table[0]))]
    lines = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in table]
    return "\n".join(["", *lines, "", _LEGEND, ""])


def _line(snapshot: Snapshot, completed: EventBatch) -> list[str]:
    """One snapshot's line of the table. `completed` holds every flight that arrived, with its true values."""
    name = f"{span_of(snapshot.fields)['start'].removesuffix('T00:00:00Z')} {snapshot.key or ''}".strip()
    line = [name, f"{snapshot.rows:,}", "yes" if snapshot.fields["exact"] else "no"]
    if snapshot.coefficients is None:
        return [*line, snapshot.status]
    ours = np.array([snapshot.intercept, *snapshot.coefficients.values()])

    window, times = window_of(snapshot.fields), completed.times
    assert window is not None and times is not None
    chosen = (times >= (BEGINNING if window.cumulative else window.start)) & (times < window.end)
    if completed.key_codes is not None and snapshot.key is not None:
        chosen &= completed.key_codes == completed.keys.index(snapshot.key)
    rows = completed.rows[chosen]
    options = FitOptions(**snapshot.fields["options"])
    best = fit_rows(rows.features, rows.targets, options, rows.weights)
    loss, least = (mean_loss(rows.features, rows.targets, options, each, rows.weights) for each in (ours, best))
    return [*line, *(f"{value:.4f}" for value in ours), f"{loss / least:.4f}" if least > 0 else "-"]
