"""An extra pass over the files before the run, which finds the levels and knots that the options do not list.

Levels are the values of a categorical column. Knots are the edges of bins, or the points where a spline's pieces join.
A split is the range of a file that one worker reads. The plan lists the splits, and a spec says how to read events. A
term is a formula such as `hour(time)*price`, and a factor is one of the things that it multiplies.

## Bins and knots from the data

For the command on files only, `bins(x,n=4)` makes four bins with equally many rows, and `spline(x,n=4)` puts four knots
from the 5% to the 95% quantile. They are found in an extra pass, and printed. If most rows have one value, the knots
are quantiles of the others, and if that value is the smallest, it gets its own bin. To merge several runs, state the
knots.

## Categories

On files, `--categorical shop` without levels finds the column's distinct values in an extra pass, and prints them. To
merge several runs, list the levels instead.

The most common level is the baseline. Levels with fewer rows than `--min_level_rows` (10), and those beyond the 100
most common, are pooled as `*`. A window in which `*` has 5% of the rows gets the warning `pooled_levels`. A value whose
rows are all deleted is not a level. A column whose first 200,000 distinct values are all rare is refused, unless a
sample from across the files has a common one.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.levels import OTHERS
from sketchfit._base.messages import counted
from sketchfit._base.weighted import Floats
from sketchfit._changes.file import ChangeFile
from sketchfit._changes.upsert.events import PARTIAL
from sketchfit._events.batch import Decoded, EventBatch, Rejection
from sketchfit._events.rejections import describe
from sketchfit._events.spec import EventSpec
from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import Split, read_split, read_splits
from sketchfit._sketch.rows import DELETE, INSERT, Rows
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.expansions import Bins, Knotted
from sketchfit._terms.factors import TermFactor
from sketchfit._values.faults import Mask, Reason, Subject, listing
from sketchfit._values.spelling import MISSING_MARKS, plain_spelling, text_of

Resolve = Callable[[Iterable[Decoded], EventSpec], Iterable[Decoded]]
"""A function that turns the events of `--upsert` into deletes and inserts."""

MOST_LEVELS = 100
"""How many of the most common values become levels. The others are pooled into one."""
MOST_COUNTED = 100_000
"""How many distinct values are counted.

Beyond twice as many, the rarest are forgotten, and a second pass counts the others exactly.
"""

_SPLITS_PROBED = 8  # how many splits are sampled in search of a common value

_MOST_SAMPLED = 200_000  # how many inserts and deletes are kept to find knots
_CHANGE = np.dtype([("id", np.uint64), ("value", np.float64), ("sign", np.int64)])


@dataclass
class _RejectionTally:
    """Counts the events that a pass has rejected. If it finds too few values, they are the likely cause."""

    read: int = 0
    rejected: int = 0
    first: Rejection | None = None

    def counted(self, read: Iterable[Decoded], but_for: Subject | None = None) -> Iterator[Decoded]:
        """Passes batches through and counts their rejections, except those for the field `but_for`.

        `but_for` is a field that this pass requires and the run itself does not, so its rejections are no real loss.
        """
        for decoded in read:
            rejections = [
                each for each in decoded.rejections if not but_for or Reason.of(each.reason).subject != but_for
            ]
            self.read += decoded.read - decoded.skipped
            self.rejected += len(rejections)
            self.first = self.first or next(iter(rejections), None)
            yield decoded

    def error(self, complaint: str, cure: str) -> InputError:
        """Builds the error for a pass that has found too few values, and mentions any rejected events."""
        if self.first is None:
            return InputError(f"{complaint}: {cure}")
        example, verb = f"One of them: {describe(self.first)}", "is" if self.rejected == 1 else "are"
        if self.rejected == self.read:
            return InputError(f"no usable event in the input ({self.rejected:,} {verb} rejected). {example}")
        lost = f"{self.rejected:,} of {self.read:,} events {verb} rejected"
        if 2 * self.rejected > self.read:
            return InputError(f"{lost}, and in the rest {complaint}. {example}")
        return InputError(f"{complaint}: {cure}. Besides, {lost}. {example}")


def _splits_for(plan: FilePlan, spec: EventSpec) -> list[Split]:
    """The plan's splits, changed to read the fields of another spec."""
    return [
        replace(split, reader=replace(split.reader, spec=spec)) if isinstance(split.reader, ChangeFile) else split
        for split in plan.splits
    ]


