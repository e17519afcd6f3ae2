"""Fits a merge of sketches precisely, by taking the rows of each input instead of only their sum.

The inputs are called parts. The fit of their sum serves only as a pilot: an earlier model that tells a sketch which
rows to sample. All parts then go into one larger sketch, the **pool**: a small part's changes as they are, and a large
part's weighted rows. The pool stores the rows themselves while they fit, and beyond that samples them with the latest
fit as its pilot. A sketch error is how far a fit is likely to be from one on all rows. The large parts' sketch errors
are independent, and are added to the pool's own. The code calls them `inherited`.

An `Analysis` is a model with its `Reading`, which is what was read out of its sketch: all rows or a sample, and perhaps
`cells` (distinct rows) or `moments` (exact sums of products of columns). A large sketch sums its rows into buckets, and
more buckets give a larger sample.

## Precise merges

Adding sketches can lose precision: if the sum is a large window, it is fitted from a sample of its rows, even if each
input was exact. It also loses what `--precise` added to its inputs, because they had different pilots (earlier models).
So `merge --precise` puts each input's rows into a new sketch, with up to eight times the buckets if `--memory` allows.

It cannot do that if a large input is subtracted, or if there are large inputs and one input deletes another's rows.
Then the plain sum is fitted, and `pilot.reason` says why.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sketchfit._base.limits import MOST_PASSES
from sketchfit._regression.analysis import Analysis, estimate_of
from sketchfit._regression.inference.sketch_errors import Inherited
from sketchfit._regression.model import analyse_reading
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.pilots import pilot_of
from sketchfit._regression.precision import excess_loss_of, needs_another_pass
from sketchfit._regression.reading.clusters import ClusterSums, clusters_of_changes, read_clusters
from sketchfit._regression.reading.samples import TableSample, samples_of
from sketchfit._regression.reading.tables import read_kept
from sketchfit._regression.reading.whole import Reading, reading_of
from sketchfit._regression.solvers.solve import Fit
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.loose import opposite
from sketchfit._sketch.netting import net
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import MAX_MAGNITUDE, Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch, kept_records

Parts = Callable[[], Iterable[tuple[Sketch, int]]]
"""Reads the parts, one at a time, each with 1 if it is added and -1 if it is subtracted."""

_MOST_GROWTH = 8  # the pool has at most this many times the parts' buckets
# The memory that a fit takes for each of the pool's buckets: a multiple of the bucket's size, and a minimum in bytes.
_MEMORY_FACTOR, _LEAST_BYTES = 8, 2800
_SOURCE = "the parts of the merge, side by side"
_GUIDED = {"used": True, "source": _SOURCE, "digest": None, "reason": None}  # the snapshot's field `pilot`


class _CannotPool(Exception):
    """Raised if the parts' rows cannot be used in place of their sum. Its message says why."""


def fit_union(whole: Analysis, parts: Parts, memory: int) -> tuple[Analysis, Pilot | None]:
    """Refits a merge from its parts, given the analysis `whole` of their sum. Also returns a pilot, if it makes one."""
    # The sum's coefficients are exact here. Only its clustered standard errors need the parts, which have pilots.
    if whole.reading.cells or whole.reading.complete:
        model = analyse_reading(_with_clusters(whole.reading, whole, parts), whole.options).model
        return replace(whole, model=replace(model, pilot=_GUIDED)), pilot_of(whole, _SOURCE, same_rows=True)
    if whole.moments:  # least squares on the sum is exact too, and only its robust errors can gain
        with suppress(_CannotPool):
            model = analyse_reading(whole.reading, whole.options, partial(_samples, parts, whole.options)).model
            return replace(whole, model=replace(model, pilot=_GUIDED)), None
    best, before = whole, None
    for number in range(2, MOST_PASSES + 1):
        if (pooled := _fit_pool(whole, best, parts, memory)) is None:
            break
        if isinstance(pooled, str):
            return replace(whole, model=replace(whole.model, pilot=whole.model.pilot | {"reason": pooled})), None
        best, reading = pooled, pooled.reading
        # The weights of large parts' rows are tuned to the previous fit, which at first is only the sum's rough one. So
        # they always get a second round.
        is_first = number == 2 and reading.inherited
        if not is_first and (reading.peeled_tables.complete or not needs_another_pass(best, number, before)):
            break
        before = excess_loss_of(best)
    if best is whole:
        return whole, None
    sampled = {name: best.model.sketch[name] for name in ("sampled_rows", "solver_rows")}
    found = whole.event_warnings if best.reading.inherited else []
    model = replace(
        best.model,
        rows=whole.model.rows,
        warnings=found + [each for each in best.model.warnings if each["code"] not in {own["code"] for own in found}],
        sketch=whole.model.sketch | sampled,
        pilot=_GUIDED if best.reading.inherited else best.model.pilot,
    )
    return replace(best, model=model), pilot_of(best, _SOURCE, same_rows=True, shape=whole.reading.shape)


