"""Reads all that a fit can use out of a sketch: its stored changes, or else its buckets and the sums beside them.

A bucket holds the sums of the rows that are hashed to it, and a table is the buckets of one class, or of all rows.
Peeling reads back each row that is alone in a bucket, and subtracts it from its other buckets. The rows that come out
are the sample. Beside its buckets, a large sketch may keep:

- the moments, which are the sums of the products of every two columns;
- the cells, which are sums for each distinct row;
- sums for each cluster, and for each absorbed level (a value of `--absorb`);
- a guide, which is a second sample and more sums that are taken with a pilot (an earlier model of similar data).

The paper's estimator is `--estimator paper`, the algorithm of Munteanu, Omlor and Woodruff.

## Why moments were not used

If a large window cannot use its [moments](docs/explanation/method.md#exact-sums-beside-the-buckets), it is fitted from
its buckets alone, and `moments.reason` says why:

- **The window has add events,** which do not carry the row's other values. Send updates instead. `moments.code` is then
  `add_events`.
- **No rows could have the window's moments.** Some deletes carry other values than their rows had. Correct the source,
  or use `--upsert`. A small mismatch goes unnoticed, and moves the fit as a wrong row would.
- **Some rows were sketched by release 0.1 or 0.2.** Read them again. A cumulative stream needs a new `--output` for
  that.
- **A feature varies too little.** For logistic loss, the moments round features to about 10⁻⁹. Multiply the feature by
  a power of ten.
- **The sample averages the rows that share an id.** See the warning `duplicate_ids`. Least squares still uses the
  moments.

## Why a pilot was not used

`pilot.reason` gives one of these:

- **The window has add events.** Send updates instead.
- **Parts were sketched with different pilots.** The pilot option changed while the window was open, sketches were
  merged without `--precise`, or two workers of a cluster each chose a pilot at the same moment.
- **There is no model for this key.** The key is new, or had only one class.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchfit._base.jit import kernel
from sketchfit._base.messages import HAS_ADDS
from sketchfit._base.weighted import Floats
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.reading.absorbed import AbsorbedLevels, levels_of_rows, read_levels
from sketchfit._regression.reading.cells import Cells, read_cells
from sketchfit._regression.reading.clusters import ClusterParts, clusters_of_changes, read_clusters
from sketchfit._regression.reading.guided import PeeledGuide, read_guided
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.tables import PeeledTables, read, read_kept
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.group_tables import CLUSTERS, LEVELS
from sketchfit._sketch.loose import cancelled
from sketchfit._sketch.loose_buckets import buckets_of
from sketchfit._sketch.moments import COARSE
from sketchfit._sketch.netting import net, values_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import VALUES, Shape
from sketchfit._sketch.sketch import Sketch, kept_records
from sketchfit._sketch.wire import Contents, digest

if TYPE_CHECKING:
    from sketchfit._regression.inference.sketch_errors import Inherited

NO_PILOT = "no pilot was given"

_WITH_ADDS = "the window has add events, which moments cannot follow: send updates instead"
_PAPER = "the paper's estimator uses none"
_NARROW = 1024 * COARSE  # the least range of a feature for which the rounded moments of logistic loss will do
_COMPLETE: dict[str, Any] = {
    "why_no_moments": "every row was read back, so none are needed",
    "why_unguided": "every row was read back, so none is needed",
}


@dataclass(eq=False, slots=True)
class Reading:
    """All that was read from one sketch for a fit. Each `why_*` field says why its part is missing."""

    shape: Shape
    rows: int
    stored_rows: int
    """The number of buckets that are not zero."""
    digest: str
    buckets: Buckets | None
    """The buckets, which are kept only for the paper's estimator, because they are as large as the sketch."""
    peeled_tables: PeeledTables
    """The result of peeling the sketch's own buckets, without using the guide."""
    largest: Floats
    """Each column's largest magnitude among the rows that were read back, before rounding where that is known."""
    moments: list[TableMoments] | None = None
    why_no_moments: str | None = None
    pilot: Pilot | None = None
    guided: PeeledGuide | None = None
    why_unguided: str | None = None
    inherited: Inherited | None = None
    """The sketch error that the rows already have, if they were themselves read from sketches."""
    cells: Cells | None = None
    why_no_cells: str | None = None
    clusters: ClusterParts | None = None
    """A function that yields the rows or sums by cluster, if the sketch has any."""
    levels: AbsorbedLevels | None = None
    """The absorbed levels, or None if there are none or too many."""
    orphan_groups: int = 0
    """The number of cells, clusters and levels from which rows that they never had were deleted."""
    of_sum: Reading | None = None
    """The reading of the plain sum of several sketches, if this reading's rows were sampled from those sketches."""

    @property
    def complete(self) -> bool:
        """Whether the features and the target of every row are known."""
        if self.cells and self.cells.one_target_each:
            return True
        return (self.guided.rest if self.guided else self.peeled_tables).complete and not self.inherited

    @property
    def determines_fit(self) -> bool:
        """Whether every row or cell is known, so that the fit is that of all rows unless the input is broken."""
        return self.complete or bool(self.cells)

    @property
    def has_every_row(self) -> bool:
        """Whether the peeled tables alone hold all of the window's rows."""
        return self.peeled_tables.complete and not self.inherited

    @property
    def rows_with_weight(self) -> float:
        """The number of rows with a weight above 0, for a numeric target. A large window's sample estimates it."""
        table = (reading := self.of_sum or self).peeled_tables.tables[0]
        if (weights := table.columns(table.sample)[2]) is None or weights.all():
            return reading.rows
        return float(reading.rows * (table.repeats @ (weights > 0)) / table.repeats.sum())

    @property
    def sampled(self) -> int:
        """The number of rows that were read back exactly."""
        return (self.guided or self.peeled_tables).sampled

    def needs_sample_for_errors(self, options: FitOptions) -> bool:
        """Whether least squares on the moments must estimate its errors from the sample."""
        return options.robust_errors and not (self.cells or self.clusters or self.shape.cluster_field)

    def about_pilot(self) -> dict[str, Any]:
        """A snapshot's field `pilot`."""
        name, hashed = (self.pilot.name, self.pilot.digest) if self.pilot else (None, None)
        return {"used": self.pilot is not None, "source": name, "digest": hashed, "reason": self.why_unguided}

    def about_moments(self) -> dict[str, Any]:
        """A snapshot's field `moments`."""
        about = {"used": self.moments is not None, "reason": self.why_no_moments}
        return about | {"code": HAS_ADDS} if self.why_no_moments == _WITH_ADDS else about

    def about_cells(self) -> dict[str, Any] | None:
        """A snapshot's field `cells`, or None if no cells were looked for, as when every row was read back."""
        if self.cells is None and self.why_no_cells is None:
            return None
        return {"used": bool(self.cells), "count": len(self.cells) if self.cells else None, "reason": self.why_no_cells}