def _values_of(plan: FilePlan, number: TermFactor, resolve: Resolve, tally: _RejectionTally) -> Iterator[Rows]:
    """Reads the files with `number` as the only feature, and yields the rows that have a value for it."""
    is_bare = "*" not in number.text or not computed_in(number)
    term = number.text if is_bare else f"({number.text})"  # as a feature, `a*b>1` would be a product
    spec = replace(plan.spec, features=[term], categorical=(), hashed=(), missing="reject")
    whole = read_splits(_splits_for(plan, spec), spec)
    read = tally.counted(whole, Subject("feature", term) if plan.spec.missing != "reject" else None)
    return (decoded.batch.rows for decoded in (resolve(read, spec) if spec.upsert else read))


class Levels(NamedTuple):
    """The levels that were found for a column, and a note on them for the user."""

    levels: list[str]
    """The most common level, which is the baseline, and then the others in sorted order."""
    gone: frozenset[str]
    """The values whose rows have all been deleted, as `plain_spelling` normalises them."""
    note: str


def find_levels(plan: FilePlan, column: str, least_rows: int, resolve: Resolve) -> Levels:
    """Finds the levels of a categorical column, by reading all the files.

    Values with fewer than `least_rows` rows are pooled. If too few levels remain, the error reports any rejected
    events.
    """
    (factor,) = (term.factors[0] for term in plan.spec.feature_encoding.terms if term.text == column)
    spec, is_term, tally = plan.spec, factor.needs(plan.names) != [column], _RejectionTally()
    if is_term:
        rows, forgotten = _count_term_values(plan, factor, resolve, tally), False
    else:
        rows, forgotten = _count_field_values(plan, column, least_rows, resolve, tally)

    spellings = defaultdict(list)
    for text in sorted(rows, key=lambda text: (-rows[text], text)):
        spellings[plain_spelling(text)].append(text)
    counts = {
        texts[0]: sum(rows[text] for text in texts) for plain, texts in spellings.items() if plain not in MISSING_MARKS
    }
    by_count = sorted((text for text in counts if counts[text] > 0), key=lambda text: (-counts[text], text))
    common = [text for text in by_count[:MOST_LEVELS] if counts[text] >= least_rows and text != OTHERS]
    gone = frozenset(plain_spelling(text) for text, count in counts.items() if count == 0)
    # Values whose rows are all deleted may still need the pooled level. In cumulative windows, for example, a row is in
    # the models until the time of its delete.
    lingering = len(gone) * (is_term or (spec.cumulative and not (spec.upsert and spec.time_field)))
    rare, over = max(len(by_count) - len(common) + lingering, MOST_COUNTED * forgotten), "over " * forgotten
    if len(levels := [*common[:1], *sorted(common[1:], key=float if is_term else None), *[OTHERS] * bool(rare)]) < 2:
        raise tally.error(*_too_few(column, len(common), least_rows, f"{over}{len(common) + rare:,}", bool(rare)))
    pooled = f", and {OTHERS!r} for {over}{counted(rare, 'rare level')} and any new one" * bool(rare)
    note = f"The levels of {column!r} are {listing(levels[: len(common)])}{pooled}. The first is the baseline."
    if len(by_count) > MOST_LEVELS:
        note += f" Pooling so many can bias the other coefficients: for least squares, use --absorb {column} instead."
    return Levels(levels, frozenset() if rare else gone, note)