def _fit_pool(whole: Analysis, latest: Analysis, parts: Parts, memory: int) -> Analysis | str | None:
    """Fills and fits the pool, guided by the `latest` fit.

    Returns a reason instead if the parts cannot be pooled, and None if the fit fails.
    """
    shape = _pool_shape(whole.reading.shape, whole.model.rows, memory)
    if (solved := latest.solved()) is None:
        return None
    pool = Sketch(shape)
    pool.follow(filter(None, [pilot_of(latest, _SOURCE, same_rows=True, shape=shape)]))
    try:
        with one_thread(), np.errstate(all="ignore"):
            inherited = _fill(pool, parts, whole, solved.fit)
    except _CannotPool as why:
        return f"the parts could not be fitted side by side, because {why}"
    except np.linalg.LinAlgError:
        return None
    reading = _with_clusters(
        replace(reading_of(pool, whole.options, with_cells=False), inherited=inherited, of_sum=whole.reading),
        whole,
        parts,
    )
    del pool
    analysis = analyse_reading(reading, whole.options, partial(_samples, parts, whole.options) if inherited else None)
    return analysis if analysis.model.status == "ok" else None


def _with_clusters(reading: Reading, whole: Analysis, parts: Parts) -> Reading:
    """The reading with the sums for clustered standard errors taken from each part separately.

    Those sums can depend on a part's pilot, and each part may have another one.
    """

    def clusters() -> Iterator[ClusterSums | None]:
        for part, sign in parts():
            own = (
                read_clusters(part.contents(), loss_of(whole.options))
                if part.has_buckets
                else clusters_of_changes(part)
            )
            yield own and replace(own, sign=sign)

    if not (fields := whole.reading.shape.cluster_field):
        return reading
    return replace(reading, shape=replace(reading.shape, cluster_field=fields), clusters=clusters)


def _pool_shape(shape: Shape, rows: int, memory: int) -> Shape:
    """The shape of the pool: weighted, and with as many more buckets than the parts as `memory` allows."""
    pool = replace(
        shape.of_buckets, weighted=True, buckets=min(_MOST_GROWTH * shape.buckets, max(shape.buckets, 2**15))
    )
    held = max(_MEMORY_FACTOR * pool.bucket_bytes, _LEAST_BYTES)
    while pool.buckets > shape.buckets and held * pool.expected_buckets(rows) > memory:
        pool = replace(pool, buckets=max(pool.buckets * 3 // 4, shape.buckets))
    return pool


def _samples(parts: Parts, options: FitOptions) -> Iterator[TableSample]:
    """Yields the rows that were read back from each part, from which the standard errors are computed."""
    for part, sign in parts():
        reading = reading_of(part, options, with_cells=False)
        if sign < 0 or reading.peeled_tables.orphans or not reading.peeled_tables.is_usable:
            raise _CannotPool("one of them is subtracted, changes rows that it does not hold, or gave no sample")
        yield from samples_of(reading)


def _fill(pool: Sketch, parts: Parts, whole: Analysis, latest: Fit) -> Inherited | None:
    """Adds every part's rows to the pool. Returns the sketch error that large parts bring, or None if all are small.

    Raises `_CannotPool` if the parts cannot be combined. An orphan is a delete or change of a row that its part lacks.
    """
    inherited: Inherited | None = None
    has_orphans, options = False, whole.options
    for number, (part, sign) in enumerate(parts()):
        if (rows := part.kept_changes()) is not None:
            has_orphans |= sign < 0 or read_kept(net(kept_records([part]))[0], part.shape).orphans > 0
            rows = replace(rows, weights=np.abs(rows.signs, dtype=float)) if rows.weights is None else rows
            rows = replace(rows, groups=None)
            pool.apply(rows if sign > 0 else opposite(rows, part.shape))
        elif sign < 0:
            raise _CannotPool("a large sketch is subtracted")
        elif is_quadratic(options):  # the fit would treat the moments of the pool's sampled rows as exact
            raise _CannotPool("least squares is fitted from the sum of their moments")
        else:
            reading = reading_of(part, options, with_cells=False)
            if not reading.peeled_tables.is_usable:
                raise _CannotPool("no row could be read from one of them")
            has_orphans |= reading.peeled_tables.orphans > 0
            problem = (estimate := estimate_of(reading, options, latest.parameters)).problem
            inherited = (inherited or Inherited.none(latest.basis, whole.reading.moments)).plus(
                estimate, options, latest.parameters
            )
            ids = hash_ids(np.arange(len(problem))) ^ hash_ids([f"part {number}"])
            columns = problem.design[:, 1:], problem.targets, problem.weights
            pool.apply(
                Rows(ids, np.ones(len(ids), np.int8), *(each.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE) for each in columns))
            )
        if inherited and has_orphans:
            raise _CannotPool("some of them delete or change rows that they do not hold")
    return inherited