def reading_of(sketch: Sketch, options: FitOptions, with_cells: bool = True) -> Reading:
    """Reads one sketch. Without `with_cells`, a large sketch's distinct rows are not used."""
    return _of_buckets(sketch, options, with_cells) if sketch.has_buckets else readings_of([sketch], options)[0]


def readings_of(sketches: Sequence[Sketch], options: FitOptions) -> list[Reading]:
    """Reads many sketches. Adjacent small ones of one shape are read together, which is faster."""
    readings: list[Reading] = []
    for (_, has_buckets), run in groupby(sketches, attrgetter("shape", "has_buckets")):
        if has_buckets or options.estimator == "paper":
            readings += [_of_buckets(each, options) for each in run]
        else:
            readings += _of_changes(list(run))
    return readings


def _of_changes(sketches: list[Sketch]) -> Iterator[Reading]:
    """Reads small sketches of one shape from their stored changes."""
    records = kept_records(sketches)
    digests = [(len(buckets), digest(buckets)) for buckets in buckets_of(records)]  # the buckets are freed at once
    for sketch, (stored_rows, hashed), entries in zip(sketches, digests, net(records), strict=True):
        rows = len(entries.counts) if entries.is_plain else int(entries.counts.sum())
        tables = read_kept(entries, records.shape)
        largest = _largest(tables, sketch)
        reading = Reading(records.shape, rows, stored_rows, hashed, None, tables, largest, **_COMPLETE)
        yield _with_groups_of_rows(reading, sketch) if records.shape.group_fields else reading


def _with_groups_of_rows(reading: Reading, sketch: Sketch) -> Reading:
    """Adds a small sketch's clusters and absorbed levels to its reading."""
    sums, shape = clusters_of_changes(sketch), sketch.shape
    assert isinstance(sums.data, Rows)
    levels = levels_of_rows(sums.data, shape) if shape.absorb else None
    return replace(reading, clusters=lambda: [sums], levels=levels, orphan_groups=sums.orphan_groups)