def _count_field_values(
    plan: FilePlan, column: str, least_rows: int, resolve: Resolve, tally: _RejectionTally
) -> tuple[dict[str, int], bool]:
    """Counts the rows of each value of a column. It reads the column as the key field, which keeps its values as text.

    Also returns whether the rarest values were dropped from the count.
    """
    splits = _splits_for(plan, spec := replace(plan.spec, key_field=column))
    rows, forgotten = _count_roughly(splits, spec, least_rows, tally)
    if forgotten or spec.upsert:
        read = read_splits(splits, spec)
        read = (replace(decoded, batch=_with_unknown_keys_pooled(decoded.batch, rows)) for decoded in read)
        rows = dict.fromkeys(rows, 0) | _net_counts(resolve(read, spec) if spec.upsert else read)
    return rows, forgotten


def _count_term_values(plan: FilePlan, factor: TermFactor, resolve: Resolve, tally: _RejectionTally) -> dict[str, int]:
    """Counts the rows of each value of a computed term, such as `hour(time)`."""
    counts, term = Counter[str](), factor.text
    for rows in _values_of(plan, factor, resolve, tally):
        values, places = np.unique(rows.features[:, 0], return_inverse=True)
        for value, count in zip(values.tolist(), np.bincount(places, rows.signs).tolist(), strict=True):
            counts[text_of(value) or ""] += int(count)
        if len(counts) > MOST_COUNTED:
            raise InputError(f"{term!r} has over {MOST_COUNTED:,} values: use bins({term}) as a feature")
    return counts


def _count_roughly(
    splits: list[Split], spec: EventSpec, least_rows: int, tally: _RejectionTally
) -> tuple[dict[str, int], bool]:
    """Counts the rows of each key in bounded memory.

    Also returns whether rare keys were dropped, in which case the counts are too low and only the keys are of use. As
    in the algorithm of Misra and Gries, a key that has over one in `MOST_COUNTED` of the inserts is never dropped.
    """
    inserts, deletes, forgotten = Counter[str](), Counter[str](), False
    read = read_splits(splits, spec)
    for batch in (decoded.batch for decoded in tally.counted(read, Subject("key", spec.key_field or ""))):
        inserts.update(_count_by_key(batch, (batch.rows.signs == INSERT) | (batch.rows.signs == PARTIAL)))
        if not (forgotten or spec.upsert):
            deletes.update(_count_by_key(batch, batch.rows.signs == DELETE))
        if max(len(inserts), len(deletes)) > 2 * MOST_COUNTED:
            if not forgotten and max(inserts.values(), default=0) < least_rows:
                _require_a_common_value(splits, spec, least_rows)
            least = sorted([*inserts.values(), *[0] * (MOST_COUNTED + 1)])[-MOST_COUNTED - 1]
            inserts = Counter({text: count - least for text, count in inserts.items() if count > least})
            deletes, forgotten = Counter(), True
    inserts.subtract(deletes)
    return inserts, forgotten


def _require_a_common_value(splits: list[Split], spec: EventSpec, least_rows: int) -> None:
    """Raises an error if samples from across the input have no common value, as with a column of ids.

    Reading the rest of the input would then be in vain.
    """
    last, rows = len(splits) - 1, Counter[str]()
    for place in {last * step // _SPLITS_PROBED for step in range(1, _SPLITS_PROBED + 1)}:
        for decoded in islice(read_split(splits[place], spec), 1):
            rows = Counter(_count_by_key(decoded.batch, decoded.batch.rows.signs == INSERT))
        if max(rows.values(), default=0) >= least_rows:
            return
    complaint, cure = _too_few(spec.key_field or "", 0, least_rows, f"its first {2 * MOST_COUNTED:,} values", True)
    raise InputError(f"{complaint}: {cure}")


def _too_few(column: str, common: int, least_rows: int, among: str, has_rare: bool) -> tuple[str, str]:
    """The error's text for a column with too few common levels, and the suggested fix."""
    cure = "lower --min_level_rows, list its levels, or use --hashed or --absorb" if has_rare else "leave it out"
    return f"{column!r} has {counted(common, 'level')} of {counted(least_rows, 'row')} or more, among {among}", cure


def _with_unknown_keys_pooled(batch: EventBatch, known: Collection[str]) -> EventBatch:
    """Replaces each key that is not `known` with the empty text, so that counting them takes bounded memory."""
    return replace(batch, keys=[key if key in known else "" for key in batch.keys])


def _net_counts(read: Iterable[Decoded]) -> dict[str, int]:
    """Counts the inserts minus the deletes of each key."""
    rows = Counter[str]()
    for batch in (decoded.batch for decoded in read):
        rows.update(_count_by_key(batch, batch.rows.signs == INSERT))
        rows.subtract(_count_by_key(batch, batch.rows.signs == DELETE))
    return rows


def _count_by_key(batch: EventBatch, chosen: Mask) -> dict[str, int]:
    """Counts the chosen rows of each key."""
    if batch.key_codes is None:
        return {}
    counts = np.bincount(batch.key_codes[chosen]).tolist()
    return {key: count for key, count in zip(batch.keys, counts, strict=False) if count}


def find_knots(plan: FilePlan, factor: Knotted, resolve: Resolve) -> tuple[list[float], str]:
    """Finds knots at evenly spaced quantiles, with a spline's outer ones at 5% and 95%. Also returns a note on them.

    Large inputs are sampled by the hashes of their ids, which keeps a delete with its insert.
    """
    kept, highest, tally = np.zeros(0, _CHANGE), np.uint64(2**64 - 1), _RejectionTally()
    for rows in _values_of(plan, factor.inner, resolve, tally):
        rows = rows[rows.ids <= highest]
        kept = np.append(kept, np.rec.fromarrays([rows.ids, rows.features[:, 0], rows.signs], dtype=_CHANGE))
        while len(kept) > _MOST_SAMPLED and highest:
            kept = kept[kept["id"] <= (highest := highest // np.uint64(2))]
    values, places = np.unique(kept["value"], return_inverse=True)
    counts = np.maximum(np.bincount(places, kept["sign"]), 0)
    values, counts = values[counts > 0], counts[counts > 0]
    name, fewest = factor.inner.text, 1 if isinstance(factor, Bins) else 3
    if len(values) < max(fewest, 2):
        cure = "use it as it is, or with --categorical" if len(values) > 1 else "leave it out"
        raise tally.error(f"{name!r} has too few distinct values for {factor.text}, only {len(values)}", cure)

    commonest = counts.argmax()
    tie = f"{counts[commonest] / counts.sum():.0%} of the rows have {values[commonest]:g}"
    # The weights to try until there are enough distinct knots, each under its explanation for the user.
    attempts = {
        "": counts,
        f" They come from the other values, because {tie}.": np.where(values == values[commonest], 0, counts),
        " They come from the distinct values, because a few of those have most of the rows.": np.ones(len(values)),
    }
    found = ((_quantiles(values, weights, factor), how) for how, weights in attempts.items())
    knots, how = next(each for each in found if len(each[0]) >= fewest)
    if isinstance(factor, Bins) and commonest == 0 and (how or len(knots) < factor.wanted):
        shares, totals = np.linspace(0, 1, factor.wanted + 1)[:-1], np.cumsum(counts[1:])
        knots = np.unique(values[1:][totals.searchsorted(shares * totals[-1], "right")]).tolist()
        how = f" The first bin has only one value, because {tie}."
    if len(knots) < factor.wanted and not how:
        how = f" That is fewer than were asked for, because some quantiles coincide: {tie}."
    return knots, f"The knots of {factor.text!r} are {listing(knots)}.{how}"


def _quantiles(values: Floats, weights: Floats, factor: Knotted) -> list[float]:
    """The knots for bins or a spline: weighted quantiles of the sorted `values`, without repeats."""
    counts, is_bins = np.cumsum(weights), isinstance(factor, Bins)
    shares = np.linspace(0, 1, factor.wanted + 2)[1:-1] if is_bins else np.linspace(0.05, 0.95, factor.wanted)
    knots = np.unique(values[counts.searchsorted(shares * counts[-1], "right")])
    return (knots[knots > values[0]] if is_bins else knots).tolist()  # nothing would lie below the least value