def _of_buckets(sketch: Sketch, options: FitOptions, with_cells: bool = True) -> Reading:
    """Reads a sketch from its buckets, and from the sums that it keeps beside them."""
    shape, paper = sketch.shape, options.estimator == "paper"
    contents = sketch.contents() if sketch.has_buckets else Contents(sketch.buckets(), b"", None)
    buckets, rows = contents.buckets, int(contents.buckets.counts.sum()) // shape.copies
    summary = shape, rows, len(buckets), digest(buckets), buckets if paper else None
    peeled_tables = read(buckets, by_key=not paper, in_place=not (paper or contents.guides))
    largest = _largest(peeled_tables, sketch)
    if peeled_tables.complete:
        reading = Reading(*summary, peeled_tables, largest, **_COMPLETE)
    elif paper:
        return Reading(*summary, peeled_tables, largest, None, _PAPER, why_unguided=_PAPER)
    else:
        reading = Reading(*summary, peeled_tables, largest, *_moments_of(contents, peeled_tables, options))
        if isinstance(cells := read_cells(contents, loss_of(options)) if with_cells else None, Cells):
            reading.cells, reading.orphan_groups = cells, cells.orphan_groups
        else:
            reading.why_no_cells = cells

    if sums := read_clusters(contents, loss_of(options)):
        reading.clusters, reading.orphan_groups = lambda: [sums], reading.orphan_groups + sums.orphan_groups
    if shape.absorb and contents.moments and not contents.groups[LEVELS].is_past_limit:
        reading.levels = read_levels(contents.groups[LEVELS], contents.moments, shape, contents.groups.get(CLUSTERS))
        reading.orphan_groups += reading.levels.orphan_groups
    if not peeled_tables.complete:
        _add_guide(reading, contents, options)
    if shape.cluster_field and not (reading.pilot or is_quadratic(options)):  # the clusters' sums have a pilot
        reading.pilot, reading.why_unguided = (sums.pilot, None) if sums else (None, _why_unguided(contents))
    return reading


def _moments_of(
    contents: Contents, peeled_tables: PeeledTables, options: FitOptions
) -> tuple[list[TableMoments] | None, str | None]:
    """The moments of each table, or else why there are none."""
    if contents.moments is None:
        return None, "some of the window's rows were sketched by release 0.1 or 0.2, which kept no moments"
    if contents.moments.adds:
        return None, _WITH_ADDS
    if peeled_tables.duplicates and not is_quadratic(options):
        return None, "the sample averages the rows that share an id, and so disagrees with the moments"
    if contents.moments.grid.coarse and _has_narrow_columns(peeled_tables):
        return (
            None,
            f"a feature varies by less than {_NARROW:.0e}, too little for moments: multiply it by a power of ten",
        )
    moments = [TableMoments.of(contents.moments, table) for table in range(contents.moments.grid.tables)]
    if not _are_possible(moments, is_quadratic(options)):
        return None, "no rows could have the window's moments: some deletes do not match their rows"
    return moments, None


def _add_guide(reading: Reading, contents: Contents, options: FitOptions) -> None:
    """Reads the guide of the latest pilot if it is of use, and otherwise says why not."""
    guide = max(contents.guides, key=lambda each: each.pilot.tuning.generation, default=None)
    if reading.moments and is_quadratic(options) and not reading.needs_sample_for_errors(options):
        reading.why_unguided = "least squares is exact without one"
    elif reading.cells:
        reading.why_unguided = "the fit on the window's cells is exact without one"
    elif guide and not guide.adds and (guided := read_guided(contents.buckets, guide)).rest.is_usable:
        reading.pilot, reading.guided = guide.pilot, guided
    else:
        reading.why_unguided = _why_unguided(contents)


def _why_unguided(contents: Contents) -> str:
    """The reason that a snapshot gives for a sketch that has no usable guide."""
    if not contents.guides:
        return "parts of the window were sketched with different pilots, or with none" if contents.mixed else NO_PILOT
    if any(guide.adds for guide in contents.guides):
        return "the window has add events, which a pilot cannot follow"
    return "its sample does not agree with the sketch: some deletes do not match their rows"


def _largest(peeled_tables: PeeledTables, sketch: Sketch) -> Floats:
    """Each column's largest magnitude among the rows that were read back.

    If a column of a small sketch is all 0, the stored changes are used, since rounding may have erased tiny values.
    """
    largest = np.zeros(sketch.shape.columns - VALUES)
    for table in peeled_tables.tables:
        _raise_to_largest(table.sample, largest)
    if 0 in largest.tolist() and (kept := sketch.kept_changes(borrow=True)) is not None:
        return np.abs(values_of(cancelled(kept, sketch.shape), sketch.shape)).max(axis=0, initial=0)
    return largest


@kernel
def _raise_to_largest(rows: Floats, largest: Floats) -> None:
    """Raises each value of `largest` to the greatest magnitude in its column of `rows`."""
    for row in range(len(rows)):
        values = rows[row]
        for column in range(len(largest)):
            size = abs(values[column])
            largest[column] = size if size > largest[column] else largest[column]


def _has_narrow_columns(peeled_tables: PeeledTables) -> bool:
    """Whether some feature varies too little for the rounded moments of logistic loss."""
    ranges = (np.ptp(table.columns(table.sample)[0], axis=0) for table in peeled_tables.tables if len(table.sample))
    return any(((each > 0) & (each < _NARROW)).any() for each in ranges)


def _are_possible(tables: list[TableMoments], thoroughly: bool) -> bool:
    """Whether any rows could have these moments.

    Unless `thoroughly`, only the signs of weights and variances are checked.
    """
    if thoroughly:
        return all(table.root is not None or table.is_empty for table in tables)
    return all(table.weight >= 0 and (table.covariance.diagonal() >= 0).all() for table in tables)
